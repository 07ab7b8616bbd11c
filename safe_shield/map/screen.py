"""The screen: the map's scale of safety, trained further on rollouts, so that clear cases need none.

It only spares the simulator's steps. The cells and p_t stay as they were calibrated.
"""

import dataclasses
import math
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from safe_shield.errors import is_finite
from safe_shield.map.kernels import first_axis
from safe_shield.map.mapping import LOG_ODDS_SCALE, NetworkMapping
from safe_shield.map.tuning import tuned
from safe_shield.system import System

# Where along a rescue its states are learned from: more of a failed one, since those are rare.
_SAMPLED = [np.linspace(0, 1, count, endpoint=False) ** 1.5 for count in (32, 8)]
_KEPT = (20_000, 45_000)  # Rows of each kind: the latest.
_USUAL_WIDTH = 32  # Of wider rows, fewer are kept.
_PEAKS = (12, 400)  # The fewest failures on which a level can rest, and the most that it does.
# The share of those, the safest looking, from which it is extrapolated, and the fewest.
_TAIL = (0.1, 3)
# A clear state has such odds, by the network's own account.
_LEAST_LEVEL = math.log(50) / LOG_ODDS_SCALE
_PATIENT_LEVEL = math.log(200) / LOG_ODDS_SCALE
_UNKNOWN = -3.0  # How a state looks that has no place on the scale, and the worst that any does.
_WEIGHT = 0.2  # Of the latest state in a running mean.
_TRAINING_STEPS = (1000, 4000)  # With more, it grows sure of states that it has never seen.
# It is trained again once rollouts have taken so many steps, and this share of all their steps so far.
_RETRAINING = (20_000, 0.25)


