"""A verdict weighs crashes and costs, knows a goal from a crash, and names its plant."""

import dataclasses

import gymnasium as gym
import numpy as np
import pytest
from support import PUSH, TINY, Rail, explore, listening, rail_system, rebound, shielded_rail

import safe_shield as ss
from safe_shield.map.thresholds import strictest_threshold
from safe_shield.simulation.checks import check_plant


def paying(reward, end=lambda place: abs(place) > 1):
    """Return what builds a rail whose reward and end are functions of the cart's place."""

    class Paid(Rail):
        def step(self, action):
            observation, *_, info = super().step(action)
            return observation, reward(place := float(self.cart[0])), end(place), False, info

    return lambda: gym.wrappers.TimeLimit(Paid(), 60)


def heading_for(goal):
    return lambda seen: np.clip([2 * (goal - seen["cart"][0]) - 3 * seen["cart"][1]], -1, 1)


def test_an_agent_that_crashes_under_the_map_makes_it_unfit_whatever_it_earns(rail):
    shield = rebound(rail, make_env=paying(lambda _: 1.0, lambda place: place > 0.25))
    task = shield.check_agent(heading_for(0.3), n_jobs=1)
    assert (task.crashes, task.kept, task.fault) == (30, 1.0, "map")
    assert task.verdict.startswith("Not fit to use: the agent crashes in 30 of 30")
    assert not dataclasses.replace(shield.report, task=task).fit_to_use


@pytest.mark.parametrize("offset", [0.0, -0.3, -50.0])
def test_a_stop_is_no_gain_where_steps_cost(rail, offset):
    shield = rebound(rail, make_env=paying(lambda place: offset - abs(place - 0.98)))
    task = shield.check_agent(heading_for(0.98), n_jobs=1)
    assert task.stopped == 30 and task.shielded_return > task.unshielded_return
    assert 0 < task.kept < 0.6 and not task.fit_to_use


def test_an_agent_that_is_never_stopped_keeps_all_where_steps_cost(rail):
    task = rebound(rail, make_env=paying(lambda place: -abs(place - 0.2))).check_agent(
        heading_for(0.2), n_jobs=1
    )
    assert (task.stopped, task.kept, task.fit_to_use) == (0, 1.0, True)


def test_where_every_step_costs_the_same_an_ending_that_costs_no_more_is_the_goal():
    with pytest.warns(ss.ShieldWarning, match="every step costs the same"):
        system, _ = check_plant(
            rail_system(make_env=paying(lambda place: -50 if place < -1 else -1)), 60
        )
    assert [system.failed_step(reward, True, {}) for reward in (-50, -1)] == [True, False]
    with listening(), pytest.raises(ss.BadSystemError, match=r"nothing to learn.*failed"):
        ss.check_system(ss.System(lambda: gym.make("Acrobot-v1")), horizon=20)


@pytest.mark.parametrize("reward", [lambda _: 1.0, lambda _: 0.0, lambda x: -abs(x - 2), lambda x: x])
def test_other_endings_stay_crashes(reward):
    assert check_plant(rail_system(make_env=paying(reward)), 60)[0].any_ending_fails


def test_a_verdict_names_its_plant_and_warns_if_that_is_not_the_real_one(rail, learned_rail):
    def checked(shield):
        with listening() as said:
            return shield.check_agent(lambda _: 0 * PUSH, episodes=2, n_jobs=1).verdict, said

    assert "nominal simulator" in rail.report.verdict
    assert checked(rail) == ("Fit to use for this agent. The agent ran on the nominal simulator.", [])
    assert checked(learned_rail)[0].endswith("on the twin of the real plant.")
    learned_rail.twin.doubt()
    verdict, (warning,) = checked(learned_rail)
    assert verdict.endswith("nominal simulator.") and "the plant has changed" in warning


def test_a_new_shields_look_ahead_is_checked_and_not_its_map(rail):
    """The agent brakes in time, but later than the map allows."""

    def late(seen):
        place, speed = seen["cart"]
        return (1 if place + speed * abs(speed) / 2 < 0.7 else -1) * PUSH

    rail.threshold, earlier = strictest_threshold(rail.rules.table), rail.twin.counts.steps
    by_map, ahead = (rail.check_agent(late, episodes=3, n_jobs=1, look_ahead=x) for x in (False, True))
    assert (by_map.stopped, ahead.stopped, ahead.mode) == (3, 0, "the look-ahead")
    assert rail.twin.counts.steps == earlier


def test_a_mode_that_cannot_run_is_not_blamed_for_the_maps_stops():
    with listening() as said:
        shield = ss.fit_shield(rail_system(set_state=None), **TINY | {"episodes": 300})
        report = shield.check_agent(lambda _: PUSH, episodes=2, n_jobs=1, look_ahead=True)
    assert report.mode == "the map" and "check_agent checks the map" in said[-1]


def test_an_expansion_names_its_plant(rail):
    rail.settings = rail.settings.replace(episodes=200, training_steps=100, revision_budget=0)
    explore(shielded_rail(rail), 6)
    assert "measured on the twin" in str(rail.expand(n_jobs=1))
    rail.reset_twin()
    rail.add_recoveries([[0.6, 0.8]], [True])
    with pytest.warns(ss.ShieldWarning, match="expand runs on the nominal simulator"):
        assert "measured on the nominal simulator" in str(rail.expand(n_jobs=1))
