"""The map's scale of safety, trained further on the look-ahead's own rollouts, so that fewer are needed.

It only spares rollouts. The cells and p_t stay as they were calibrated.
"""

import dataclasses
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from safe_shield.core.mapping import LOG_ODDS_SCALE, NetworkMapping
from safe_shield.core.tuning import tuned
from safe_shield.errors import is_finite
from safe_shield.system import System

_KEPT = (20_000, 45_000)  # States of failed rollouts, and of others: the latest.
_FEWEST_FAILURES = 20  # Held-out ones. The tail of fewer cannot be estimated.
_MISS_RATE = 1e-3  # The share of the failing actions that may be taken for clear.
_TAIL = 0.3  # The share of the held-out failures, the safest-looking, to which the tail is fitted.
_TRAINING_STEPS = 1000  # With more, it grows sure of states that it has never seen.
_ENOUGH_FRESH = 8000  # Rows.
# Shares of the way along a rescue at which states are kept. The early ones are most like an agent's.
_SAMPLED = np.linspace(0, 1, 8, endpoint=False) ** 1.5


class Rollout(NamedTuple):
    """(n, state size) states of a rescue. The backup recovers from all of them, or from none.

    Attributes:
        real: Whether the plant itself went through them.
    """

    states: np.ndarray
    recovered: bool
    real: bool = False

    @classmethod
    def of(cls, path: np.ndarray, recovered: bool, *, real: bool = False) -> "Rollout":
        """Keep a few states of a path, its first among them."""
        return cls(path[(len(path) * _SAMPLED).astype(int)], recovered, real)


class Screen(NamedTuple):
    """A mapping with no squash, and the level on its first axis above which no rollout is needed."""

    mapping: NetworkMapping
    level: float

    def clears(self, system: System, state: np.ndarray) -> bool:
        """Tell whether the backup clearly recovers from a state. An unknown one is not clear."""
        if not is_finite(state):
            return False
        return bool(self.mapping(system, state[None])[0, 0] > self.level)


def clear_level(failures: np.ndarray) -> float:
    """Return the level that few failures will pass, from an exponential tail on held-out ones."""
    edge = np.quantile(failures, 1 - _TAIL)
    length = np.median(failures[failures >= edge] - edge) / math.log(2)  # A freak does not move it.
    return float(edge + length * math.log(_TAIL / _MISS_RATE) * (1 + _FEWEST_FAILURES / len(failures)))


@dataclasses.dataclass(frozen=True, eq=False)
class Labels:
    """What the rollouts on one twin, with one backup, have found.

    Attributes:
        rows: Features, then whether the backup recovered, then whether the row is held out.
        batches, fresh: The episodes, or pieces of them, that they came in; and the rows since training.
    """

    rows: np.ndarray
    batches: int = 0
    fresh: int = 0
    screen: Screen | None = None

    def plus(self, system: System, rollouts: Sequence[Rollout]) -> "Labels":
        """Add a batch. Every third is held out, with only the states that a screen is asked about."""
        held_out = self.batches % 3 == 2
        parts = [each.states[: 1 if held_out else None] for each in rollouts]
        marks = np.repeat([(each.recovered, held_out) for each in rollouts], [*map(len, parts)], axis=0)
        states = np.concatenate(parts)
        finite = np.isfinite(states).all(axis=1)
        new = np.column_stack([system.features_of(states[finite]), marks[finite]])
        new = new[np.isfinite(new).all(axis=1)].astype(np.float32)
        rows = np.concatenate([self.rows.reshape(-1, new.shape[1]), new])
        if any(each.real and not each.recovered for each in rollouts):
            # Rollouts that it spares teach it nothing, so it must stand aside to learn what it missed.
            return Labels(rows, self.batches + 1)
        return Labels(rows, self.batches + 1, self.fresh + len(new), self.screen)

    def learned(self, mapping: NetworkMapping, seed: int) -> "Labels":
        """Return the labels with a new screen, if enough are fresh and enough are failures."""
        if self.fresh < min(len(self.rows) / 4, _ENOUGH_FRESH) or not len(self.rows):
            return self
        kinds = [np.flatnonzero(self.rows[:, -2] == kind)[-most:] for kind, most in enumerate(_KEPT)]
        rows = self.rows[np.sort(np.concatenate(kinds))]
        features, safe, held_out = rows[:, :-2].astype(np.float64), rows[:, -2], rows[:, -1] > 0
        low, high = mapping.scaling[:2]
        known = ((features >= low) & (features <= high)).all(axis=1)
        tests, taught = known & held_out & (safe == 0), known & ~held_out
        if tests.sum() < _FEWEST_FAILURES or not taught.any():
            return dataclasses.replace(self, rows=rows)
        rng = np.random.default_rng((seed, self.batches))
        layers = tuned(mapping, features[taught], safe[taught], _TRAINING_STEPS, rng).layers
        scale = NetworkMapping(layers, mapping.scaling, 0.0)
        failures = scale.project(features[tests])[:, 0]
        # The failures that it cleared are not among these, so by these the level would only sink.
        level = max(clear_level(failures), -math.log(_MISS_RATE) / LOG_ODDS_SCALE)
        return Labels(rows, self.batches, 0, Screen(scale, level))
