import dataclasses
import functools
import itertools
import time

import numpy as np
import pytest
from support import (
    HOVER,
    PUSH,
    ROLL,
    Rail,
    explore,
    listening,
    perturbed,
    rebound,
    run_episode,
    shielded_rail,
)

import safe_shield as ss
from safe_shield.evaluation.exploration import ExplorationBenchmark, motor_explorer
from safe_shield.simulation.recovery import CRASHED, RECOVERED
from safe_shield.supervision.look_ahead import judge
from safe_shield.twin.estimate import along_motion
from safe_shield.twin.margin import Recovery, retested
from safe_shield.twin.memory import Window
from safe_shield.twin.model import LEAD
from safe_shield.twin.predictor import Flights


@pytest.mark.parametrize("plant", [{"mass": 0.6, "max_lift": 100}, {"delay": 2}])
def test_it_learns_a_far_plant_with_nearly_all_the_freedom(system, fitted, plant):
    shield = fitted.copy()
    episodes = 25 if "delay" in plant else 200  # A plant with a memory is scored by slow replays.
    bench = ExplorationBenchmark(
        system, functools.partial(perturbed, **plant), motor_explorer, episodes=episodes, seed=77
    )
    score = bench.run(shield, adapt=True, look_ahead=True)
    assert score.crashed.sum() <= 1 and not score.crashed[3:].any() and score.freedom >= 0.9


def test_the_margin_follows_from_the_twins_error(fitted, learned):
    shield = fitted.copy()
    env = ss.SafetySupervisorWrapper(perturbed(noise=1.0, lag=0.03), shield, look_ahead=True)
    ends = explore(env, 150)
    assert learned.twin.estimate.hold == 1 and 1.4 < shield.twin.estimate.hold < 2.6
    assert env.crash_count <= 2 and sum(info["vetoed"] for *_, info in ends) > 120


def test_a_vetoed_action_is_the_first_that_would_be_lost_and_is_never_applied(system, learned):
    steps = run_episode(ss.SafetySupervisorWrapper(perturbed(), learned, look_ahead=True), ROLL)
    assert [info["vetoed"] for *_, info in steps] == [False] * (len(steps) - 1) + [True]
    bench = ExplorationBenchmark(system, perturbed, lambda *_: np.tile(ROLL, (250, 1)), episodes=1)
    assert len(steps) == bench.unshielded.lost_at[0] and steps[-1][4]["recovery"] == "recovered"
    np.testing.assert_array_equal(steps[-1][0], steps[-2][0])


def test_a_roll_is_vetoed_if_only_holding_it_into_a_full_flip_would_recover(learned):
    rng, flips = np.random.default_rng(0), 0
    learned.twin.prepare()
    with learned.twin.predictor.flights(500) as twin:
        twin = twin._replace(estimate=dataclasses.replace(twin.estimate, hold=3.0))
        commands = np.tile(2 * ROLL.astype(float), (twin.estimate.model.lead + 3, 1))
        for _ in range(500):
            state = HOVER.copy()
            state[[2, 3, 8, 9]] = rng.uniform([2.7, -0.1, 1.7, 7], [3, 0.1, 2, 8])
            now, late = (twin.rescue(state, each)[0] for each in (commands[2:], commands))
            verdict = judge(learned.rules, twin, None, state, commands[2:], 0.0, along_motion)
            known = twin.predictor.knows(learned.rules.watch, verdict.expected)
            flips += known and now == CRASHED and late == RECOVERED
            assert not (verdict.permitted and now == CRASHED)
    assert flips > 50


def test_the_screen_settles_the_clear_cases(learned, monkeypatch):
    rollouts, rescue = [], Flights.rescue
    monkeypatch.setattr(Flights, "rescue", lambda *given: (rollouts.append(1), rescue(*given))[1])
    steps = run_episode(
        ss.SafetySupervisorWrapper(perturbed(), learned, adapt=False, look_ahead=True), ROLL
    )
    assert 0 < len(rollouts) < 0.8 * len(steps)


def test_the_maps_cells_settle_nothing_while_there_is_time_to_ask_the_twin(learned):
    beliefs = learned.beliefs
    beliefs.fused = np.broadcast_to([0.999, 0.0, 0.001], beliefs.fused.shape)  # Wrong almost everywhere.
    learned.publish()
    sinking = np.array([0, 0, 0.3, 0.8, 0, 0, 0, -2.0, -2.0, 0, 0, 0])
    assert learned.safety(sinking) > learned.threshold
    supervisor = ss.Supervisor(learned, adapt=False, look_ahead=True)
    assert not supervisor.decide(HOVER, np.zeros(4)).backup
    supervisor.reset()
    assert supervisor.decide(sinking, np.zeros(4)).backup


