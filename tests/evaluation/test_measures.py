import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import binomtest
from support import perturbed

from safe_shield.evaluation.exploration import ExplorationBenchmark, motor_explorer
from safe_shield.evaluation.scores import held_out_scores
from safe_shield.intervals import allowed_events, rate_interval, trials_needed


@given(st.integers(0, 60), st.integers(1, 60))
def test_intervals_are_scipys_exact_ones(events, others):
    expected = binomtest(events, events + others).proportion_ci()
    assert rate_interval(events, events + others) == pytest.approx(tuple(expected), abs=1e-9)


@given(st.floats(1e-4, 0.5))
def test_the_trials_needed_are_just_enough(rate):
    assert allowed_events(rate, trials_needed(rate)) == 0
    assert allowed_events(rate, trials_needed(rate) - 1) == -1


def test_held_out_scores_by_hand():
    scores = held_out_scores(np.array([0.9, 0.6, 0.5, 0.7, 0.1]), np.array([1, 1, 1, 0, 0], bool), 0.5)
    found = [scores[key] for key in ("auc", "brier", "unsafe_among_accepted", "accepted_among_safe")]
    assert found == pytest.approx([4 / 6, 0.92 / 5, 1 / 3, 2 / 3])


@pytest.fixture(scope="module")
def bench(system):
    return ExplorationBenchmark(system, perturbed, motor_explorer, episodes=150, seed=77)


def test_a_perfect_label_with_no_margin_is_free_but_too_late(bench):
    perfect = bench.judge(bench.unshielded.steps_left <= 0)
    assert perfect.crash_rate == 1 and perfect.freedom == 1
    assert bench.judge(bench.unshielded.steps_left <= 1).crash_rate == 0
    assert bench.judge(np.ones(len(bench.unshielded.states), bool)).freedom == 0


def test_judging_a_rule_gives_what_the_wrapper_does(bench, shield):
    shield.threshold = 0.4
    flown = bench.run(shield, adapt=False)
    judged = bench.judge(shield.safety(bench.unshielded.states) <= 0.4)
    assert flown.crashed.any() and not flown.crashed.all()
    np.testing.assert_array_equal(flown.crashed, judged.crashed)
    np.testing.assert_array_equal(flown.granted, judged.granted)
