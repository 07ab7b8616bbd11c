import dataclasses
import pickle
from types import SimpleNamespace

import cloudpickle
import gymnasium as gym
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import TINY, Rail, Sluggish, explore, hazards, perturbed, rail_system, shielded_rail

import safe_shield as ss
from safe_shield.agents import evaluate, train
from safe_shield.envs.balancing import cartpole_system, make_cartpole
from safe_shield.supervision.candidates import Actions
from safe_shield.supervision.correction import Choice, choose
from safe_shield.supervision.drift import Drift
from safe_shield.supervision.look_ahead import Verdict

FULL = np.ones(1, np.float32)


def episode(env, action, **reset):
    """Hold an action, or follow a policy, and return each step."""
    (seen, _), steps = env.reset(**{"seed": 0} | reset), []
    while not (steps and any(steps[-1][2:4])):
        steps.append(env.step(action(seen) if callable(action) else action))
        seen = steps[-1][0]
    return steps


def column(steps, key):
    return [step[4][key] for step in steps]


def test_an_agent_that_pushes_at_the_wall_keeps_its_episode_and_gets_close(learned_rail):
    env = shielded_rail(learned_rail, plant := Rail(), correct=True, adapt=False)
    steps = episode(env, FULL)
    assert (
        len(steps) == len(plant.applied) == 60 and steps[-1][3] and not any(column(steps, "intervened"))
    )
    assert env.crash_count == 0 and 0.9 < plant.cart[0] < 1 and env.look_ahead
    assert column(steps, "corrected") == [push != 1 for push in plant.applied]
    assert np.allclose(np.ravel(column(steps, "applied_action")), plant.applied)
    assert not steps[0][4]["corrected"] and steps[-1][4]["corrected"]


def test_without_correct_a_veto_still_ends_the_episode(learned_rail):
    steps = episode(shielded_rail(learned_rail, look_ahead=True, adapt=False), FULL)
    assert steps[-1][2] and steps[-1][4]["vetoed"] and "corrected" not in steps[-1][4]


@given(st.floats(0.2, 0.9), st.floats(0, 0.7))
def test_no_action_much_nearer_than_the_correction_would_have_passed(taught_rail, place, speed):
    def decide(push):
        supervisor = ss.Supervisor(taught_rail, adapt=False, correct=True)
        return supervisor.decide([place, speed], np.array([push], np.float32))

    decision = decide(1.0)
    assert decision.corrected or decision.backup or decision.action == 1
    if decision.corrected:
        assert decide(1 - (1 - float(decision.action[0])) / 3).corrected or decision.action > 0.5
        assert np.array_equal(decide(1.0).action, decision.action)


def test_the_penalty_is_the_squared_change_in_the_agents_units(learned_rail):
    plant = Rail()
    tenfold = gym.wrappers.RescaleAction(
        gym.wrappers.TimeLimit(plant, 60), np.float32(0), np.float32(20)
    )
    env = ss.SafetySupervisorWrapper(
        tenfold, learned_rail, adapt=False, correct=True, correction_penalty=0.5
    )
    steps = episode(env, 20 * FULL)
    applied = np.ravel(column(steps, "applied_action"))
    assert len(steps) == 60 and np.allclose(applied / 10 - 1, plant.applied, atol=1e-5)
    assert np.allclose([step[1] for step in steps], 1 - 0.5 * (20 - applied) ** 2, rtol=1e-4)
    assert applied.min() < 10


class Keys(gym.ActionWrapper):
    def __init__(self, env, space, meaning):
        super().__init__(env)
        self.action_space, self.meaning = space, meaning

    def action(self, action):
        assert self.action_space.contains(action)
        return np.array([self.meaning(action)], np.float32)


@pytest.mark.parametrize(
    ("space", "meaning", "wanted"),
    [
        (gym.spaces.Discrete(5, start=3), lambda key: (0.0, 1.0, -1.0, 0.5, -0.5)[key - 3], 4),
        (gym.spaces.MultiDiscrete([3, 3]), lambda keys: keys.sum() / 2 - 1, np.array([2, 2])),
    ],
)
def test_discrete_actions_are_corrected_through_the_agents_wrappers(
    learned_rail, space, meaning, wanted
):
    keyed = Keys(gym.wrappers.TimeLimit(plant := Rail(), 60), space, meaning)
    env = ss.SafetySupervisorWrapper(keyed, learned_rail, adapt=False, correct=True)
    steps = episode(env, wanted)
    applied = column(steps, "applied_action")
    assert len(steps) == 60 and env.crash_count == 0 and all(map(space.contains, applied))
    assert np.allclose([*map(meaning, applied)], plant.applied) and 0.5 in plant.applied


def test_a_plant_of_discrete_actions_is_kept_up_from_its_first_step():
    env = ss.SafetySupervisorWrapper(
        make_cartpole(0.9), ss.fit_shield(cartpole_system(), **TINY), correct=True
    )
    lengths = [len(episode(gym.wrappers.TimeLimit(env, 100), push, seed=push)) for push in (0, 1)]
    assert lengths == [100, 100] and env.crash_count == 0


