"""The actions that a correction may try, nearest first."""

import functools
import itertools
import math
from collections.abc import Callable
from functools import cached_property
from typing import Any

import gymnasium as gym
import numpy as np

from safe_shield.simulation.explorer import is_continuous, usual_range
from safe_shield.twin.predictor import Predictor

_ON_THE_WAY = np.array([[0.25], [0.5], [0.75]])
_DRAWN = 12  # Of a Box, besides those.
_MOST_LISTED = 32  # A discrete space of so many actions is tried whole.
_SPACES = (gym.spaces.Box, gym.spaces.Discrete, gym.spaces.MultiDiscrete, gym.spaces.MultiBinary)


def require_correctable(space: gym.Space) -> None:
    """Refuse actions of which none is nearer than another."""
    if not isinstance(space, _SPACES):
        raise ValueError(
            f"correct needs Box, Discrete or MultiDiscrete actions, got {space}; flatten them with a "
            "wrapper, or pass look_ahead=True"
        )


class Actions:
    """An action space, with each action as a point: a flat float64 vector.

    Args:
        command: Returns the twin's command for an action.
    """

    def __init__(self, space: Any, command: Callable[[Any], np.ndarray]) -> None:
        require_correctable(space)
        self.space, self.command, self.continuous = space, command, is_continuous(space)
        if isinstance(space, gym.spaces.Box):
            ends = space.low, space.high
        elif isinstance(space, gym.spaces.MultiBinary):
            ends = np.zeros(space.shape), np.ones(space.shape)
        else:
            counts = space.n if isinstance(space, gym.spaces.Discrete) else space.nvec
            ends = space.start, space.start + counts - 1
        self._ends = np.array(ends, np.float64).reshape(2, -1)
        self._usual = usual_range(space) if self.continuous else self._ends

    def point(self, action: Any) -> np.ndarray:
        """Return the nearest point in the space."""
        return self._inside(np.asarray(action, np.float64).reshape(self._ends.shape[1]))

    def _inside(self, points: np.ndarray) -> np.ndarray:
        inside = np.minimum(np.maximum(points, self._ends[0]), self._ends[1])
        return inside if self.continuous else np.rint(inside)

    def action(self, point: np.ndarray) -> Any:
        """Undo `point`."""
        if isinstance(self.space, gym.spaces.Discrete):
            return int(point[0])
        return point.astype(self.space.dtype).reshape(self.space.shape)

    def change(self, action: Any, applied: Any) -> float:
        """Return the squared change. Between two actions of a `Discrete` space it is 1."""
        squared = float(np.sum((self.point(action) - self.point(applied)) ** 2))
        return min(squared, 1.0) if isinstance(self.space, gym.spaces.Discrete) else squared

    def nearest_to(self, command: np.ndarray) -> np.ndarray:
        """Return the point whose command is about the nearest to this one."""
        points, commands = self._samples
        if not self.continuous:
            return points[np.argmin(((commands - command) ** 2).sum(axis=1))]
        return self._inside(points[0] + (command - commands[0]) @ self._inverse)

    @cached_property
    def _samples(self) -> tuple[np.ndarray, np.ndarray]:
        """Points with their commands. Of a Box: its middle, and a step along each axis."""
        low, high = self._usual
        if self.continuous:
            points = (low + high) / 2 + np.vstack([0 * low, np.diag((high - low) / 4)])
        else:
            points = self._listed(8 * _MOST_LISTED, np.random.default_rng(0))
        return points, np.array([self.command(self.action(point)) for point in points])

    @cached_property
    def _inverse(self) -> np.ndarray:
        points, commands = self._samples
        return np.linalg.pinv(commands[1:] - commands[0]) @ (points[1:] - points[0])

    def _listed(self, most: int, rng: np.random.Generator) -> np.ndarray:
        low, high = self._ends.astype(np.int64)
        if math.prod((high - low + 1).tolist()) > most:
            return rng.integers(low, high + 1, (most, len(low))).astype(np.float64)
        return np.array([*itertools.product(*map(range, low, high + 1))], np.float64)

    def around(
        self, wanted: np.ndarray, hints: list[np.ndarray], rng: np.random.Generator
    ) -> np.ndarray:
        """Return other points than the `wanted` one, nearest first. Some lead up to the first hint."""
        low, high = self._usual
        if self.continuous:  # From slight changes to ones that reach the far corner.
            turns = rng.standard_normal((_DRAWN, len(low)))
            if len(low) == 1:  # There is one other way than toward the hint, and few need go there.
                turns = np.tile(np.where(hints[0] > wanted, -1.0, 1.0), (3, 1))
            turns /= np.linalg.norm(turns, axis=1, keepdims=True)
            reach = np.geomspace(0.15, 1.2, len(turns))[:, None] * math.sqrt(len(low) / 2)
            others = wanted + reach * turns * (high - low)
        else:
            singles = wanted + np.vstack([np.eye(len(low)), -np.eye(len(low))])
            others = np.vstack(
                [self._listed(_MOST_LISTED, rng), rng.permutation(singles)[:_MOST_LISTED]]
            )
        points = self._inside(np.vstack([wanted + _ON_THE_WAY * (hints[0] - wanted), *hints, others]))
        points = np.array([*dict.fromkeys(map(tuple, points))])
        points = points[(points != wanted).any(axis=1)]
        gaps = [((points - wanted) ** 2).sum(axis=1)]
        if isinstance(self.space, gym.spaces.Discrete) and len(points):
            # Its numbers may be in no order. What the wrappers make of them says more, if anything.
            own, *theirs = (self.command(self.action(point)) for point in (wanted, *points))
            gaps.append(((np.array(theirs) - own) ** 2).sum(axis=1))
        return points[np.lexsort(gaps)]


def agents_actions(predictor: Predictor) -> Actions:
    """Return the agent's actions as the simulator's wrappers take them."""
    translator = predictor.translator
    return Actions(translator.env.action_space, functools.partial(predictor.command, backups=False))
