"""Recoveries as a vector env, in which a backup is paid for staying up, and more for being still."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
from stable_baselines3.common.vec_env import VecEnv

from safe_shield.backup.starts import Starts
from safe_shield.simulation.explorer import from_unit_box, is_continuous
from safe_shield.simulation.rollout import move
from safe_shield.simulation.simulator import EnvSimulator
from safe_shield.system import System

BOUND = 8.0  # Deviations to which a feature is clipped.
# Rest teaches little, so most drills end soon after it is reached. A few must show that it lasts.
_LONGEST, _AT_REST, _RESTS, _REST_ODDS = 300, 0.5, (5, 300), (0.93, 0.07)
_ALIVE, _STILL = 0.03, 0.07  # Rewards of a step, so that values stay under 10.
# The share of the starts that are drawn for their worth, how many rows to each side an outcome counts
# for, and what it leaves of the earlier ones.
_HARD, _NEARBY, _MEMORY = 0.4, 2, 0.85


class Scales(NamedTuple):
    """Each feature's mean and deviation, and each state entry's usual change in a step."""

    mean: np.ndarray
    deviation: np.ndarray
    pace: np.ndarray

    @classmethod
    def of(cls, system: System, states: np.ndarray) -> "Scales":
        """Measure the (n, state size) states of runs that are laid end to end."""
        features = system.features_of(states)
        deviation, pace = features.std(axis=0), np.quantile(np.abs(np.diff(states, axis=0)), 0.7, axis=0)
        deviation = np.where(deviation > 1e-9, deviation, 1.0)
        return cls(features.mean(axis=0), deviation, np.where(pace > 1e-9, pace, np.inf))

    def observed(self, features: np.ndarray) -> np.ndarray:
        """Return features as the network is shown them."""
        return np.clip((features - self.mean) / self.deviation, -BOUND, BOUND).astype(np.float32)


class Curriculum:
    """Draws many starts where drills sometimes fall and sometimes do not, since there they learn."""

    def __init__(self, count: int, rng: np.random.Generator) -> None:
        self._rng, self._outcomes, self._worth = rng, np.zeros((count, 2)), np.zeros(count)

    def draw(self, choices: np.ndarray) -> int:
        if self._rng.random() < _HARD and (sums := np.cumsum(self._worth[choices]))[-1]:
            return int(choices[np.searchsorted(sums, self._rng.random() * sums[-1])])
        return int(self._rng.choice(choices))

    def tell(self, row: int, fell: bool) -> None:
        """Count an outcome for a start and its neighbours, and let their older ones fade."""
        rows = slice(max(row - _NEARBY, 0), row + _NEARBY + 1)
        self._outcomes[rows] = _MEMORY * self._outcomes[rows] + (fell, not fell)
        falls, saves = self._outcomes[rows].T
        self._worth[rows] = falls * (saves + 0.3) / (falls + saves + 1) ** 2


class Drills(VecEnv):
    """Observations are standardised features, and a Box's actions run from -1 to 1.

    Args:
        simulators: One for each env.
        plants: For each, the index of its plant, since a replay reaches a state only on its own.
        fall: What a fall costs, besides the rewards that it forfeits.
    """

    def __init__(
        self,
        simulators: Sequence[EnvSimulator],
        plants: Sequence[int],
        starts: Starts,
        scales: Scales,
        rng: np.random.Generator,
        fall: float,
    ) -> None:
        self._simulators, self._plants, self._scales, self._rng = simulators, plants, scales, rng
        self._system, count, size = simulators[0].system, len(simulators), len(scales.mean)
        self._space: Any = simulators[0].plant.action_space
        self._fall, self._features = fall, np.zeros((count, size))
        self.start_from(starts)
        self._picked, self._left, self._rest_left = np.zeros((3, count), int)
        self._states = np.zeros((count, len(scales.pace)))
        actions: gym.Space = (
            gym.spaces.Box(-1, 1, (gym.spaces.flatdim(self._space),))
            if is_continuous(self._space)
            else gym.spaces.Discrete(gym.spaces.flatdim(self._space))
        )
        super().__init__(count, gym.spaces.Box(-BOUND, BOUND, (size,)), actions)

    def start_from(self, starts: Starts) -> None:
        """Draw the drills that begin from now on from these."""
        anywhere = self._system.set_state is not None
        self._choices = [np.flatnonzero(anywhere | (starts.plants == plant)) for plant in self._plants]
        self._starts, self._curriculum = starts, Curriculum(len(starts.states), self._rng)

    def _see(self, index: int, state: np.ndarray) -> None:
        self._states[index] = state
        self._features[index] = state if self._system.features is None else self._system.features(state)

    def _begin(self, index: int) -> None:
        self._picked[index] = row = self._curriculum.draw(self._choices[index])
        self._left[index], self._rest_left[index] = _LONGEST, self._rng.choice(_RESTS, p=_REST_ODDS)
        self._see(index, self._simulators[index].enter(self._starts.places[row]))

    def reset(self) -> np.ndarray:
        for index in range(self.num_envs):
            self._begin(index)
        return self._scales.observed(self._features)

    def step_async(self, actions: np.ndarray) -> None:
        space = self._space
        continuous = is_continuous(space)
        self._actions = from_unit_box(space, actions) if continuous else (space.start + actions).tolist()

    def step_wait(self) -> Any:
        before, recovered = self._states.copy(), self._system.recovered
        fell, ended, home = np.zeros((3, self.num_envs), bool)
        for index, (simulator, action) in enumerate(zip(self._simulators, self._actions, strict=True)):
            state, fell[index], ended[index] = move(simulator.view, before[index], action)
            if not fell[index]:
                self._see(index, state)
                home[index] = recovered is not None and recovered(state)
        # The state and not the features, which drop a position: its change is the speed to be shed.
        pace = self._scales.pace
        calm = 1 / (1 + 3 * np.abs(self._states - before) / pace)
        still = np.mean(calm[:, np.isfinite(pace)], axis=1) ** 2
        still = still if recovered is None else (still + home) / 2
        self._left -= 1
        self._rest_left -= still > _AT_REST
        dones, infos = (
            fell | ended | (self._left <= 0) | (self._rest_left <= 0),
            [dict[str, Any]() for _ in self._simulators],
        )
        for index in np.flatnonzero(dones).tolist():
            last = self._scales.observed(self._features[index])
            infos[index] = {"terminal_observation": last, "TimeLimit.truncated": not fell[index]}
            self._curriculum.tell(self._picked[index], fell[index])
            self._begin(index)
        rewards = np.where(fell, -self._fall, _ALIVE + _STILL * still).astype(np.float32)
        return self._scales.observed(self._features), rewards, dones, infos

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