def test_the_agents_own_action_is_applied_where_it_is_the_one_way_out():
    """A backup can lose a state that one more step of the agent's would leave."""
    twin = SimpleNamespace(backup_action=lambda _: 1, command=lambda x, _: [x])
    flights = SimpleNamespace(predictor=twin, until=np.inf, predict=lambda x, _: (0, [x]))
    test = SimpleNamespace(
        in_known_state=True,
        state=np.zeros(2),
        twins=[flights],
        pasts=[[]],
        rollouts=2,
        heed=lambda _: None,
        rules_out=lambda _: False,
        verdict=lambda _: Verdict(False),
        passes=lambda command, _: 2 * (command[0] == 0),
    )
    choice = choose(test, Actions(gym.spaces.Discrete(2), np.ravel), Choice(0, [0], Verdict(False)))
    assert (choice.action, choice.verdict.permitted, choice.corrected) == (0, True, False)


@given(st.integers(0, 2**31), st.integers(1, 5))
def test_the_candidates_are_few_lie_in_the_space_and_come_nearest_first(seed, size):
    rng = np.random.default_rng(seed)
    for space in (
        gym.spaces.Box(-2, 3, (size,), seed=seed),
        gym.spaces.MultiDiscrete([4] * size, seed=seed),
    ):
        actions = Actions(space, np.ravel)
        wanted, hint = (actions.point(space.sample()) for _ in range(2))
        points = actions.around(wanted, [hint], rng)
        gaps = np.linalg.norm(points - wanted, axis=1)
        assert 0 < len(points) < 50 and gaps[0] > 0 and (np.diff(gaps) > -1e-9).all()
        assert all(space.contains(actions.action(point)) for point in points)


def test_actions_with_no_distance_are_refused_by_name():
    with pytest.raises(ValueError, match=r"correct needs Box, Discrete or MultiDiscrete .* Tuple"):
        Actions(gym.spaces.Tuple([gym.spaces.Discrete(2)]), np.ravel)


@pytest.mark.parametrize("bad", [{"correct": "yes"}, {"correct": True, "correction_penalty": -1}])
def test_bad_options_are_named(rail, bad):
    with pytest.raises(ValueError, match=[*bad][-1]):
        shielded_rail(rail, **bad)


def test_a_lost_state_is_handed_over_and_logged(learned_rail):
    logged, env = len(learned_rail.feedback), shielded_rail(learned_rail, correct=True)
    (step,) = episode(env, FULL, options={"state": [0.9, 1.0]})
    assert step[2] and step[4]["recovery"] == "crashed" and not step[4]["corrected"]
    assert len(learned_rail.feedback) == logged + 1


@pytest.mark.parametrize(("wrong", "handed_over"), [(1, False), (2, True)])
def test_one_wrong_reading_gets_the_backups_action_but_no_hand_over(learned_rail, wrong, handed_over):
    supervisor = ss.Supervisor(learned_rail, adapt=False, correct=True)
    assert not supervisor.decide([0.0, 0.0], 0 * FULL).backup
    for _ in range(wrong):
        decision = supervisor.decide([0.9, 1.0], FULL)
        assert decision.backup and decision.action == -1
    assert supervisor.recovering == handed_over


def test_an_action_that_is_not_finite_goes_to_the_backup(learned_rail):
    env = shielded_rail(learned_rail, plant := Rail(), correct=True)
    with pytest.warns(ss.ShieldWarning, match="not finite"):
        (step,) = episode(env, FULL * np.nan)
    assert step[4]["recovery"] == "recovered" and np.isfinite(plant.applied).all()


def test_with_no_time_the_map_decides_and_the_backups_action_corrects(learned_rail):
    env = shielded_rail(learned_rail, correct=True, adapt=False, deadline=1e-9)
    steps = episode(env, FULL)
    assert env.crash_count == 0 and any(column(steps, "corrected")) and len(steps) == 60


def test_a_late_plant_is_kept_safe_before_the_twin_knows_of_it(rail):
    env = shielded_rail(rail, Sluggish(lag=0.8, power=0.85), correct=True)
    ends = [episode(env, side * FULL, seed=seed)[-1] for seed, side in enumerate([1, -1] * 3)]
    assert env.crash_count == 0 and all(end[3] for end in ends)
    assert rail.twin.trusted and rail.twin.estimate.model.lag == pytest.approx(0.8, abs=0.02)
    assert rail.revision is None and len(rail.feedback) == 0


class Gusty(Rail):
    def step(self, action):
        self.cart[1] += self.np_random.normal(0, 0.01)
        return super().step(action)


