import dataclasses

import numpy as np
import pytest
from support import PUSH, Rail, explore, rebound, shielded_rail

import safe_shield as ss
from safe_shield.map.mapping import NetworkMapping
from safe_shield.map.screen import CLEAR_STEPS, Labels, Rollout, Screen, Streak


class Counted(Rail):
    steps = 0

    def step(self, action):
        Counted.steps += 1
        return super().step(action)


def test_rollouts_get_shorter_as_they_are_learned_from_until_the_plant_changes(
    rail, tmp_path, monkeypatch
):
    monkeypatch.setattr("safe_shield.supervision.safety_filter._COSTLY", 0)
    shield = rebound(rail, make_env=Counted, name="Rail", settle_steps=30)
    shield.settings = shield.settings.replace(revision_budget=0)

    def frozen(shield):
        env, before = shielded_rail(shield, adapt=False, look_ahead=True), Counted.steps
        ends = explore(env, 60, 9)
        return Counted.steps - before, env.crash_count, [end[0]["cart"].tolist() for end in ends]

    env = shielded_rail(shield, look_ahead=True)
    explore(env, 8)
    cost, _, stops = frozen(shield)
    explore(env, 200, 1)
    shield.save(tmp_path / "file")
    later, crashes, later_stops = frozen(ss.Shield.load(tmp_path / "file", shield.system))
    assert later < cost / 2 and crashes == env.crash_count == 0 and later_stops == stops
    shield.twin.doubt()
    assert shield.rules.screen is None
    shield.learn()
    assert not len(shield.learner.labels.rows)


def test_cheap_rollouts_are_never_skipped_for_what_was_learned(learned_rail):
    explore(shielded_rail(learned_rail, look_ahead=True), 10)
    assert learned_rail.twin.trusted and not len(learned_rail.learner.labels.rows)


def test_a_screen_clears_no_state_that_is_unlike_its_rollouts(rail):
    """All near the middle recover, and those to the right fail. None has been on the left."""
    rng, labels = np.random.default_rng(0), Labels(np.empty(0, np.float32))
    for _ in range(40):
        paths = rng.normal(0, 0.08, (20, 8, 2))
        good, bad = paths[:17], paths[17:] + np.array([0.6, 0.6])
        rollouts = [Rollout.of(each, True) for each in good] + [Rollout.of(each, False) for each in bad]
        labels = labels.plus(rail.system, rollouts)
    screen = labels.learned(rail.mapping, 0).screen
    places = [[0, 0], [0.6, 0.6], [-0.55, 0.2], [0.3, -0.5]]
    assert (rail.safety(places[2:]) > rail.threshold).all()
    assert [screen.clears(rail.system, np.array(each, float)) for each in places] == [True] + [False] * 3


def test_a_rollout_ends_only_on_clear_states_in_a_row_and_in_good_time(deceived):
    clear, unknown, system = np.zeros(2), np.array([np.nan, 0]), deceived.system
    streak, broken = Streak(deceived.rules.screen, system), [clear] * (CLEAR_STEPS - 1) + [unknown]
    assert not any(map(streak, broken * 2))
    assert [*map(streak, [clear] * CLEAR_STEPS)] == [False] * (CLEAR_STEPS - 1) + [True]
    late = Streak(deceived.rules.screen, system)
    assert not any(map(late, [unknown] * (system.recovery_limit // 2) + [clear] * CLEAR_STEPS))


@pytest.fixture
def deceived(learned_rail):
    """A shield whose screen takes every state for clear."""
    mapping, learner = learned_rail.mapping, learned_rail.learner
    layers = [(0 * weights, 0 * bias) for weights, bias in mapping.layers]
    screen = Screen(NetworkMapping(layers, mapping.scaling, 0.0), -1.0)
    learner.labels = dataclasses.replace(learner.labels, screen=screen)
    learned_rail.publish()
    return learned_rail


def test_no_screen_clears_an_action_that_the_twin_sees_crash(deceived):
    supervisor = ss.Supervisor(deceived, adapt=False, look_ahead=True)
    assert deceived.safety([1.005, 0.25]) > 0  # The map knows the state beyond the wall.
    assert supervisor.decide([0.98, 0.15], PUSH).backup


def test_a_screen_stands_aside_once_it_has_caused_a_crash(deceived, monkeypatch):
    monkeypatch.setattr("safe_shield.map.screen.CLEAR_STEPS", 1)  # A rail is lost in a few steps.
    env = shielded_rail(deceived, look_ahead=True)
    explore(env, 30)
    assert env.crash_count == 1 and deceived.rules.screen is None
