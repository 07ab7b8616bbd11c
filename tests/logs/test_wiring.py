"""Columns in another order or with other signs are refused, and a plant that only differs is not."""

import gymnasium as gym
import numpy as np
import pytest
from flights import flight, listened_to, log_under, rows, satellite_system
from support import Sluggish, rail_system

import safe_shield as ss
from safe_shield.envs import balancing
from safe_shield.logs.intake import Intake
from safe_shield.twin.simulators import Simulators

STATES, COMMANDS = flight(noise=1.0, lag=0.03)


def take(system, states, actions):
    return Intake(Simulators(system), None).transitions(*rows(states, actions), None)[1]


@pytest.mark.parametrize("order", [(0, 3, 2, 1), (1, 0, 2, 3), (0, 2, 3, 1), (1, 2, 3, 0), (2, 3, 0, 1)])
def test_motors_in_another_order_are_named_and_teach_nothing(learned, order):
    estimate, steps = learned.twin.estimate, learned.twin.counts.steps
    with pytest.raises(ValueError, match=r"motors\) seem to be swapped") as refusal:
        learned.add_transitions(*rows(STATES, COMMANDS[:, order]))
    for column, motor in enumerate(order):
        assert (f"entry {column} in place of action entry {motor}" in str(refusal.value)) == (
            column != motor
        )
    assert learned.twin.estimate is estimate and learned.twin.counts.steps == steps


@pytest.mark.parametrize("mirror", [0, 1814, 4096])
def test_a_reversed_motor_is_named(shield, mirror):
    commands = COMMANDS.copy()
    commands[:, 2] = mirror - commands[:, 2]
    with pytest.raises(ValueError, match=r"reversed.*action entry 2|action entry 2.*reversed"):
        shield.add_transitions(*rows(STATES, commands), backup=True)


AXES = {
    "one position": ([], [1]),
    "one rate": ([], [9]),
    "x and y": ([0, 1], []),
    "p and q": ([9, 10], []),
    "a body frame of forward, right, down": ([], [7, 8, 10, 11]),
    "north, east, down": ([], [1, 2, 4, 5, 7, 8, 10, 11]),
}


@pytest.mark.parametrize("name", AXES)
def test_other_axes_and_signs_are_named(shield, name):
    (swapped, flipped), states = AXES[name], STATES.copy()
    states[:, swapped] = states[:, swapped[::-1]]
    states[:, flipped] *= -1
    with pytest.raises(ValueError, match="other axes or signs") as refusal:
        shield.add_transitions(*rows(states, COMMANDS))
    assert all(f"minus state entry {at} in" in str(refusal.value) for at in flipped if at != 5)


@pytest.mark.parametrize("seed", [1, 2])
@pytest.mark.parametrize(
    "plant",
    [
        {"mass": 0.5, "max_lift": 200, "noise": 1.0},
        {"mass": 1.1, "max_lift": 170, "noise": 2.0},
        {"lag": 0.08, "delay": 2, "noise": 1.0},
        {"delay": 5},
        {"strengths": np.array([1.01, 0.99, 1.0, 0.98]), "noise": 1.0},
    ],
)
def test_a_plant_that_only_differs_is_taken_whole(shield, unfitted, plant, seed):
    listened_to(shield)
    assert shield.add_transitions(*rows(*flight(seed=seed, **plant))).steps == 300


def test_a_late_actuator_is_not_a_reversed_one(unfitted):
    env, pushes = Sluggish(lag=0.5, delay=4), 0.5 * np.sin(np.arange(200) * np.pi / 5)[:, None]
    states = [env.reset(seed=0)[0]["cart"].copy()] + [
        env.step(push)[0]["cart"].copy() for push in pushes
    ]
    assert take(rail_system(), np.array(states), pushes).steps == 200


def test_discrete_actions_with_other_numbers_are_named():
    system, rng = balancing.cartpole_system(), np.random.default_rng(0)
    env = system.make_env().unwrapped
    env.reset(seed=0)
    states, actions = [np.array(env.state)], []
    for _ in range(100):
        actions.append(system.controller(states[-1]) ^ (rng.random() < 0.15))
        env.step(actions[-1])
        states.append(np.array(env.state))
    with pytest.raises(ValueError, match="action 1 in place of action 0"):
        take(system, np.array(states), 1 - np.array(actions))


def test_a_quaternion_with_its_scalar_at_the_other_end_is_named():
    states, actions = log_under(satellite_system(), 100)
    with pytest.raises(ValueError, match="state entry 1 in place of state entry 4"):
        take(satellite_system(), states[:, [0, 4, 1, 2, 3, 5, 6, 7]], actions)


class Lattice(gym.Env):
    """150 masses on springs, which 30 actuators shake."""

    action_space = gym.spaces.Box(-1, 1, (30,), np.float64)
    observation_space = gym.spaces.Box(-np.inf, np.inf, (300,), np.float64)
    reach = np.random.default_rng(0).normal(size=(150, 30))

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.state = self.np_random.normal(0, 0.05, 300)
        return self.state, {}

    def step(self, action):
        places, speeds = self.state.reshape(2, -1)
        speeds = speeds + 0.05 * (self.reach @ action - 2 * places - speeds)
        self.state = np.concatenate([places + 0.05 * speeds, speeds])
        return self.state, 0.0, False, False, {}


def test_two_of_thirty_actuators_are_found_among_300_entries():
    system = ss.System(Lattice, lambda _: np.zeros(30), lambda _: True)
    states, actions = log_under(system, 300)
    actions[:, [4, 27]] = actions[:, [27, 4]]
    with pytest.raises(ValueError, match=r"with action entry 27 in place of action entry 4, [^,]*27\."):
        take(system, states, actions)
