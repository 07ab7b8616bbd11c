import numpy as np
import pytest
from support import HOVER, explore, log_of, perturbed

import safe_shield as ss


def test_the_twin_revises_the_prior_and_the_threshold_and_keeps_the_fits(fitted, learned):
    assert learned.threshold == learned.revision.threshold != fitted.threshold
    assert not np.array_equal(learned.beliefs.prior, fitted.beliefs.prior)
    np.testing.assert_array_equal(learned.fitted_prior.beliefs, fitted.beliefs.prior)
    assert learned.fingerprint == fitted.fingerprint and learned.report == fitted.report


def test_a_threshold_that_was_set_outlasts_a_revision(shield):
    shield.threshold = 0.8
    explore(ss.SafetySupervisorWrapper(perturbed(), shield), 8)
    assert shield.revision is not None and shield.threshold == 0.8


@pytest.mark.parametrize("when", ["before", "after"])
def test_real_failures_overrule_the_twin(shield, when):
    state = HOVER + 0.3 * np.eye(12)[3] + np.eye(12)[9]
    for stage in ("before", "after"):
        if stage == when:
            assert shield.safety(state) > shield.threshold
            shield.add_recoveries([state] * 40, [False] * 40)
        if stage == "before":
            for seed in range(3):  # From a log, since those failures may have closed the start.
                shield.add_transitions(*log_of(perturbed(), 40, seed))
    assert shield.revision is not None and shield.safety(state) <= shield.threshold


def test_decisions_carry_the_tuned_mapping_with_them(shield, learned):
    shield.decisions = learned.decisions
    np.testing.assert_array_equal(
        shield.safety(shield.landmarks.states), learned.safety(shield.landmarks.states)
    )


def test_the_papers_preset_has_no_twin(paper):
    with pytest.raises(ValueError, match="paper's preset has none"):
        paper.add_transitions([HOVER], np.zeros((1, 4)), [HOVER])
    assert paper.twin is None
