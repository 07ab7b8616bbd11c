"""A throw-away agent at each stage of its training, as arrays, so that no worker needs torch for it."""

import math
from dataclasses import dataclass
from typing import Any

import gymnasium as gym
import numpy as np

from safe_shield.policies.policy import Actor, Policy
from safe_shield.simulation.explorer import from_unit_box, is_continuous

FURTHEST = 10.0  # Deviations to which an observation is clipped.


@dataclass(frozen=True, eq=False)
class Stage:
    """A policy's network at one moment.

    Attributes:
        mean, deviation: Of the flattened observations.
        layers: Each with its bias as the last row, and a tanh before the next.
        noise: The deviation of a Box's actions in training. For other spaces it is empty, and the
            outputs are logits.
        actions: The env's space of them.
    """

    mean: np.ndarray
    deviation: np.ndarray
    layers: tuple[np.ndarray, ...]
    noise: np.ndarray
    actions: gym.Space

    def actor(self, env: gym.Env, rng: np.random.Generator | None) -> Actor:
        """Return its best actions, or with `rng` those that it would try in training."""
        space, choices = env.observation_space, choices_of(self.actions)

        def act(observation: Any) -> Any:
            values = (flat(space, observation) - self.mean) / self.deviation
            values = np.minimum(np.maximum(values, -FURTHEST), FURTHEST)
            for layer in self.layers[:-1]:
                values = np.tanh(values @ layer[:-1] + layer[-1])
            values = values @ self.layers[-1][:-1] + self.layers[-1][-1]
            if rng is not None:
                values += rng.normal(0, self.noise) if len(self.noise) else rng.gumbel(size=len(values))
            if choices is not None:
                values = np.array([part.argmax() for part in np.split(values, np.cumsum(choices)[:-1])])
            return action_for(self.actions, values)

        return act


def choices_of(space: Any) -> np.ndarray | None:
    """Return the number of values of each entry of a discrete action, or None for another kind."""
    if isinstance(space, gym.spaces.Discrete):
        return np.array([space.n])
    if isinstance(space, gym.spaces.MultiDiscrete):
        return space.nvec.ravel()
    return np.full(math.prod(space.shape), 2) if isinstance(space, gym.spaces.MultiBinary) else None


def action_for(space: Any, chosen: np.ndarray) -> Any:
    """Return the env's action for numbers from -1 to 1, or for each entry's choice."""
    if is_continuous(space):
        return from_unit_box(space, np.clip(chosen, -1, 1)[None])[0]
    if isinstance(space, gym.spaces.Discrete):
        return int(space.start + chosen[0])
    return (np.reshape(chosen, space.shape) + getattr(space, "start", 0)).astype(space.dtype)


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
