"""Where rescues are long and step an env, correction goes by stints, and elsewhere by a search."""

import dataclasses
import itertools

import gymnasium as gym
import numpy as np
import pytest
from support import ROLL, TINY, Rail, perturbed, rail_system

import safe_shield as ss
from safe_shield.found import FoundController
from safe_shield.supervision.asking import Asking
from safe_shield.supervision.stints import Stints
from safe_shield.twin.predictor import Flights

FULL = np.ones(1, np.float32)
NETWORK = FoundController(
    np.ones((1, 1)),
    np.zeros(1),
    np.array([-FULL, FULL]),
    np.array([[-9.0, -9.0], [9.0, 9.0]]),
    hidden=(np.array([[-3.0], [-30.0], [0.0]]),),
)


def slow_rail():
    return gym.wrappers.TimeLimit(Rail(0.2), 300)


def fitted(controller):
    system = rail_system(make_env=slow_rail, controller=controller, recovery_limit=200)
    return ss.fit_shield(system, **TINY)


@pytest.fixture(scope="module")
def slow():
    return fitted(NETWORK)


def push_at_the_wall(shield, episodes=2):
    """Return the wrapper, and for its last episode's steps: corrected, and the backup's action?"""
    env = ss.SafetySupervisorWrapper(slow_rail(), shield, correct=True)
    for seed in range(episodes):
        env.reset(seed=seed)
        steps, done = [], False
        while not done:
            backups = NETWORK(env.unwrapped.cart)[0]
            *_, terminated, truncated, info = env.step(FULL)
            steps.append((info["corrected"], env.unwrapped.applied[-1] == pytest.approx(backups)))
            done = terminated or truncated
    return env, steps


def with_tested_screen(shield, peak):
    """Return a wrapper that has begun stints, and whose screen has seen failures look so safe."""
    env, _ = push_at_the_wall(shield.copy(), episodes=3)
    learner = env.shield.learner
    learner.labels = dataclasses.replace(learner.labels, peaks=np.full(12, peak))
    env.shield.publish()
    env.reset(seed=0)
    return env


@pytest.mark.parametrize("backup", [NETWORK, NETWORK.__call__], ids=["learned", "the user's own"])
def test_stints_keep_the_episode_for_a_fraction_of_a_searchs_steps(slow, backup, monkeypatch):
    shield = slow if backup is NETWORK else fitted(backup)
    env, steps = push_at_the_wall(shield.copy())
    assert len(steps) == 300 and env.crash_count == 0 and env.unwrapped.cart[0] > 0.7
    runs = [len([*run]) for corrected, run in itertools.groupby(x for x, _ in steps) if corrected]
    assert len(runs) > 5 and all(length % 6 == 0 for length in runs[:-1])
    assert all(backups for corrected, backups in steps if corrected)

    monkeypatch.setattr(Stints, "hear", lambda *_: None)
    searching, steps = push_at_the_wall(shield.copy())
    assert any(corrected and not backups for corrected, backups in steps)
    assert 3 * env.simulated_steps < searching.simulated_steps


def test_a_backup_whose_rescues_are_short_keeps_its_search():
    quick = dataclasses.replace(NETWORK, hidden=(np.array([[-4.0], [-6.0], [0.0]]),))
    shield = ss.fit_shield(rail_system(controller=quick), **TINY)
    supervisor, rail = ss.Supervisor(shield, adapt=False, correct=True), Rail()
    decisions = []
    for _ in range(100):
        decisions.append(supervisor.decide(rail.cart, FULL))
        rail.step(decisions[-1].action)
    assert any(each.corrected and not each.backup for each in decisions[50:])


def test_a_batched_simulator_keeps_its_search_however_long_the_rescues(learned, monkeypatch):
    monkeypatch.setattr("safe_shield.supervision.stints._LONG", 1)
    env = ss.SafetySupervisorWrapper(perturbed(), learned, adapt=False, correct=True)
    env.reset(seed=0)
    corrected = [env.step(ROLL)[4]["corrected"] for _ in range(100)]
    assert sum(corrected) > 20 and not env._supervisor._asking._stints.are_used


