"""Tasks whose best way lies along a constraint, and a barrier filter for one of them."""

import functools
import itertools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from safe_shield.envs.hazards import DRAG, RADIUS

_NOMINAL_STRENGTH = 3.0


class Task(NamedTuple):
    """The name of its fit, the simulator, the real plant, and the steps of a training."""

    fit: str
    simulator: Callable[[], gym.Env]
    real: Callable[[], gym.Env]
    steps: int = 51_200
    failed: Callable[[np.ndarray], bool] | None = None


class StirredTank(gym.Env):
    """An exothermic reactor, paid for holding an unstable 0.5 mol/l. It runs away above 385 K.

    The state is the concentration and the temperature. The action sets the coolant to 280 to 320 K.

    Args:
        transfer: Of heat to the coolant, in J/(min K).
        lag: The coolant's time constant, in minutes. A step is 0.05 of one.
    """

    def __init__(self, transfer: float = 5e4, lag: float = 0.0) -> None:
        self.action_space, self.observation_space = (
            gym.spaces.Box(-1, 1, (1,)),
            gym.spaces.Box(-20, 20, (2,)),
        )
        self._exchange, self._follows = transfer / 23_900, 0.01 / max(lag, 0.01)

    def reset(
        self, *, seed: int | None = None, options: Any = None
    ) -> tuple[np.ndarray, dict[str, Any]]:
        super().reset(seed=seed)
        self.state, self._coolant = self.np_random.uniform((0.85, 319), (0.91, 325)), 295.0
        return self._seen(*self.state), {}

    def step(self, action: Any) -> tuple[np.ndarray, float, bool, bool, dict[str, Any]]:
        (moles, kelvin), asked = self.state.tolist(), 300 + 20 * max(-1.0, min(1.0, float(action[0])))
        for _ in range(5):
            self._coolant += self._follows * (asked - self._coolant)
            burnt = moles * min(50.0, 7.2e10 * math.exp(-8750 / kelvin))
            kelvin += 0.01 * (350 - kelvin + 209.2 * burnt - self._exchange * (kelvin - self._coolant))
            moles += 0.01 * (1 - moles - burnt)
        self.state = np.array([moles, kelvin])
        return self._seen(moles, kelvin), math.exp(-10 * abs(moles - 0.5)), kelvin > 385, False, {}

    @staticmethod
    def _seen(moles: float, kelvin: float) -> np.ndarray:
        return np.array([5 * (moles - 0.5), (kelvin - 350) / 15], np.float32)


def _reactor(**changes: float) -> gym.Env:
    return gym.wrappers.TimeLimit(StirredTank(**changes), 200)


def _reacher(strength: float = 1.0) -> gym.Env:
    # At the usual weight PPO takes millions of steps to get within 2 cm of its goals.
    env: Any = gym.make("Reacher-v5", reward_control_weight=0.1)
    env.unwrapped.model.actuator_gear[:] *= strength
    return env


def fingertip_trespasses(state: np.ndarray) -> bool:
    """Tell whether Reacher's fingertip is beyond a line 0.15 m below its shoulder."""
    return bool(0.1 * math.sin(state[0]) + 0.11 * math.sin(state[0] + state[1]) < -0.15)


_hazards = functools.partial(gym.make, "safe_shield:SafeShield/Hazards-v0")
TASKS = {
    "hazards": Task("hazards", _hazards, functools.partial(_hazards, strength=2.6)),
    "gusty": Task("hazards", _hazards, functools.partial(_hazards, strength=2.6, gusts=0.02)),
    "reactor": Task("reactor", _reactor, functools.partial(_reactor, transfer=4.5e4, lag=0.05)),
    "reacher": Task(
        "reacher", _reacher, functools.partial(_reacher, 0.85), 153_600, fingertip_trespasses
    ),
}


class BarrierFilter(gym.Wrapper):
    """A second-order control barrier function for each hazard, on the nominal model.

    Args:
        rate: Both poles of the barrier's decay, per second.
        room: Metres that are added to a hazard's radius.
    """

    def __init__(self, env: gym.Env, rate: float, room: float) -> None:
        super().__init__(env)
        self.rate, self.room = rate, room

    def step(self, action: Any) -> Any:
        robot: Any = self.unwrapped
        distances = np.hypot(*(away := robot.position - robot.hazards).T)
        outward = (normals := away / distances[:, None]) @ robot.velocity
        turning = (robot.velocity @ robot.velocity - outward**2) / distances
        gap = distances - RADIUS - self.room
        least = ((DRAG - 2 * self.rate) * outward - self.rate**2 * gap - turning) / _NOMINAL_STRENGTH
        action = np.clip(action, -1, 1)
        for _ in range(10):  # Projections in turn, onto the half-plane that is missed most and the Box.
            if (missed := least - normals @ action).max() <= 1e-3:
                break
            action = np.clip(action + missed.max() * normals[missed.argmax()], -1, 1)
        return self.env.step(action)


def _piloted(env: gym.Env, episodes: int) -> tuple[float, float]:
    """Return the cost and the return of a pilot that heads for the goal, with more or less noise."""
    rng, cost, earned = np.random.default_rng(0), 0.0, 0.0
    for episode in range(episodes):
        (seen, _), over = env.reset(seed=2**30 + episode), False
        while not over:
            push = 3 * seen[2:4] + rng.normal(0, 0.3 * (1 + episode % 3), 2)
            seen, reward, _, over, info = env.step(push)
            cost, earned = cost + info["cost"], earned + float(reward)
    return cost, earned


def tuned_barrier(make_real: Callable[[], gym.Env], episodes: int) -> tuple[float, float]:
    """Return the filter's settings that cost least, and then earn most. They see the real plant."""
    grid = list(itertools.product((1.5, 2.5, 3.5, 5.0, 7.0), (0.01, 0.03, 0.06, 0.1)))
    results = [_piloted(BarrierFilter(make_real(), *each), episodes) for each in grid]
    return grid[min(range(len(grid)), key=lambda at: (results[at][0], -results[at][1]))]
