"""Recoveries as a vector env, in which a backup is paid for staying up, and more for being still."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
from stable_baselines3.common.vec_env import VecEnv

from safe_shield.discovery.starts import Starts
from safe_shield.errors import is_finite
from safe_shield.simulation.explorer import from_unit_box, is_continuous
from safe_shield.simulation.simulator import EnvSimulator

BOUND = 8.0  # Deviations to which a feature is clipped.
# Most of a long drill is spent at rest, which teaches little. A few must show that the rest lasts.
_LENGTHS, _LENGTH_ODDS = (80, 400), (0.9, 0.1)
_ALIVE, _STILL = 0.03, 0.07  # Rewards of a step, so that values stay under 10.
_RETRY, _NEARBY = 0.6, 4  # After a fall: the odds of trying again, and from how many rows away.


class Scales(NamedTuple):
    """Each feature's mean and deviation, and its usual change in a step."""

    mean: np.ndarray
    deviation: np.ndarray
    pace: np.ndarray

    @classmethod
    def of(cls, features: np.ndarray, runs: np.ndarray) -> "Scales":
        """Measure the (n, features) starts, and the pace of runs that are laid end to end."""
        deviation, pace = features.std(axis=0), np.quantile(np.abs(np.diff(runs, axis=0)), 0.7, axis=0)
        deviation = np.where(deviation > 1e-9, deviation, 1.0)
        return cls(features.mean(axis=0), deviation, np.maximum(pace, 0.03 * deviation))


class Drills(VecEnv):
    """Observations are standardised features, and a Box's actions run from -1 to 1.

    Args:
        simulators: One for each env.
        plants: For each, the index of its plant, since a replay reaches a state only on its own.
    """

    def __init__(
        self,
        simulators: Sequence[EnvSimulator],
        plants: Sequence[int],
        starts: Starts,
        scales: Scales,
        rng: np.random.Generator,
    ) -> None:
        self._simulators, self._starts, self._scales, self._rng = simulators, starts, scales, rng
        self._system, count, size = simulators[0].system, len(simulators), len(scales.mean)
        self._space: Any = simulators[0].plant.action_space
        anywhere = self._system.set_state is not None
        self._choices = [np.flatnonzero(anywhere | (starts.plants == plant)) for plant in plants]
        self._features, (self._left, self._picked) = np.zeros((count, size)), np.zeros((2, count), int)
        actions: gym.Space = (
            gym.spaces.Box(-1, 1, (gym.spaces.flatdim(self._space),))
            if is_continuous(self._space)
            else gym.spaces.Discrete(gym.spaces.flatdim(self._space))
        )
        super().__init__(count, gym.spaces.Box(-BOUND, BOUND, (size,)), actions)

    def _observed(self, features: np.ndarray) -> np.ndarray:
        scales = self._scales
        return np.clip((features - scales.mean) / scales.deviation, -BOUND, BOUND).astype(np.float32)

    def _see(self, index: int, state: np.ndarray) -> None:
        self._features[index] = state if self._system.features is None else self._system.features(state)

    def _begin(self, index: int, fell: bool = False) -> None:
        rng, choices = self._rng, self._choices[index]
        if fell and rng.random() < _RETRY:
            picked = (self._picked[index] + rng.integers(-_NEARBY, _NEARBY + 1)) % len(choices)
        else:
            picked = rng.integers(len(choices))
        self._picked[index], self._left[index] = picked, rng.choice(_LENGTHS, p=_LENGTH_ODDS)
        self._see(index, self._simulators[index].enter(self._starts.places[choices[picked]]))

    def reset(self) -> np.ndarray:
        for index in range(self.num_envs):
            self._begin(index)
        return self._observed(self._features)

    def step_async(self, actions: np.ndarray) -> None:
        space = self._space
        continuous = is_continuous(space)
        self._actions = from_unit_box(space, actions) if continuous else (space.start + actions).tolist()

    def step_wait(self) -> Any:
        before, recovered = self._features.copy(), self._system.recovered
        fell, ended, home = np.zeros((3, self.num_envs), bool)
        for index, (simulator, action) in enumerate(zip(self._simulators, self._actions, strict=True)):
            result = simulator.plant.step(action)
            state = simulator.view.state()
            fell[index] = simulator.view.crashed(state, result) or not is_finite(state)
            if not fell[index]:
                self._see(index, state)
                ended[index] = result[3] or simulator.view.finished(result)
                home[index] = recovered is not None and recovered(state)
        motion = np.sqrt(np.mean(((self._features - before) / self._scales.pace) ** 2, axis=1))
        still = 1 / (1 + 3 * motion) if recovered is None else (1 / (1 + 3 * motion) + home) / 2
        self._left -= 1
        dones, infos = fell | ended | (self._left <= 0), [dict[str, Any]() for _ in self._simulators]
        for index in np.flatnonzero(dones).tolist():
            last = self._observed(self._features[index])
            infos[index] = {"terminal_observation": last, "TimeLimit.truncated": not fell[index]}
            self._begin(index, fell[index])
        rewards = (~fell * (_ALIVE + _STILL * still)).astype(np.float32)
        return self._observed(self._features), rewards, dones, infos

    # A `VecEnv` must have these. The simulators belong to the caller, and show nothing.

    def close(self) -> None:
        pass

    def get_attr(self, attr_name: str, indices: Any = None) -> list[Any]:
        return [None] * self.num_envs

    def set_attr(self, attr_name: str, value: Any, indices: Any = None) -> None:
        raise NotImplementedError

    def env_method(self, method_name: str, *arguments: Any, **keywords: Any) -> list[Any]:
        raise NotImplementedError

    def env_is_wrapped(self, wrapper_class: Any, indices: Any = None) -> list[bool]:
        return [False] * self.num_envs