class Rollout(NamedTuple):
    """(n, state size) states of a rescue, which all get its outcome as their label.

    Attributes:
        cost: In steps of an env.
        real: Whether it was a miss, which the plant itself paid for.
    """

    states: np.ndarray
    recovered: bool
    cost: float = 0.0
    real: bool = False

    def telling(self, limit: int) -> "Rollout":
        """Return it without the second half, if it only ran out of time at `limit` steps.

        A rescue that began there would have time enough, and no screen is asked so late.
        """
        timed_out = not self.recovered and len(self.states) > limit
        return self._replace(states=self.states[: limit // 2 + 1]) if timed_out else self

    def sample(self) -> np.ndarray:
        """Return a few of its states: the first, and more of the early ones than of the late."""
        shares = _SAMPLED[self.recovered]
        if len(self.states) == len(shares):
            return self.states
        return self.states[(len(self.states) * shares).astype(int)]

    def thinned(self) -> "Rollout":
        """Return it with only the states that count. Of a failure all do, since any could look clear."""
        return Rollout(self.sample(), True, self.cost) if self.recovered else self


class Screen(NamedTuple):
    """A mapping with no squash, and the level on its first axis above which a state is clear.

    Attributes:
        patience: Steps of a rescue after which fixed odds take the level's place.
        earlier: The network that the last training replaced.
    """

    mapping: NetworkMapping
    level: float
    patience: float = math.inf
    earlier: NetworkMapping | None = None

    def looks(self, system: System, state: np.ndarray) -> float:
        """Return how safe a state looks, on the first axis."""
        if not is_finite(state):
            return _UNKNOWN
        seen = state if system.features is None else np.asarray(system.features(state), np.float64, "C")
        return max(first_axis(seen, self.mapping.packed), _UNKNOWN)

    def clears(self, system: System, state: np.ndarray) -> bool:
        """Tell whether the backup clearly recovers from a state. An unknown one is not clear."""
        return self.looks(system, state) > self.level

    def is_seconded(self, system: System, state: np.ndarray) -> bool:
        """Tell whether the earlier network finds a state clear too. Only a screen with a patience asks.

        Its short rescues show it few failures, so each training leaves blind spots, but seldom the same.
        """
        if self.earlier is None or self.patience == math.inf:
            return True
        return Screen(self.earlier, _LEAST_LEVEL).clears(system, state)


class Watch:
    """Follows one rescue, state by state, and tells when the rest of it is beyond doubt.

    It goes by a running mean, since a rescue that fails may look clear for a step or two.

    Args:
        after: Steps within which it ends none.

    Attributes:
        peak: The highest that the mean has been.
    """

    def __init__(self, screen: Screen, system: System, after: int = 0) -> None:
        self._after = after
        self._screen, self._system, self._steps, self._mean, self.peak = screen, system, 0, 0.0, _UNKNOWN

    def __call__(self, state: np.ndarray) -> bool:
        self._steps += 1
        if 2 * self._steps > self._system.recovery_limit:  # From here on it may yet time out.
            return False
        looks = self._screen.looks(self._system, state)
        self._mean += (looks - self._mean) * (_WEIGHT if self._steps > 1 else 1.0)
        self.peak = max(self.peak, self._mean)
        level = self._screen.level if self._steps < self._screen.patience else _PATIENT_LEVEL
        is_clear = self._steps > self._after and self._mean > level
        return is_clear and self._screen.is_seconded(self._system, state)


def rows_of(system: System, states: np.ndarray, safe: np.ndarray) -> np.ndarray:
    """Return the features of those states that have any, each row followed by its label."""
    finite = np.isfinite(states).all(axis=1)
    rows = np.column_stack([system.features_of(states[finite]), safe[finite]]).astype(np.float32)
    return rows[np.isfinite(rows).all(axis=1)]


def rows_along(system: System, rollouts: Sequence[Rollout]) -> np.ndarray:
    """Return `rows_of` a few states of each rollout."""
    parts = [each.telling(system.recovery_limit).sample() for each in rollouts]
    safe = np.repeat([each.recovered for each in rollouts], [*map(len, parts)])
    return rows_of(system, np.concatenate(parts), safe)


def some_rows(rows: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """Return up to `count` of the rows, and fewer if they are wide."""
    return rng.permutation(rows)[: _afforded(count, rows)]


def _afforded(count: int, rows: np.ndarray) -> int:
    return count * _USUAL_WIDTH // max(rows.shape[1], _USUAL_WIDTH)


def _unfamiliar(features: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Return blurred copies of some rows, less those that lie as near to the others as real ones do."""
    spread = np.maximum(features.std(axis=0), 1e-9)
    scaled = rng.permutation(features)[:15_000] / spread
    some, others = np.array_split(scaled[:3000], 2)
    tree, blurred = KDTree(some), scaled + rng.standard_normal(scaled.shape)
    near = np.quantile(tree.query(others)[0], 0.9)
    return spread * blurred[np.isinf(tree.query(blurred, distance_upper_bound=near)[0])]


@dataclasses.dataclass(frozen=True, eq=False)
class Labels:
    """What rollouts have found, from the fit on, and what a network has made of that.

    Attributes:
        parts: Of the `rows`.
        peaks: For each recent failure on the present twin: the `Watch.peak` under
            the network of the time, which had not seen it.
        spent, trained_at: What the rollouts have cost, now and at the last training.
        earlier: The network from before that training.
    """

    parts: tuple[np.ndarray, ...] = ()
    peaks: np.ndarray = dataclasses.field(default_factory=lambda: np.empty(0))
    network: NetworkMapping | None = None
    spent: float = 0.0
    trained_at: float = 0.0
    earlier: NetworkMapping | None = None

    def screen(self, certainty: float) -> Screen | None:
        """Return the screen that should stop this share of the failures, if enough have been seen."""
        if self.network is None or len(self.peaks) < _PEAKS[0] or certainty == 1:
            return None
        # Far fewer failures have been seen than it must stop, so their tail is taken as exponential.
        base, *tail = np.sort(self.peaks)[-max(int(_TAIL[0] * len(self.peaks)), _TAIL[1]) - 1 :]
        width = (np.mean(tail) - base) * (1 + 1 / math.sqrt(len(tail)))  # With its standard error.
        level = base + width * math.log(len(tail) / len(self.peaks) / (1 - certainty))
        return Screen(self.network, float(max(level, _LEAST_LEVEL)), earlier=self.earlier)

    @cached_property
    def rows(self) -> np.ndarray:
        """The latest of each kind, as `rows_of` returns them."""
        if not self.parts:
            return np.empty(0, np.float32)
        rows = np.concatenate(self.parts)
        kinds = [np.flatnonzero(rows[:, -1] == kind) for kind in (0, 1)]
        kept = [each[-_afforded(most, rows) :] for each, most in zip(kinds, _KEPT, strict=True)]
        return rows[np.sort(np.concatenate(kept))]

    def taught(self, new: np.ndarray) -> "Labels":
        """Add rows. Now and then the parts are joined, and their oldest rows let go."""
        parts = (self.rows,) if len(self.parts) > 100 else self.parts
        return dataclasses.replace(self, parts=(*parts, new)) if len(new) else self

    def plus(self, system: System, rollouts: Sequence[Rollout]) -> "Labels":
        """Test the network on the failures among some rollouts, and then add the rows of all."""
        peaks = list[float]()
        for each in rollouts:
            if self.network is not None and len(each.states) > 1 and not each.recovered:
                watch = Watch(Screen(self.network, math.inf), system)
                for state in each.states[:-1]:  # No screen is asked about the crash itself.
                    watch(state)
                peaks.append(max(watch.peak, -_LEAST_LEVEL))
        return dataclasses.replace(
            self.taught(rows_along(system, rollouts)),
            peaks=np.append(self.peaks, peaks)[-_PEAKS[1] :],
            spent=self.spent + sum(each.cost for each in rollouts),
        )

    @property
    def is_stale(self) -> bool:
        """Whether a training is due. It is so seldom that it takes a small share of the time."""
        fewest, share = _RETRAINING
        return self.network is None or self.spent - self.trained_at > max(fewest, share * self.spent)

    def trained(self, mapping: NetworkMapping, seed: int) -> "Labels":
        """Return the labels with a network that begins as `mapping`, and has learned from them."""
        if not self.parts:
            return self
        features, safe = self.rows[:, :-1].astype(np.float64), self.rows[:, -1]
        low, high = mapping.scaling[:2]
        if (known := ((features >= low) & (features <= high)).all(axis=1)).sum() < 2:
            return self
        rng = np.random.default_rng((seed, int(self.spent)))
        # A network is surest where it has seen least, unless it is taught even odds there.
        doubts = _unfamiliar(features[known], rng)
        odds = np.append(safe[known], np.full(len(doubts), 0.5))
        inputs = np.vstack([features[known], doubts])
        steps = int(np.clip((self.spent - self.trained_at) / 20, *_TRAINING_STEPS))
        layers = tuned(mapping, inputs, odds, steps, rng, anchored=False).layers
        network = NetworkMapping(layers, mapping.scaling, 0.0)
        return dataclasses.replace(self, network=network, trained_at=self.spent, earlier=self.network)

    def untested(self) -> "Labels":
        """Return the labels for another plant. They still teach, but its own failures set the level."""
        return Labels(self.parts, network=self.network, earlier=self.earlier)

    def for_another_backup(self) -> "Labels":
        """Keep only the failures, which can at worst make a screen doubt too much."""
        return Labels().taught(self.rows[self.rows[:, -1] == 0]) if self.parts else Labels()
