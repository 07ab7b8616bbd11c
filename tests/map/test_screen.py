import dataclasses
import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import PUSH, Rail, explore, listening, rebound, shielded_rail

import safe_shield as ss
from safe_shield.map.mapping import NetworkMapping
from safe_shield.map.screen import Labels, Rollout, Watch, rows_along


class Counted(Rail):
    steps = 0

    def step(self, action):
        Counted.steps += 1
        return super().step(action)


def frozen(shield):
    """Return the simulator's steps in 60 episodes, the crashes, and where each was stopped."""
    env, before = shielded_rail(shield, adapt=False, look_ahead=True), Counted.steps
    ends = explore(env, 60, 9)
    return Counted.steps - before, env.crash_count, [end[0]["cart"].tolist() for end in ends]


@pytest.mark.parametrize("revised", [True, False])
def test_the_screen_saves_most_steps_and_changes_no_decision(rail, tmp_path, revised):
    """With a revision, that holds before the look-ahead has flown a single rollout."""
    shield = rebound(rail, make_env=Counted, name="Rail", settle_steps=30)
    shield.settings = shield.settings.replace(revision_budget=None if revised else 0)
    explore(shielded_rail(shield, look_ahead=not revised), 4 if revised else 60)
    shield.save(tmp_path / "file")
    screened = frozen(ss.Shield.load(tmp_path / "file", shield.system))
    shield.certainty = 1
    whole = frozen(shield)
    assert screened[0] < whole[0] / 2 and screened[1:] == whole[1:] and whole[1] == 0


def test_a_fit_leaves_the_screen_its_rollouts_and_no_screen(rail):
    labels = rail.learner.labels
    states, safe = labels.rows[::40, :2].astype(float), labels.rows[::40, -1] > 0
    assert 0.1 < safe.mean() < 0.9 and rail.rules.screen is None
    assert np.mean((rail.safety(states) > rail.threshold) == safe) > 0.7


def test_a_false_alarm_costs_a_margin_for_a_while_and_nothing_that_was_learned(learned_rail):
    env, learner = shielded_rail(learned_rail, look_ahead=True), learned_rail.learner
    revision, peaks = learned_rail.revision, learner.labels.peaks
    learned_rail.twin.doubt()
    assert learned_rail.rules.screen is None and learned_rail.revision is None
    explore(env, 8)
    assert learned_rail.revision is revision and 1.5 < learned_rail.twin.estimate.hold <= 2
    np.testing.assert_array_equal(learner.labels.peaks[: len(peaks)], peaks)
    assert learned_rail.rules.screen is not None
    explore(env, 130, 1)
    assert learned_rail.twin.estimate.hold == 1 and env.crash_count == 0


def test_on_another_plant_no_screen_decides_until_that_plant_has_tested_it(learned_rail):
    learned_rail.settings = learned_rail.settings.replace(revision_budget=0)
    env, rows = shielded_rail(learned_rail, Rail(0.6), look_ahead=True), learned_rail.learner.labels.rows
    with listening():
        explore(env, 8)
    assert learned_rail.twin.trusted and learned_rail.rules.screen is None
    assert len(learned_rail.learner.labels.rows) >= len(rows)
    explore(env, 40, 1)
    assert learned_rail.rules.screen is not None


def test_a_screen_clears_no_state_that_is_unlike_its_rollouts(rail):
    """All near the middle recover, and those to the right fail. None has been on the left."""
    paths = np.random.default_rng(0).normal(0, 0.08, (800, 8, 2))
    good, bad = [Rollout(x, True) for x in paths[120:]], [Rollout(x + 0.6, False) for x in paths[:120]]
    labels = Labels().plus(rail.system, good + bad[20:]).trained(rail.mapping, 0)
    assert labels.screen(0.999) is None
    screen = labels.plus(rail.system, bad[:20]).screen(0.999)
    places = [[0, 0], [0.6, 0.6], [-0.55, 0.2], [0.3, -0.5], [np.nan, 0], [99, 0]]
    assert (rail.safety(places[2:4]) > rail.threshold).all()
    assert [screen.clears(rail.system, np.array(each, float)) for each in places] == [True] + [False] * 5


@pytest.mark.parametrize("certainty", [0.99, 0.999])
def test_the_level_stops_as_many_failures_as_it_is_asked_to(fitted_rail, certainty):
    """The failures' peaks are exponential here, so the share above any level is known."""
    draws = np.random.default_rng(0).exponential(1, (200, 400))
    levels = [Labels((), peaks, fitted_rail.mapping).screen(certainty).level for peaks in draws]
    assert 0.3 < np.mean([math.exp(-level) for level in levels]) / (1 - certainty) < 1


@given(st.lists(st.floats(-9, 9), min_size=12), st.floats(0.9, 0.9999))
def test_more_certainty_clears_less(fitted_rail, peaks, certainty):
    labels = Labels((), np.array(peaks, float), fitted_rail.mapping)
    lower, higher = labels.screen(certainty).level, labels.screen((1 + certainty) / 2).level
    assert higher >= lower - 1e-9 > 0


