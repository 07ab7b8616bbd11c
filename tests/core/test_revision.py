import functools

import numpy as np
import pytest
from support import HOVER, explore, log_of, perturbed

import safe_shield as ss
from safe_shield.evaluation.exploration import ExplorationBenchmark, motor_explorer


def test_a_revised_map_crashes_less_on_the_plant_and_the_fitted_one_is_kept(system, fitted):
    shield = fitted.copy()
    far = functools.partial(perturbed, mass=0.6, max_lift=100)
    explore(ss.SafetySupervisorWrapper(far(), shield), 8)
    bench = ExplorationBenchmark(system, far, motor_explorer, episodes=600, seed=5)
    before, after = (
        bench.judge(each.safety(bench.unshielded.states) <= each.threshold) for each in (fitted, shield)
    )
    assert before.crashed.sum() >= 10 and after.crashed.sum() <= 3 and after.freedom > 0.65
    assert shield.threshold == shield.revision.threshold
    np.testing.assert_array_equal(shield.fitted.beliefs.prior, fitted.beliefs.prior)
    assert shield.fingerprint == fitted.fingerprint and shield.report == fitted.report


def test_reset_twin_brings_back_the_map_as_fitted_and_keeps_the_log(fitted, learned):
    states = fitted.landmarks.states
    learned.add_recoveries(states[:20], [False] * 20)
    recoveries = len(learned.feedback)
    learned.reset_twin()
    np.testing.assert_array_equal(learned.safety(states), fitted.safety(states))
    assert (learned.threshold, learned.revision, learned.twin.error) == (fitted.threshold, None, None)
    assert learned.twin.parameters["mass"] == 1 and len(learned.feedback) == recoveries
    explore(ss.SafetySupervisorWrapper(perturbed(mass=0.9, max_lift=170), learned), 6)
    assert learned.twin.parameters["mass"] == pytest.approx(0.9, rel=1e-3) and learned.revision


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


def test_a_revision_is_halved_only_until_it_fits_its_budget(learned_rail):
    learner, settings = learned_rail.learner, learned_rail.settings
    learner.handovers = 1000  # Enough for a full revision, of 900 episodes.

    steps = 6 * learner.twin.estimate.rollout_steps + 50  # Of an episode.
    learner.twin.simulators.step_seconds = 1 / steps

    def size(**limit):
        revised = learner.revise(
            learner.twin.estimate, learned_rail.fitted, settings.replace(**limit), 0, None
        )
        return revised and revised.record.episodes

    full, half, none = size(), size(revision_budget=500), size(revision_budget=400)
    assert full == pytest.approx(2 * half, abs=2) and half > 0
    assert none is None and "revision_budget" in learner.twin.status
    assert size(size=0.01) is None and "plan" in learner.twin.status
