"""The map's scale of safety, trained further on the look-ahead's own rollouts, to cut those short.

It only spares the simulator's steps. The cells and p_t stay as they were calibrated.
"""

import dataclasses
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from safe_shield.errors import is_finite
from safe_shield.map.mapping import LOG_ODDS_SCALE, NetworkMapping
from safe_shield.map.tuning import tuned
from safe_shield.system import System

_KEPT = (20_000, 45_000)  # States of failed rollouts, and of others: the latest.
_FEWEST_FAILURES = 12  # Held-out ones, which set the level.
# A clear state has at least these odds of a recovery, by the screen's own account, and looks safer than
# all but this share of the held-out failures. A rescue that fails late can pass for 50 to 1 at first.
_ODDS, _PASSING = 100, 0.1
# States in a row that must be clear. The screen errs most on the agent's own states, which are ever new,
# and a few steps of the backup's bring a failure to light.
CLEAR_STEPS = 8
_TRAINING_STEPS = 1500  # With more, it grows sure of states that it has never seen.
_ENOUGH_FRESH = 5000  # Rows.
_SAMPLED = (32, 8)  # States kept of a failed rescue, since those are rare, and of another.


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
        """Keep a few states of a path: its first, and more of the early ones than of the late."""
        shares = np.linspace(0, 1, _SAMPLED[recovered], endpoint=False) ** 1.5
        return cls(path[(len(path) * shares).astype(int)], recovered, real)


class Screen(NamedTuple):
    """A mapping with no squash, and the level on its first axis above which a state is clear."""

    mapping: NetworkMapping
    level: float

    def clears(self, system: System, state: np.ndarray) -> bool:
        """Tell whether the backup clearly recovers from a state. An unknown one is not clear."""
        if not is_finite(state):
            return False
        return bool(self.mapping(system, state[None])[0, 0] > self.level)


class Streak:
    """Follows one rollout, state by state, and tells when the rest of it is beyond doubt."""

    def __init__(self, screen: Screen, system: System) -> None:
        self._screen, self._system, self._steps, self._clear = screen, system, 0, 0

    def __call__(self, state: np.ndarray) -> bool:
        self._steps += 1
        in_time = 2 * self._steps <= self._system.recovery_limit  # A later one may yet time out.
        self._clear = self._clear + 1 if in_time and self._screen.clears(self._system, state) else 0
        return self.complete

    @property
    def complete(self) -> bool:
        return self._clear >= CLEAR_STEPS


def _unfamiliar(features: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Return blurred copies of the rows, less those that lie as near to the others as real ones do."""
    spread = np.maximum(features.std(axis=0), 1e-9)
    some, others = np.array_split(rng.permutation(features)[:3000] / spread, 2)
    tree, blurred = KDTree(some), features / spread + rng.standard_normal(features.shape)
    near = np.quantile(tree.query(others)[0], 0.9)
    return spread * blurred[np.isinf(tree.query(blurred, distance_upper_bound=near)[0])]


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
        """Add a batch. Every fifth is held out, with only its first states, the hardest to judge."""
        held_out = self.batches % 5 == 4
        parts = [each.states[: 1 if held_out else None] for each in rollouts]
        marks = np.repeat([(each.recovered, held_out) for each in rollouts], [*map(len, parts)], axis=0)
        states = np.concatenate(parts)
        finite = np.isfinite(states).all(axis=1)
        new = np.column_stack([system.features_of(states[finite]), marks[finite]])
        new = new[np.isfinite(new).all(axis=1)].astype(np.float32)
        rows = np.concatenate([self.rows.reshape(-1, new.shape[1]), new])
        if any(each.real and not each.recovered for each in rollouts):
            # Rollouts that it ends teach it nothing, so it must stand aside to learn what it missed.
            return Labels(rows, self.batches + 1)
        return Labels(rows, self.batches + 1, self.fresh + len(new), self.screen)

    def for_another_backup(self) -> "Labels":
        """Keep only the failures, which can at worst make a screen doubt too much.

        An agent that has learned to stay safe supplies no new ones, and would never get a screen again.
        """
        return Labels(self.rows[self.rows[:, -2] == 0] if len(self.rows) else self.rows, self.batches)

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
        # A network is surest where it has seen least, unless it is taught even odds there.
        doubts = _unfamiliar(features[taught], rng)
        odds = np.append(safe[taught], np.full(len(doubts), 0.5))
        layers = tuned(mapping, np.vstack([features[taught], doubts]), odds, _TRAINING_STEPS, rng).layers
        scale = NetworkMapping(layers, mapping.scaling, 0.0)
        failures = scale.project(features[tests])[:, 0]
        # The failures that it cleared are not among these, so by these the level would only sink.
        level = max(float(np.quantile(failures, 1 - _PASSING)), math.log(_ODDS) / LOG_ODDS_SCALE)
        return Labels(rows, self.batches, 0, Screen(scale, level))
