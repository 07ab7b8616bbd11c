"""Logs for the tests of `add_log` and `add_transitions`, and a way to see what the twin is given."""

import gymnasium as gym
import numpy as np
import pandas as pd
from scipy.spatial.transform import Rotation
from support import perturbed

import safe_shield as ss
from safe_shield.envs.quadcopter.system import pid_controller

STATE = ["x", "y", "z", "roll", "pitch", "yaw", "u", "v", "w", "p", "q", "r"]
MOTORS = ["m1", "m2", "m3", "m4"]
COLUMNS = {"states": STATE, "actions": MOTORS, "time": "t", "time_unit": 1e-6, "period": 0.02}


def flight(steps=300, seed=0, strengths=1.0, **effects):
    """Return the states and the motor speeds of a hover with a wobble."""
    env, rng = perturbed(**effects).unwrapped, np.random.default_rng(seed)
    env.reset(seed=seed)
    states, commands = [env.state], []
    there_and_back = np.repeat([-1, 1, 1, -1], 3)[:, None]
    for wobble in (rng.uniform(-0.07, 0.07, (steps // 12, 1, 4)) * there_and_back).reshape(-1, 4):
        commands.append(pid_controller(states[-1]) * (1 + wobble))
        env.step(commands[-1] * strengths)
        states.append(env.state)
    return np.array(states), np.array(commands)


def rows(states, commands):
    return states[:-1], commands[: len(states) - 1], states[1:]


def table_of(states, commands):
    """Return a row for each state, 20 ms apart. The last has no command."""
    table = pd.DataFrame(states, columns=STATE).join(pd.DataFrame(commands, columns=MOTORS))
    return table.assign(t=20_000 * table.index)


def listened_to(shield):
    """Return a list that gets the (states, actions) of each piece, in place of the shield's twin."""
    pieces = []

    def keep(logged=()):
        pieces[:] = [(np.array(each.states), np.array(each.actions)) for each in logged]

    shield.learn = keep
    return pieces


class Satellite(gym.Env):
    """A battery level, an attitude as (x, y, z, w), and body rates that three wheels change."""

    action_space = gym.spaces.Box(-1, 1, (3,), np.float64)
    observation_space = gym.spaces.Box(-np.inf, np.inf, (8,), np.float64)

    def __init__(self, one_sided=False):
        self.one_sided = one_sided

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.state = np.r_[0.0, 0, 0, 0, 1, self.np_random.uniform(-0.1, 0.1, 3)]
        return self.state, {}

    def step(self, action):
        rates = self.state[5:] + 0.2 * action
        attitude = Rotation.from_quat(self.state[1:5]) * Rotation.from_rotvec(0.1 * rates)
        self.state = np.r_[self.state[0], attitude.as_quat(canonical=self.one_sided), rates]
        return self.state, 0.0, False, False, {}


def steady(state):
    return np.clip(-3 * state[1:4] - 1.5 * state[5:], -1, 1)


def satellite_system(one_sided=False):
    return ss.System(lambda: Satellite(one_sided), steady, lambda state: state[4] > 0.99)


def log_under(system, steps, env=None, wobble=0.5):
    """Return the states and the actions of a system's backup with a wobble."""
    env, rng = env or system.make_env().unwrapped, np.random.default_rng(0)
    env.reset(seed=0)
    states, actions = [system.read_state(env)], []
    for push in rng.uniform(-wobble, wobble, (steps // 4, *env.action_space.shape)).repeat(4, axis=0):
        actions.append(np.clip(system.controller(states[-1]) + push, -1, 1))
        env.step(actions[-1])
        states.append(system.read_state(env))
    return np.array(states), np.array(actions)
