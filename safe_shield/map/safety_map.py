"""A DSAF with its thresholds: the one that the fit made, or one that the twin has revised."""

import copy
import dataclasses
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from safe_shield.map.dsaf import BeliefMap
from safe_shield.map.mapping import Mapping
from safe_shield.system import System


class Landmarks(NamedTuple):
    """The embedded states, whether the nominal backup recovered, and where t-SNE put them."""

    states: np.ndarray
    recovered: np.ndarray
    points: np.ndarray


class Given(NamedTuple):
    """A p_t of the user's. One that was raised is a floor, so it undoes no caution that comes later."""

    threshold: float
    is_floor: bool = False


class Levels(NamedTuple):
    """The values of Γ_d at which decisions turn.

    Attributes:
        threshold: p_t.
        step_threshold: The p_t for a state that is predicted one step ahead.
        resume_threshold: The p_t for the rest of an episode once there has been a recovery, if higher.
        overruled: Whether the look-ahead must keep to open states, since the plant keeps crashing.
    """

    threshold: float
    step_threshold: float
    resume_threshold: float = 0.0
    overruled: bool = False

    def under(self, given: Given) -> "Levels":
        """Return the levels for a p_t of the user's. Each rises and falls with it."""
        threshold = max(given.threshold, self.threshold) if given.is_floor else given.threshold
        share = threshold / self.threshold if threshold < self.threshold else 1.0
        return self._replace(
            threshold=threshold,
            step_threshold=max(share * self.step_threshold, given.threshold),
            resume_threshold=max(share * self.resume_threshold, threshold),
        )


def project(system: System, mapping: Mapping, states: np.ndarray, dimensions: int) -> np.ndarray:
    """Ψ: map (n, state size) states to (n, dimensions) points, which are NaN if unknown."""
    finite, points = np.isfinite(states).all(axis=1), np.full((len(states), dimensions), np.nan)
    if finite.any():
        points[finite] = mapping(system, states[finite])
    return points


@dataclass
class SafetyMap:
    """Ψ, the beliefs over its cells, and the levels that were chosen for them."""

    mapping: Mapping
    beliefs: BeliefMap
    levels: Levels

    def locate(self, system: System, states: np.ndarray) -> np.ndarray:
        """L: give each of (n, state size) states its flat cell index, or -1 if it has none."""
        grid = self.beliefs.grid
        return grid.locate(project(system, self.mapping, states, grid.dimensions))

    def count(self, system: System, lead_up: np.ndarray, recovered: bool) -> None:
        """Count an outcome for the (k, state size) states that led to it."""
        self.beliefs.count(self.locate(system, lead_up[-self.beliefs.memory :]), recovered)

    def copy(self) -> "SafetyMap":
        """Return a map that goes its own way from here."""
        return dataclasses.replace(self, beliefs=copy.deepcopy(self.beliefs))