def test_stints_that_never_lead_back_out_end_in_a_hand_over(slow, monkeypatch):
    env, _ = push_at_the_wall(slow.copy(), episodes=1)
    monkeypatch.setattr(Asking, "_tested", lambda *_: None)
    env.reset(seed=0)
    infos = [env.step(FULL)[4] for _ in range(201)]
    assert [each["intervened"] for each in infos] == [False] * 200 + [True]


def test_under_stints_the_screen_hears_of_long_rescues_as_often_as_of_short_ones(slow, monkeypatch):
    """Hearing mostly of those that it had cleared itself, it would forget where episodes start."""
    env = with_tested_screen(slow, 0.0)
    heard, cut = [], Asking.cut
    monkeypatch.setattr(Asking, "cut", lambda self: heard.extend(each := cut(self)) or each)
    passed = sum(not env.step(0 * FULL)[4]["corrected"] for _ in range(200))
    assert passed > 160 and 20 <= sum(each.recovered for each in heard) <= 200 // 8


def test_under_stints_an_exact_twin_flies_one_short_rescue_for_a_decision(slow, monkeypatch):
    env = with_tested_screen(slow, 50.0)  # Nothing is clear.
    flown, fly = [], Flights._fly

    def counted(self, model, state, commands, steps, *rest):
        flown.append((len(commands), steps))
        return fly(self, model, state, commands, steps, *rest)

    monkeypatch.setattr(Flights, "_fly", counted)
    assert not any(env.step(0 * FULL)[4]["corrected"] for _ in range(80))
    rescues = [each for each in flown if each[1]]
    assert len(rescues) == 80 and rescues.count((1, 24)) >= 69


@pytest.mark.parametrize(("in_a_stint", "adapt"), [(True, True), (False, True), (True, False)])
def test_a_crash_in_a_stint_is_a_miss_from_where_the_stints_began(slow, monkeypatch, in_a_stint, adapt):
    heard, cut = [], Asking.cut
    monkeypatch.setattr(Asking, "cut", lambda self: heard.extend(each := cut(self)) or each)
    supervisor, rail = ss.Supervisor(slow.copy(), adapt=adapt, correct=True), Rail(0.2)
    supervisor._asking._stints.are_used, drive = True, []
    while [each for each, _ in drive[-3:]] != [not in_a_stint, in_a_stint, in_a_stint]:
        decision = supervisor.decide(state := rail.cart.copy(), FULL)
        drive.append((decision.corrected, state))
        rail.step(decision.action)
        assert len(drive) < 300
    supervisor.decide(rail.cart, FULL, crashed=True)
    supervisor.end_episode()
    misses = [each.states.tolist() for each in heard if each.real]
    assert misses == [[drive[-2][1].tolist()]] * (in_a_stint and adapt)


def test_a_stint_that_would_crash_is_left_by_an_action_that_still_recovers(monkeypatch):
    """The agent brakes harder than the backup, but no rescue looks clear soon enough to let it."""

    def weak(state):
        return 0.5 * NETWORK(state)

    def crashes(speed, policy):
        rail = Rail(0.2)
        rail.cart = np.array([0.5, speed])
        return any(rail.step(policy(rail.cart.copy()))[2] for _ in range(100))

    def supervised():
        supervisor = ss.Supervisor(shield, adapt=False, correct=True)
        supervisor._asking._stints.are_used = True
        return lambda state: supervisor.decide(state, -FULL).action

    shield = with_tested_screen(fitted(weak), 50.0).shield
    barely_lost = next(speed for speed in np.arange(0.01, 1, 0.001) if crashes(speed, weak))
    assert not crashes(barely_lost, supervised())
    monkeypatch.setattr(Stints, "outruns_its_rollout", False)
    assert crashes(barely_lost, supervised())