class Metered(Rail):
    """A simulator whose steps take a millisecond each, by a clock that nothing else moves."""

    ticks = 0

    def step(self, action):
        Metered.ticks += 1
        return super().step(action)


@pytest.fixture
def metered(rail, monkeypatch):
    monkeypatch.setattr(time, "perf_counter", lambda: 1e-3 * Metered.ticks)
    shield = rebound(rail, make_env=Metered)
    shield.settings = shield.settings.replace(revision_budget=0)
    explore(shielded_rail(shield), 12)
    shield.learn()  # Or else a supervisor's background would, and move the clock.
    return shield


def push_until_stopped(supervisor):
    """Return the steps that were granted, and the most steps of the simulator in any one decision."""
    supervisor.wait()
    env, costs = Rail(), []
    env.reset(seed=0)
    for granted in itertools.count():
        before, decision = Metered.ticks, supervisor.decide(env.cart, 0.3 * PUSH)
        costs.append(Metered.ticks - before)
        if decision.backup:
            return granted, max(costs)
        env.step(decision.action)


@pytest.mark.parametrize("milliseconds", [0.5, 2.5, 6.5, 12.5])
def test_a_decision_overruns_its_deadline_by_less_than_a_step(metered, milliseconds):
    by_map, _ = push_until_stopped(ss.Supervisor(metered, adapt=False))
    unhurried, longest = push_until_stopped(ss.Supervisor(metered, False, True, deadline=1.0))
    granted, cost = push_until_stopped(ss.Supervisor(metered, False, True, deadline=milliseconds / 1e3))
    assert cost < milliseconds + 1 < longest and by_map <= granted <= unhurried and by_map < unhurried


def test_without_a_deadline_a_rollout_runs_to_the_recovery_limit_and_its_timeout_is_a_veto(metered):
    never = rebound(metered, make_env=Metered, recovered=lambda x: False)
    granted, cost = push_until_stopped(ss.Supervisor(never, False, True))
    assert granted == 0 and 0 < cost - never.system.recovery_limit <= 5


def test_a_look_ahead_with_no_time_for_rollouts_says_so(metered):
    with pytest.warns(ss.ShieldWarning, match="one step ahead at most"):
        explore(shielded_rail(metered, adapt=False, look_ahead=True, deadline=1e-3), 40)


@pytest.mark.parametrize("deadline", [0, -1, np.nan, "1"])
def test_a_deadline_must_be_a_time(rail, deadline):
    with pytest.raises(ValueError, match="deadline"):
        ss.Supervisor(rail, deadline=deadline)


def test_an_unknown_state_still_goes_to_the_backup(learned):
    supervisor = ss.Supervisor(learned, adapt=False, look_ahead=True)
    assert supervisor.decide(HOVER + 1e4 * np.eye(12)[2], ROLL).backup


@pytest.mark.parametrize("look_ahead", [False, True])
def test_a_change_brings_caution_at_once_and_is_identified(fitted, learned, look_ahead):
    env, before = (
        ss.SafetySupervisorWrapper(perturbed(mass=0.6, max_lift=100), learned, look_ahead=look_ahead),
        fitted.threshold,
    )
    env.reset(seed=0)
    with pytest.warns(ss.ShieldWarning, match="changed"):
        for _ in range(3):
            env.step(ROLL)
    assert learned.threshold > before and not learned.twin.trusted and learned.revision is None
    explore(env, 20)
    assert learned.twin.parameters == pytest.approx({"mass": 0.6, "max_lift": 100}, rel=1e-3)
    assert (env.crash_count, learned.twin.counts.changes) == (0, 1) and learned.revision is not None


def test_a_frozen_shield_notices_a_change_and_stays_untouched(learned):
    learned.prepare()
    rules = learned.rules
    env = ss.SafetySupervisorWrapper(
        perturbed(mass=0.6, max_lift=100), learned, adapt=False, look_ahead=True
    )
    with pytest.warns(ss.ShieldWarning, match="changed"):
        explore(env, 20)
    assert learned.rules is rules and learned.twin.trusted and env.crash_count == 0


class Slipping(Rail):
    """In every other episode the brake slips for one step, which no model foresees."""

    def __init__(self, slip):
        super().__init__()
        self.slip, self.episodes = slip, 0

    def reset(self, **keywords):
        self.episodes += 1
        self.slipped = self.episodes % 2
        return super().reset(**keywords)

    def step(self, action):
        if action[0] < -0.9 and not self.slipped:
            self.slipped, self.cart[1] = True, self.cart[1] + self.slip
        return super().step(action)


