import json

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import FIXTURES

from safe_shield.map.fusion import belief_of, feedback_belief, fuse, revised_beliefs
from safe_shield.map.grid import OFF_GRID, Grid
from safe_shield.map.prior import prior_from_labels
from safe_shield.settings import PriorSettings, RevisionSettings

VALUES = json.loads((FIXTURES / "belief_values.json").read_text())
beliefs = st.builds(belief_of, st.floats(0, 1), st.floats(0, 1))


@pytest.mark.parametrize("case", VALUES["fusion"])
def test_fusion_matches_the_printed_formula(case):
    sources = [each["belief"] for each in case["beliefs"] for _ in range(each["times"])]
    np.testing.assert_allclose(fuse(sources), case["fused"], atol=1e-12)


@pytest.mark.parametrize("case", VALUES["feedback_estimate"])
def test_feedback_matches_the_printed_formula(case):
    found = feedback_belief(np.array(case["safe"]), np.array(case["unsafe"]), 0.3, 0.4)
    np.testing.assert_allclose(found, case["belief"], atol=1e-12)


@pytest.mark.parametrize("case", VALUES["revised_training_belief"])
def test_revision_matches_the_printed_formula(case):
    given_values = (np.array(case[key]) for key in ("simulated_label", "gp_mean", "gp_std"))
    np.testing.assert_allclose(
        revised_beliefs(*given_values, 0.4, RevisionSettings()), case["belief"], atol=1e-12
    )


@given(st.lists(beliefs, min_size=1, max_size=30), st.randoms())
def test_fusion_gives_a_belief_in_any_order(sources, random):
    fused = fuse(sources)
    assert np.all((fused >= 0) & (fused <= 1)) and fused.sum() == pytest.approx(1)
    np.testing.assert_allclose(fuse(random.sample(sources, len(sources))), fused, atol=1e-9)


@given(beliefs)
def test_a_hundred_thousand_like_beliefs_fuse_to_themselves(belief):
    np.testing.assert_allclose(fuse(np.tile(belief, (100_000, 1))), belief, atol=1e-9)


@given(
    st.builds(belief_of, st.floats(0, 1), st.floats(0.01, 1)), st.integers(0, 5000), st.integers(0, 5000)
)
def test_fusion_tends_to_the_feedbacks_frequencies(prior, safe, unsafe):
    fused = fuse([prior, feedback_belief(np.array(safe + 100), np.array(unsafe), 0.3, 0.4)])
    assert fused[0] == pytest.approx((safe + 100) / (safe + unsafe + 100), abs=1e-9)


@given(st.booleans(), st.floats(-3, 3), st.floats(0, 5))
def test_a_revised_belief_is_a_belief(label, mean, deviation):
    belief = revised_beliefs(
        np.array(label), np.array(mean), np.array(deviation), 0.4, RevisionSettings()
    )
    assert np.all(belief >= 0) and belief.sum() == pytest.approx(1) and 0.1 <= belief[2] <= 0.4 + 1e-12


def test_no_information_fuses_to_no_information():
    np.testing.assert_array_equal(fuse([[0, 0, 1], [0, 0, 1]]), [0, 0, 1])


def test_the_prior_fuses_labels_where_there_are_enough():
    cells, labels = np.array([0, 0, 0, 1, 1, OFF_GRID]), np.array([1, 1, 0, 1, 1, 1], bool)
    prior, _ = prior_from_labels(Grid(2, 1.0, 2), cells, labels, PriorSettings())
    np.testing.assert_allclose(prior, [[0.4, 0.2, 0.4]] + [[0.05, 0.55, 0.4]] * 3)


@given(st.floats(), st.floats())
def test_every_point_has_its_own_cell_or_none(x, y):
    grid = Grid(60, 30.0, 2)
    (cell,) = grid.locate(np.array([[x, y]]))
    if abs(x) <= 30 and abs(y) <= 30:
        assert np.abs(grid.centres()[cell] - (x, y)).max() <= 0.5 + 1e-9
    else:
        assert cell == OFF_GRID
