import dataclasses
import functools

import numpy as np
import pytest
from support import HOVER, ROLL, explore, perturbed, run_episode

import safe_shield as ss
from safe_shield.evaluation.exploration import ExplorationBenchmark, motor_explorer
from safe_shield.supervision import lookout


@pytest.mark.parametrize("plant", [{"mass": 0.6, "max_lift": 100}, {"delay": 2}])
def test_it_learns_a_far_plant_with_nearly_all_the_freedom(system, shield, plant):
    episodes = 25 if "delay" in plant else 200  # A plant with a memory is scored by slow replays.
    bench = ExplorationBenchmark(
        system, functools.partial(perturbed, **plant), motor_explorer, episodes=episodes, seed=77
    )
    score = bench.run(shield, adapt=True, look_ahead=True)
    assert score.crashed.sum() <= 1 and not score.crashed[3:].any() and score.freedom >= 0.9


def test_the_margin_follows_from_the_twins_error(shield, learned):
    env = ss.SafetySupervisorWrapper(perturbed(noise=1.0, lag=0.03), shield, look_ahead=True)
    ends = explore(env, 150)
    assert not learned.twin.findings.margin.any() and 0.05 < shield.twin.findings.margin[9] < 0.2
    assert env.crash_count <= 2 and sum(info["vetoed"] for *_, info in ends) > 120


def test_a_vetoed_action_is_the_first_that_would_be_lost_and_is_never_applied(system, learned):
    steps = run_episode(ss.SafetySupervisorWrapper(perturbed(), learned, look_ahead=True), ROLL)
    assert [info["vetoed"] for *_, info in steps] == [False] * (len(steps) - 1) + [True]
    bench = ExplorationBenchmark(system, perturbed, lambda *_: np.tile(ROLL, (250, 1)), episodes=1)
    assert len(steps) == bench.unshielded.lost_at[0] and steps[-1][4]["recovery"] == "recovered"
    np.testing.assert_array_equal(steps[-1][0], steps[-2][0])


def test_the_map_settles_the_clear_cases_and_a_slow_simulator_gets_one_step(learned, monkeypatch):
    env, rollouts = ss.SafetySupervisorWrapper(perturbed(), learned, adapt=False, look_ahead=True), []
    recovers = learned.twin.predictor.recovers
    monkeypatch.setattr(
        learned.twin.predictor, "recovers", lambda *a: rollouts.append(1) or recovers(*a)
    )
    length = len(run_episode(env, ROLL))
    assert 0 < len(rollouts) < 0.8 * length
    rollouts.clear()
    monkeypatch.setattr(lookout, "SLOWEST_ROLLOUT", 0.0)
    monkeypatch.setattr(lookout, "SHORT_ROLLOUT", 1e9)
    assert len(run_episode(env, ROLL)) == length and rollouts  # Slow, but only a few steps' worth.
    rollouts.clear()
    monkeypatch.setattr(lookout, "SHORT_ROLLOUT", 0)
    steps = run_episode(env, ROLL)
    assert not rollouts and length / 2 < len(steps) <= length and steps[-1][4]["recovery"] == "recovered"


def test_an_unknown_state_still_goes_to_the_backup(learned):
    supervisor = ss.Supervisor(learned, adapt=False, look_ahead=True)
    assert supervisor.decide(HOVER + 1e4 * np.eye(12)[2], ROLL).backup


@pytest.mark.parametrize("look_ahead", [False, True])
def test_a_change_brings_caution_at_once_and_is_identified(learned, look_ahead):
    env, before = (
        ss.SafetySupervisorWrapper(perturbed(mass=0.6, max_lift=100), learned, look_ahead=look_ahead),
        learned.threshold,
    )
    env.reset(seed=0)
    with pytest.warns(ss.ShieldWarning, match="changed"):
        for _ in range(3):
            env.step(ROLL)
    assert learned.threshold > before and not learned.twin.trusted
    explore(env, 20)
    assert learned.twin.parameters == pytest.approx({"mass": 0.6, "max_lift": 100}, rel=1e-3)
    assert (env.crash_count, learned.twin.tally.changes, learned.wary) == (0, 1, False)


def test_a_frozen_shield_notices_a_change_and_stays_untouched(learned):
    rules = learned.rules
    env = ss.SafetySupervisorWrapper(
        perturbed(mass=0.6, max_lift=100), learned, adapt=False, look_ahead=True
    )
    with pytest.warns(ss.ShieldWarning, match="changed"):
        explore(env, 20)
    assert learned.rules is rules and learned.twin.trusted and env.crash_count == 0


def test_a_real_failure_overrules_the_twin(learned):
    env = ss.SafetySupervisorWrapper(perturbed(), learned, look_ahead=True)
    trusting = len(run_episode(env, ROLL))
    for _ in range(2):
        learned.twin.note(recovered=False)
    assert len(run_episode(env, ROLL)) < trusting


def test_without_a_simulator_the_map_decides_and_says_so(system, learned, tmp_path):
    learned.save(tmp_path / "file")
    with pytest.warns(ss.ShieldWarning, match="simulator cannot be run"):
        shield = ss.Shield.load(
            tmp_path / "file", dataclasses.replace(system, make_env=lambda **_: 1 / 0)
        )
    with pytest.warns(ss.ShieldWarning, match="no effect"):
        env = ss.SafetySupervisorWrapper(perturbed(), shield, look_ahead=True)
    info = run_episode(env, ROLL)[-1][4]
    assert not info["vetoed"] and info["safety"] <= shield.threshold and info["recovery"] == "recovered"
