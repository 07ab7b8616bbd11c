"""A state has a limit, and below it the twin's memory goes with its size."""

import tracemalloc

import numpy as np
import pytest
from support import rail_system

import safe_shield as ss
from safe_shield.twin.model import correct
from safe_shield.twin.residual import fit_residual


@pytest.mark.parametrize("part", ["get_state", "features"])
def test_too_many_entries_are_refused_with_the_limit(part):
    with pytest.raises(ss.BadSystemError, match=r"4,097 .* limit is 4,096"):
        ss.check_system(rail_system(**{part: lambda _: np.zeros(4097)}))


def test_a_residual_finds_drag_among_300_entries_in_little_memory():
    rng = np.random.default_rng(0)
    commands, changes, states = (rng.normal(size=(200, size)) for size in (30, 300, 300))
    errors = np.zeros((200, 300))
    errors[:, :20] = -0.1 * states[:, 100:120] * np.abs(states[:, 100:120])
    tracemalloc.start()
    residual = fit_residual(
        np.column_stack([np.ones(200), commands, changes, states]), errors, np.full(300, 1e-6)
    )
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    reached = states[0] + changes[0]
    correct(residual, states[0], commands[0], reached)
    np.testing.assert_allclose(reached, states[0] + changes[0] + errors[0], atol=1e-6)
    assert peak < 30e6