def test_near_misses_widen_the_margin_without_a_crash_and_it_narrows_again(learned_rail):
    learned_rail.settings = learned_rail.settings.replace(revision_budget=0)
    env = shielded_rail(learned_rail, Slipping(0.02), look_ahead=True)
    pushes = np.linspace(0.3, 0.9, 8)
    assert learned_rail.twin.estimate.hold == 1
    # From this start the first recoveries have slack to spare.
    for push in pushes:
        run_episode(env, push * PUSH)
        if learned_rail.twin.estimate.hold > 1:
            break
    assert learned_rail.twin.estimate.hold > 1 and env.crash_count == 0 and learned_rail.twin.trusted
    widened = learned_rail.twin.estimate.hold
    explore(shielded_rail(learned_rail, look_ahead=True), 400)
    assert learned_rail.twin.estimate.hold < widened


def test_real_failures_overrule_the_twin(learned_rail):
    env = shielded_rail(learned_rail, Slipping(0.25), look_ahead=True)
    with listening():
        ends = [run_episode(env, push * PUSH)[-1] for push in np.tile(np.linspace(0.3, 0.9, 10), 4)]
    crashed = [bool(info["cost"]) for *_, info in ends]
    assert 0 < sum(crashed[:20]) <= 4 and not any(crashed[20:]) and learned_rail.twin.estimate.hold > 1.5


@pytest.mark.parametrize(
    ("foreseen", "roughness", "least"), [(True, 0.1, 1), (False, 0.1, 0), (True, 0, 0)]
)
def test_a_plant_that_the_agents_last_step_lost_counts_against_an_inexact_twin_that_allowed_it(
    learned_rail, foreseen, roughness, least
):
    twin, braking = learned_rail.twin, np.full((LEAD + 1, 1), -1.0)
    lost = Recovery(Window(np.array([[0.8, 1.0], [0.89, 0.9]]), braking), False, 0, foreseen=foreseen)
    estimate = dataclasses.replace(twin.estimate, roughness=roughness)
    (tested,) = retested(twin.simulators, estimate, [lost], along_motion)
    wider = dataclasses.replace(estimate, hold=3.0)
    (again,) = retested(twin.simulators, wider, [tested._replace(stale=True)], along_motion)
    assert tested.shortfall == again.shortfall == least


def test_a_failure_that_a_later_model_explains_no_longer_counts(learned_rail):
    twin, braking = learned_rail.twin, np.full((LEAD + 1, 1), -1.0)
    lost = Recovery(Window(np.array([[0.6, 0.7], [0.67, 0.67]]), braking), False, 0, foreseen=True)
    estimate = dataclasses.replace(twin.estimate, roughness=0.1)
    (tested,) = retested(twin.simulators, estimate, [lost], along_motion)
    weak = dataclasses.replace(estimate, model=dataclasses.replace(estimate.model, gain=np.array([0.3])))
    (again,) = retested(twin.simulators, weak, [tested._replace(stale=True)], along_motion)
    assert tested.shortfall > 0.5 and again.shortfall == 0


def test_without_a_simulator_the_map_decides_and_says_so(system, learned, tmp_path):
    learned.save(tmp_path / "file")
    with pytest.warns(
        ss.ShieldWarning, match="simulator cannot be run.*the map that the twin had revised"
    ):
        shield = ss.Shield.load(
            tmp_path / "file", dataclasses.replace(system, make_env=lambda **_: 1 / 0)
        )
    with pytest.warns(ss.ShieldWarning, match="no effect"):
        env = ss.SafetySupervisorWrapper(perturbed(), shield, look_ahead=True)
    info = run_episode(env, ROLL)[-1][4]
    assert not info["vetoed"] and info["safety"] <= shield.threshold and info["recovery"] == "recovered"


def test_the_margins_offset_is_one_error_long_and_harms_more_than_others(learned):
    rules, rng, error = learned.rules, np.random.default_rng(0), np.repeat([0.01, 0.02, 0.06, 0.08], 3)
    state = HOVER + 0.6 * np.eye(12)[3] + 3 * np.eye(12)[9]
    harm = rules.downhill(state, np.zeros(12), error)
    others = rng.normal(size=(200, 12))
    others *= error / np.linalg.norm(others, axis=1, keepdims=True)
    places = rules.project(state + np.vstack([harm, others]))[:, 0]
    assert np.linalg.norm(harm / error) == pytest.approx(1) and places.argmin() == 0


def test_where_the_map_has_no_scale_of_safety_the_offset_lies_along_the_motion(paper):
    motion, error = np.eye(12)[3], 0.1 * (np.arange(12) > 0)
    np.testing.assert_allclose(paper.rules.downhill(HOVER, motion, error), 0.1 * motion)
