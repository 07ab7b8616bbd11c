import dataclasses

import gymnasium as gym
import numpy as np
import pytest
from support import TINY, Rail, explore, rail_system, run_episode, shielded_rail

import safe_shield as ss
from safe_shield.envs import quadcopter_system
from safe_shield.twin.model import UNLIMITED, Model, unlimited
from safe_shield.twin.reserves import clearances_of, followed
from safe_shield.twin.simulators import Simulators

FULL = np.ones(1, np.float32)


def test_the_clearance_is_toward_each_wall_and_less_what_is_pushed():
    simulators = Simulators(rail_system())
    bare = clearances_of(simulators, np.empty((0, 2)))
    assert bare == pytest.approx(np.array([[-0.12, 0], [0.12, 0]]), abs=0.01)
    assert abs(clearances_of(simulators, np.array([[0.05, 9.0]]))) == pytest.approx(
        abs(bare) - [0.05, 0]
    )
    assert not len(clearances_of(simulators, np.array([[0.2, 0.0]])))


def test_of_a_quadcopters_twelve_entries_only_the_height_gets_one():
    (offset,) = clearances_of(Simulators(quadcopter_system()), np.empty((0, 12)))
    assert offset == pytest.approx(-0.24 * np.eye(12)[2], abs=0.02)


class Sticky(Rail):
    """No twin is exact here, though its errors are tiny."""

    def step(self, action):
        self.cart[1] += self.np_random.normal(0, 1e-4)
        return super().step(action)


def test_an_inexact_twin_keeps_its_plant_off_the_wall_and_saves_that(rail, tmp_path):
    explore(env := shielded_rail(rail, plant := Sticky(), correct=True), 4)
    assert len(run_episode(env, FULL)) == 60 and 0.8 < plant.cart[0] < 0.9
    rail.save(tmp_path / "rail.shield")
    loaded = ss.Shield.load(tmp_path / "rail.shield", rail_system()).twin.estimate
    assert len(loaded.clearances) == 2
    assert np.array_equal(loaded.clearances, rail.twin.estimate.clearances)


def test_a_plant_within_the_clearance_may_leave_it(rail):
    explore(env := shielded_rail(rail, Sticky(), correct=True), 4)
    env.reset(options={"state": [0.93, 0.0]})
    assert not env.step(-FULL)[4]["corrected"]


def test_an_agent_with_the_backups_own_actions_leaves_no_limit():
    simulators = Simulators(rail_system())
    assert np.array_equal(followed(simulators, simulators.nominal, [], simulators.starts), unlimited(1))


class Saturating(Rail):
    def __init__(self, most=1.0):
        super().__init__()
        self.most = most

    def step(self, action):
        return super().step(np.clip(action, -self.most, self.most))


def gentle(most=1.0):
    """The agent has a tenth of the backup's force."""
    env = gym.wrappers.TransformAction(Saturating(most), lambda action: 0.1 * action, None)
    return gym.wrappers.TimeLimit(env, 150)


@pytest.fixture(scope="module")
def fitted_gentle():
    return ss.fit_shield(rail_system(make_env=gentle), seed=7, **TINY)


@pytest.mark.parametrize("most", [0.35, 1.0])
def test_the_backups_force_is_counted_on_as_far_as_it_has_been_seen(fitted_gentle, most):
    env = ss.SafetySupervisorWrapper(gentle(most), shield := fitted_gentle.copy(), correct=True)
    lengths = [len(run_episode(env, side * FULL, seed=seed)) for seed, side in enumerate([1, -1] * 3)]
    assert lengths == [150] * 6 and env.crash_count == 0
    first, last = (np.abs(each.estimate.followed) for each in (shield.twin.stand_ins[0], shield.twin))
    assert (first > 0.3).all() and (first < 0.5).all()
    assert (last > 0.5).all() if most == 1 else np.array_equal(last, first)


def test_a_limit_only_narrows_a_models_own():
    own = np.array([[-1.0], [UNLIMITED], [0.9], [2.0]])
    model = dataclasses.replace(plain := Model({}, np.ones(1)), response=own)
    assert model.within(np.array([[-3.0], [3.0]])).response.ravel().tolist() == [-1, 3, 0.9, 2]
    assert plain.within(unlimited(1)) is plain
