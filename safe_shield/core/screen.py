"""The map's scale of safety, trained further on the look-ahead's own rollouts, so that fewer are needed.

It only spares rollouts. The cells and p_t stay as they were calibrated.
"""

import dataclasses
import math
from typing import NamedTuple

import numpy as np

from safe_shield.core.mapping import NetworkMapping
from safe_shield.core.tuning import tuned
from safe_shield.errors import is_finite
from safe_shield.system import System

_KEPT = (2000, 20_000)  # Failed rollouts, and others: the latest.
_FEWEST_FAILURES = 20  # Held-out ones. The tail of fewer cannot be estimated.
_MISS_RATE = 1e-3  # The share of the failing actions that may be taken for clear.
_TAIL = 0.3  # The share of the held-out failures, the safest-looking, to which the tail is fitted.
_TRAINING_STEPS = 1200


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
    length = np.mean(failures[failures >= edge] - edge)
    return float(max(failures.max(), edge + length * math.log(_TAIL / _MISS_RATE)))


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

    def plus(self, system: System, rollouts: np.ndarray) -> "Labels":
        """Add (n, state size + 1) states, each followed by its label. Every third batch is held out."""
        held_out = np.full(len(rollouts), self.batches % 3 == 2)
        new = np.column_stack([system.features_of(rollouts[:, :-1]), rollouts[:, -1], held_out])
        new = new[np.isfinite(new).all(axis=1)].astype(np.float32)
        rows = np.concatenate([self.rows.reshape(-1, new.shape[1]), new])
        return Labels(rows, self.batches + 1, self.fresh + len(new), self.screen)

    def learned(self, mapping: NetworkMapping, seed: int) -> "Labels":
        """Return the labels with a new screen, if a quarter are fresh and enough are failures."""
        if self.fresh < len(self.rows) / 4 or not len(self.rows):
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
        return Labels(
            rows, self.batches, 0, Screen(scale, clear_level(scale.project(features[tests])[:, 0]))
        )
