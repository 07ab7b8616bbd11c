"""A throw-away agent at each stage of its training, as arrays. It shows a fit what the task needs."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import gymnasium as gym
import numpy as np

from safe_shield.policies.policy import Actor, Policy

FURTHEST = 10.0  # Deviations to which an observation is clipped.


@dataclass(frozen=True, eq=False)
class Stage:
    """A policy's network at one moment.

    Attributes:
        mean, deviation: Of the flattened observations.
        layers: Each with its bias as the last row, and a tanh before the next.
        noise: The deviation of a Box's actions in training. For other spaces it is empty, and the
            outputs are logits.
        decode: (outputs) -> the env's action.
    """

    mean: np.ndarray
    deviation: np.ndarray
    layers: tuple[np.ndarray, ...]
    noise: np.ndarray
    decode: Callable[[np.ndarray], Any]

    def actor(self, env: gym.Env, rng: np.random.Generator | None) -> Actor:
        """Return its best actions, or with `rng` those that it would try in training."""
        space = env.observation_space

        def act(observation: Any) -> Any:
            values = (flat(space, observation) - self.mean) / self.deviation
            values = np.minimum(np.maximum(values, -FURTHEST), FURTHEST)
            for layer in self.layers[:-1]:
                values = np.tanh(values @ layer[:-1] + layer[-1])
            values = values @ self.layers[-1][:-1] + self.layers[-1][-1]
            if rng is not None:
                values += rng.normal(0, self.noise) if len(self.noise) else rng.gumbel(size=len(values))
            return self.decode(values)

        return act


def flat(space: gym.Space, observation: Any) -> np.ndarray:
    """Return an observation as a vector of finite numbers."""
    numbers = np.asarray(gym.spaces.flatten(space, observation), np.float64)
    return numbers if np.isfinite(numbers).all() else np.nan_to_num(numbers, posinf=0.0, neginf=0.0)


@dataclass(frozen=True, eq=False)
class Scout:
    """The `Policy` of the stage that earned most, which is the last of the `stages`."""

    stages: tuple[Stage, ...]

    def __call__(self, env: gym.Env) -> Actor:
        return self.stages[-1].actor(env, None)

    def learning(self, rng: np.random.Generator, stage: int = -1) -> Policy:
        """Return a stage as it acted in its training."""
        return lambda env: self.stages[stage].actor(env, rng)

    def drawn(self, rng: np.random.Generator) -> Policy:
        """Return any stage as it acted in its training, and half of the time the best."""
        return self.learning(rng, max(int(rng.integers(-len(self.stages), len(self.stages))), -1))
