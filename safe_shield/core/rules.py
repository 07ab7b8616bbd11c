"""The snapshot that decisions read. It never changes, so no thread sees half of a change."""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from safe_shield.map import kernels
from safe_shield.map.grid import Grid, look_up
from safe_shield.map.mapping import Mapping, NetworkMapping
from safe_shield.map.safety_map import Given, Levels, SafetyMap, project
from safe_shield.map.screen import Screen
from safe_shield.map.thresholds import tightened
from safe_shield.system import System
from safe_shield.twin.estimate import Estimate, along_motion
from safe_shield.twin.predictor import Predictor

Scorer = Callable[[np.ndarray], float]


class Decisions(NamedTuple):
    """The map and threshold that a worker's copy needs in order to decide as the shield does.

    Attributes:
        mapping: The network that the table is for, which the twin may have trained further.
    """

    table: np.ndarray
    threshold: float
    updates: int
    mapping: NetworkMapping | None


class Expanded(NamedTuple):
    """How often a shield has been expanded, the arrays of its found backup, and its fitted mapping."""

    number: int
    found: dict[str, np.ndarray]
    mapping: NetworkMapping | None


class Guidance(NamedTuple):
    """What a worker's copy needs besides: the twin, all the levels, and what holds after an alarm."""

    estimate: Estimate | None
    levels: Levels
    fallback: tuple[np.ndarray, Levels] | None
    screen: Screen | None = None
    expanded: Expanded | None = None


def scorer(
    system: System, mapping: Mapping, grid: Grid, table: np.ndarray, failed: Any = None
) -> Scorer:
    """Return the function from one contiguous float64 state to Γ_d, or to -1 where `failed` holds."""
    if isinstance(mapping, NetworkMapping):
        return kernels.scorer(mapping.packed, table, grid.cells, grid.extent, system.features, failed)

    def score(state: np.ndarray) -> float:
        if failed is not None and system.has_failed(state, False):
            return kernels.FAILED
        cells = grid.locate(project(system, mapping, state[None], grid.dimensions))
        return float(look_up(table, cells)[0])

    return score


@dataclass(frozen=True, eq=False)
class Rules:
    """The shield at one moment.

    Attributes:
        table: Γ_d of every cell.
        predictor: The twin, if it is trusted.
        fallback: The rules that hold once the plant has stopped matching the twin of this `epoch`.
        screen: What the map has learned from the rollouts on that twin.
        chosen: The levels that the shield itself chose, if the user's p_t has changed them.
        score, watch: From `scorer`, without the system's `failed` and with it.
    """

    system: System
    mapping: Mapping
    grid: Grid
    table: np.ndarray
    levels: Levels
    predictor: Predictor | None = None
    fallback: "Rules | None" = None
    epoch: int = 0
    screen: Screen | None = None
    chosen: Levels | None = None
    score: Scorer = field(init=False)
    watch: Scorer = field(init=False)

    def __post_init__(self) -> None:
        parts = (self.system, self.mapping, self.grid, self.table)
        vars(self).update(score=scorer(*parts), watch=scorer(*parts, self.system.failed))

    @classmethod
    def of(cls, system: System, source: SafetyMap) -> "Rules":
        """Return the rules of a map as it is now."""
        beliefs = source.beliefs
        return cls(system, source.mapping, beliefs.grid, beliefs.fused[:, 0].copy(), source.levels)

    @property
    def threshold(self) -> float:
        return self.levels.threshold

    @property
    def resume_threshold(self) -> float:
        return max(self.levels.threshold, self.levels.resume_threshold)

    def project(self, states: np.ndarray) -> np.ndarray:
        """Ψ of (n, state size) states."""
        return project(self.system, self.mapping, states, self.grid.dimensions)

    def safety(self, states: np.ndarray) -> np.ndarray:
        """Γ_d of (n, state size) states."""
        return look_up(self.table, self.grid.locate(self.project(states)))

    def downhill(self, state: np.ndarray, motion: np.ndarray, error: np.ndarray) -> np.ndarray:
        """Return the offset, one `error` long, that lowers the safety of the next state the most.

        Where the map has no scale of safety, or that is flat, it lies along the `motion`.
        """
        slope = np.zeros(len(state))
        if isinstance(self.mapping, NetworkMapping) and self.mapping.squash:
            places = self.project(state + motion + np.vstack([slope, np.diag(error)]))[:, 0]
            slope = np.nan_to_num(places[0] - places[1:])
        if not slope.any():
            return along_motion(state, motion, error)
        return error * slope / (np.linalg.norm(slope) or 1.0)

    def cautious(self, starts: np.ndarray, highest: float) -> "Rules":
        """Return the rules with p_t halfway to the `highest` Γ_d, but well below that of the starts."""
        levels = self.levels._replace(threshold=self._toward((self.threshold + highest) / 2, starts))
        return Rules(self.system, self.mapping, self.grid, self.table, levels)

    def overruled(self, starts: np.ndarray | None) -> "Rules":
        """Return the rules for a plant that keeps crashing: with the reserve, for the look-ahead too."""
        raised = self.resume_threshold if starts is None else self._toward(self.resume_threshold, starts)
        return dataclasses.replace(self, levels=self.levels._replace(threshold=raised, overruled=True))

    def _toward(self, wanted: float, starts: np.ndarray) -> float:
        return max(
            min(float(wanted), tightened(self.threshold, self.safety(starts), 0.75)), self.threshold
        )

    def under(self, given: Given | None) -> "Rules":
        """Return the rules under a p_t of the user's, if there is one. It outlasts an alarm."""
        if given is None:
            return self
        chosen, fallback = self.chosen or self.levels, self.fallback and self.fallback.under(given)
        return dataclasses.replace(self, levels=chosen.under(given), chosen=chosen, fallback=fallback)

    def __reduce__(self) -> tuple[Any, ...]:  # Neither compiled code nor a simulator can travel.
        return Rules, (
            self.system,
            self.mapping,
            self.grid,
            self.table,
            self.levels,
            None,
            self.fallback,
            self.epoch,
            self.screen,
            self.chosen,
        )
