"""Small envs and helpers that the tests share."""

import contextlib
import dataclasses
import functools
import warnings
from pathlib import Path

import gymnasium as gym
import numpy as np

import safe_shield as ss
from safe_shield.envs import inverted_pendulum_system
from safe_shield.evaluation.exploration import motor_explorer

ROOT = Path(__file__).parent.parent
FIXTURES = ROOT / "tests" / "fixtures"
MAP_ONLY = {"scout": False, "try_modes": False}
TINY = MAP_ONLY | {
    "episodes": 600,
    "landmarks": 100,
    "iterations": 30,
    "training_steps": 300,
    "candidates": 1,
    "n_jobs": 1,
}
TINY_PAPER = {"preset": "paper", "states": 200, "iterations": 30, "training_steps": 100, "n_jobs": 1}

perturbed = functools.partial(gym.make, "SafeShield/QuadcopterPerturbed-v0")
hazards = functools.partial(gym.make, "SafeShield/Hazards-v0")
HOVER = np.array([0, 0, 2.0, 0, 0, 0, 0, 0, 0, 0, 0, 0])
DOOMED = np.array([0, 0, 0.3, 3.0, 0, 0, 0, 0, 3.0, 0, 0, 0])
ROLL = np.array([0, -0.15, 0, 0.15], np.float32)  # Tips the quadcopter over in about a second.


class Rail(gym.Env):
    """A cart between two walls, with the bad habits of real envs.

    It keeps its state under its own name, and reuses one observation and one info dict.
    """

    def __init__(self, power=1.0, report_fall_as="terminated"):
        self.action_space = gym.spaces.Box(-1, 1, (1,), np.float32)
        self.observation_space = gym.spaces.Dict({"cart": gym.spaces.Box(-9, 9, (2,), np.float64)})
        self.power, self.report_fall_as = power, report_fall_as
        self.cart, self.info, self.applied = np.zeros(2), {"cost": 0.0, "mine": 7}, []

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.cart[:] = (options or {}).get("state", self.np_random.uniform(-0.05, 0.05, 2))
        return {"cart": self.cart}, self.info

    def step(self, action):
        self.applied.append(push := float(action[0]))
        place, speed = self.cart.tolist()
        self.cart[1] = speed = speed + 0.1 * self.power * min(max(push, -1), 1)
        self.cart[0] = place = place + 0.1 * speed
        fell = bool(abs(place) > 1)
        terminates = self.report_fall_as == "terminated"
        return {"cart": self.cart}, 1.0, fell and terminates, fell and not terminates, self.info


class Sluggish(Rail):
    """Its motor keeps the share `lag` of its push at each step, and hears of commands late."""

    def __init__(self, lag=0.0, delay=0, power=1.0):
        super().__init__(power)
        self.lag, self.delay = lag, delay

    def reset(self, **keywords):
        self.push, self.queue = 0.0, [0.0] * self.delay
        return super().reset(**keywords)

    def step(self, action):
        self.queue.append(float(action[0]))
        self.push = self.lag * self.push + (1 - self.lag) * self.queue.pop(0)
        return super().step([self.push])


def rail_system(**changes):
    def set_state(env, state):
        env.cart[:] = state

    parts = {
        "make_env": lambda: gym.wrappers.TimeLimit(Rail(), 60),
        "controller": lambda x: np.array([min(max(-4 * x[0] - 6 * x[1], -1), 1)], np.float32),
        "recovered": lambda x: abs(x[0]) < 0.4 and abs(x[1]) < 0.3,
        "get_state": lambda env: env.cart,
        "set_state": set_state,
        "recovery_limit": 100,
    }
    return ss.System(**parts | changes)


def explore(env, episodes, seed=0):
    """Run episodes of coloured noise, and return the last step of each."""
    rng, ends = np.random.default_rng(seed), []
    for episode in range(episodes):
        env.reset(seed=1000 * seed + episode)
        for action in motor_explorer(env.action_space, rng, 250):
            if any((last := env.step(action))[2:4]):
                break
        ends.append(last)
    return ends


@contextlib.contextmanager
def listening():
    """Yield a list that holds the text of every warning, once the block has ended."""
    said = []
    with warnings.catch_warnings(record=True, action="always") as caught:
        yield said
    said += [str(each.message) for each in caught]


def shielded_rail(shield, plant=None, **keywords):
    return ss.SafetySupervisorWrapper(gym.wrappers.TimeLimit(plant or Rail(), 60), shield, **keywords)


def log_of(env, steps, seed=0):
    """Return the states, the actions and the next states of a quadcopter's first random steps."""
    env.reset(seed=seed)
    actions, states = np.random.default_rng(seed).uniform(-0.5, 0.5, (steps, 4)), [env.unwrapped.state]
    for action in actions:
        env.step(action)
        states.append(env.unwrapped.state)
    return np.array(states[:-1]), actions, np.array(states[1:])


PUSH = np.ones(1, np.float32)


def rebound(shield, **changes):
    """Return a copy of a rail shield whose system has been changed."""
    twin = shield.copy()
    twin.system = rail_system(**changes)
    return twin


def run_episode(env, action, **reset):
    """Hold one action until the episode ends, and return every step's result."""
    env.reset(**{"seed": 0} | reset)
    steps = [env.step(action)]
    while not any(steps[-1][2:4]):
        steps.append(env.step(action))
    return steps


def undeclared_pendulum():
    return dataclasses.replace(inverted_pendulum_system(), parameters={})


def heavier(env_id, body, share):
    env = gym.make(env_id)
    env.unwrapped.model.body(body).mass *= share
    return env


def edited(env_id, old, new, folder):
    """Return what builds a MuJoCo env from its model's text, with one change."""
    text = Path(gym.make(env_id).unwrapped.fullpath).read_text("utf-8")
    assert old in text
    (folder / "model.xml").write_text(text.replace(old, new, 1), "utf-8")
    return functools.partial(gym.make, env_id, xml_file=str(folder / "model.xml"))


class Dock(Rail):
    """A rail with no right wall, which pays for standing further out than 15 random steps can go."""

    def step(self, action):
        self.applied.clear()
        observation, *_, info = super().step(action)
        place = float(self.cart[0])
        return observation, max(1 - abs(place - 2.5) / 2.5, 0.0), place < -1, False, info


def dock_system(**changes):
    return rail_system(**{"make_env": lambda: gym.wrappers.TimeLimit(Dock(), 60)} | changes)


DOCK = TINY | {"horizon": 15, "spread_starts": False, "resumed_starts": False}


def docker(observation):
    """Glide out to the dock, and stay there."""
    place, speed = observation["cart"]
    return np.clip([1.5 * (2.5 - place) - 2.6 * speed], -0.5, 0.5).astype(np.float32)