@pytest.mark.parametrize("certainty", [0.5, 1.1, np.nan, "high"])
def test_a_certainty_must_be_a_high_share(rail, certainty):
    with pytest.raises(ValueError, match="certainty"):
        rail.certainty = certainty


@pytest.fixture
def deceived(learned_rail):
    """A shield whose screen takes every state for clear."""
    mapping, learner = learned_rail.mapping, learned_rail.learner
    layers = [(0 * weights, 0 * bias + 5) for weights, bias in mapping.layers]
    network = NetworkMapping(layers, mapping.scaling, 0.0)
    learner.labels = dataclasses.replace(learner.labels, network=network)
    learned_rail.publish()
    return learned_rail


def test_no_screen_clears_an_action_that_the_twin_sees_crash(deceived):
    supervisor = ss.Supervisor(deceived, adapt=False, look_ahead=True)
    assert deceived.safety([1.005, 0.25]) > 0  # The map knows the state beyond the wall.
    assert supervisor.decide([0.98, 0.15], PUSH).backup


def test_a_screen_that_has_caused_a_crash_causes_no_second(deceived):
    env = shielded_rail(deceived, look_ahead=True)
    with listening():
        explore(env, 30)
    assert env.crash_count == 1


def test_a_crash_that_looks_safe_is_no_miss_since_no_screen_is_asked_there(learned_rail):
    labels, path = learned_rail.learner.labels.untested(), np.array([[0.9, 0.9], [0.95, 0.9], [0, 0]])
    peaks = labels.plus(learned_rail.system, [Rollout(path, False), Rollout(path[2:], False)]).peaks
    assert len(peaks) == 1 and peaks[0] < 0 < labels.network(learned_rail.system, path)[2, 0]


def test_a_rescue_that_ran_out_of_time_says_nothing_against_the_states_near_its_goal(learned_rail):
    system = dataclasses.replace(learned_rail.system, features=None)
    slow = np.linspace([1, 0], [0, 0], system.recovery_limit + 1)

    def nearest(path, recovered):
        return rows_along(system, [Rollout(path, recovered)])[:, 0].min()

    assert 0.5 <= nearest(slow, False) < 0.55  # Its first half is still a failure's.
    assert nearest(slow[1:], False) < 0.1  # This one crashed, as it would from any of its states.
    assert nearest(slow, True) < 0.2


def test_a_rollout_ends_only_once_it_has_looked_clear_for_a_while_and_in_good_time(deceived):
    screen, system = deceived.rules.screen._replace(level=4.0), deceived.system
    clear, unknown = np.zeros(2), np.array([np.nan, 0])
    assert Watch(screen, system)(clear)
    assert [*map(Watch(screen, system), [unknown] + [clear] * 12)] == [False] * 10 + [True] * 3
    assert not any(map(Watch(screen, system), [unknown] * (system.recovery_limit // 2) + [clear] * 20))


def test_with_patience_fixed_odds_will_do_from_that_step_on(deceived):
    screen, system = deceived.rules.screen._replace(level=np.inf, patience=4), deceived.system
    assert [*map(Watch(screen, system), [np.zeros(2)] * 5)] == [False] * 3 + [True] * 2
    assert not any(map(Watch(screen, system), [np.array([np.nan, 0])] * 5))


def test_with_patience_the_network_that_was_replaced_must_agree(deceived):
    deceived.learner.labels = deceived.learner.labels.trained(deceived.mapping, 0)
    deceived.publish()
    screen, system = deceived.rules.screen, deceived.system
    blind = screen._replace(mapping=screen.earlier, earlier=screen.mapping)
    safe, lost = np.zeros(2), np.array([0.9, 0.9])
    assert Watch(blind, system)(lost)
    assert [Watch(blind._replace(patience=24), system)(each) for each in (safe, lost)] == [True, False]


def test_the_network_that_was_replaced_is_saved_too(deceived, tmp_path):
    deceived.learner.labels = deceived.learner.labels.trained(deceived.mapping, 0)
    deceived.save(tmp_path / "file")
    labels, lost = (
        ss.Shield.load(tmp_path / "file", deceived.system).learner.labels,
        np.full((1, 2), 0.9),
    )
    assert (
        labels.network(deceived.system, lost)[0, 0] < 0
        and labels.earlier(deceived.system, lost)[0, 0] == 5
    )


def test_a_crash_that_the_twin_would_not_have_foreseen_is_not_held_against_the_screen(learned_rail):
    earlier = learned_rail.learner.labels
    learned_rail.learner.rollouts.append([Rollout(np.zeros((30, 2)), False, real=True)])
    learned_rail.learn()
    labels = learned_rail.learner.labels
    assert labels.network is earlier.network and len(labels.peaks) == len(earlier.peaks)
    assert len(labels.rows) > len(earlier.rows)