def test_gusts_are_in_the_rollouts_at_their_bad_end(rail):
    env = shielded_rail(rail, plant := Gusty(), correct=True)
    explore(env, 4)
    for seed in range(6):
        episode(env, FULL, seed=seed)
    assert env.crash_count == 0 and plant.cart[0] > 0.75
    assert np.abs(rail.twin.estimate.pushes[:, 1]).max() > 3 * 0.01 * 5**0.5


def test_a_fit_that_goes_astray_leaves_the_better_model_in_place(rail, monkeypatch):
    explore(env := shielded_rail(rail, Gusty(), correct=True), 3)
    model, fitted_at = rail.twin.estimate.model, rail.twin.counts.fitted_at
    astray = dataclasses.replace(model, gain=0.3 * model.gain)
    monkeypatch.setattr("safe_shield.twin.twin.identify", lambda *_: astray)
    explore(env, 8, seed=1)
    assert rail.twin.counts.fitted_at > fitted_at and rail.twin.estimate.model is model


def test_an_error_that_lasts_is_taken_to_go_on(taught_rail):
    drift, state = Drift(), np.zeros(2)
    for _ in range(30):
        ahead = drift.follow(taught_rail.twin.estimate, state)
        drift.expect(state, state + 0.1)
        state = state + 0.1 + [0, 0.002]
    assert ahead == pytest.approx([0, 0.024], abs=1e-4)


def test_exploring_quadcopters_fly_whole_episodes(shield):
    ends = explore(env := ss.SafetySupervisorWrapper(perturbed(), shield, correct=True), 3)
    assert env.crash_count == 0 and all(end[3] for end in ends)


def test_a_pickled_wrapper_corrects_alike(learned_rail):
    env = shielded_rail(learned_rail, correct=True, adapt=False)
    first = column(episode(env, FULL), "applied_action")
    assert np.array_equal(
        column(episode(pickle.loads(cloudpickle.dumps(env)), FULL), "applied_action"), first
    )


def pilot(seen):
    return np.clip(4 * seen[2:4], -1, 1)


def test_a_pilot_skirts_the_hazards_and_keeps_most_of_its_return(fitted_hazards):
    shield, real = fitted_hazards.copy(), lambda: hazards(strength=2.6)
    env = ss.SafetySupervisorWrapper(real(), shield, correct=True)
    steps = [step for seed in range(3) for step in episode(env, pilot, seed=seed)]
    assert len(steps) == 600 and sum(column(steps, "cost")) == 0
    assert shield.twin.trusted and shield.twin.estimate.relative_error < 1e-4  # Though the goal jumps.
    scores = evaluate(pilot, real, ss.System(hazards), shield, episodes=4, correct=True)
    on, off = scores["shield_on"], scores["shield_off"]
    assert on["cost"] == on["crashes"] == 0 < on["corrections"] and off["cost"] > 20 > off["crashes"] > 0
    assert on["mean_return"] > 0.5 * off["mean_return"]
    free, charged = (
        shield.check_agent(pilot, episodes=3, correct=True, correction_penalty=x) for x in (0, 1)
    )
    assert free.crashes == 0 < free.unshielded_crashes and "under correction" in str(free)
    by_map = shield.check_agent(pilot, episodes=3)
    assert charged.shielded_return < free.shielded_return and free.kept > by_map.kept
    for report in (free, by_map):  # Their failures are costs, and no episode ends for one.
        assert report.unshielded_crashes > 1 and "terminate" not in report.verdict


def test_a_layout_that_the_fit_never_saw_is_judged_by_rollouts(fitted_hazards):
    env = ss.SafetySupervisorWrapper(hazards(), fitted_hazards, correct=True, adapt=False)
    env.reset(seed=0)
    env.unwrapped.hazards = env.unwrapped.hazards + 50
    infos = [env.step(np.float32([0.3, 0]))[4] for _ in range(5)]
    assert [(info["safety"], info["corrected"], info["intervened"]) for info in infos] == [
        (0, False, False)
    ] * 5


def test_train_takes_correct(fitted_hazards):
    run = train(
        hazards, ss.System(hazards), fitted_hazards.copy(), algorithm="sac", steps=80, correct=True
    )
    assert run.record.totals["interventions"] == run.record.totals["crashes"] == 0 < run.record.steps


class Geared(Rail):
    """Its third entry is a gear, which follows the push and must be one of three."""

    gear = 0

    def step(self, action):
        self.gear = int(np.sign(action[0]))
        return super().step(action)


def test_no_margin_pushes_an_entry_that_is_always_a_whole_number():
    def set_state(env, state):
        env.cart[:], env.gear = state[:2], {-1: -1, 0: 0, 1: 1}[state[2]]

    system = rail_system(
        make_env=lambda: gym.wrappers.TimeLimit(Geared(), 60),
        get_state=lambda env: [*env.cart, env.gear],
        set_state=set_state,
        features=lambda x: x[:2],
    )
    env = shielded_rail(shield := ss.fit_shield(system, **TINY), Geared(), correct=True)
    assert len(episode(env, FULL)) == 60 and env.crash_count == 0 and not shield.twin.problem
