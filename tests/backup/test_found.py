"""The found parts' compiled kernels, against plain numpy."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from safe_shield.found import FoundController, FoundRecovered

STATES = st.lists(st.floats(-5, 5) | st.just(np.nan), min_size=3, max_size=3).map(np.array)


@given(STATES, st.integers(0, 99), st.booleans(), st.booleans())
def test_a_backup_clips_weighs_and_clips(state, seed, learned, discrete):
    rng, bounds = np.random.default_rng(seed), np.array([[-1.0, -2, -3], [1, 2, 0.5]])
    hidden, weights, bias = rng.normal(size=(4, 3)), rng.normal(size=(3, 4)), rng.normal(size=4)
    limits = np.array([2]) if discrete else np.outer([-1, 0.5], np.ones(4)).reshape(2, 2, 2).astype("f4")
    action = FoundController(weights, bias, limits, bounds, None, (hidden,) if learned else ())(state)
    seen = np.clip(state, *bounds)
    values = (np.tanh(seen @ hidden[:-1] + hidden[-1]) if learned else seen) @ weights + bias
    expected = 2 + values.argmax() if discrete else np.clip(values, -1, 0.5).reshape(2, 2).astype("f4")
    np.testing.assert_allclose(action, expected, atol=1e-6, strict=True)


@given(STATES)
def test_recovered_is_a_box_that_holds_no_nan(state):
    centre, radius = np.array([0.0, 1, -1]), np.array([4.0, 3, 2])
    assert FoundRecovered(centre, radius)(state) is bool((np.abs(state - centre) <= radius).all())


def test_a_state_of_another_size_is_refused():
    limits = np.array([[-1.0], [1.0]])
    backup = FoundController(np.ones((3, 1)), np.zeros(1), limits, limits.repeat(3, 1))
    for part in (backup, FoundRecovered(np.zeros(3), np.ones(3))):
        with pytest.raises(ValueError, match="another size"):
            part(np.zeros(2))
