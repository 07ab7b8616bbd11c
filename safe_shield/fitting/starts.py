"""Where exploring episodes start, so that a fit covers more than random actions reach at once."""

import numpy as np

from safe_shield.simulation.episodes import Episodes
from safe_shield.simulation.rollout import NEVER

_KEPT_PER_ROUND, _MOST_NUMBERS = 20_000, 2_000_000  # States, and the entries of all of them.
_COMFORT = 4  # A remembered state has more steps than this left before its episode is lost.
_SPREAD = 2.0  # How far starts may lie, as a multiple of the first round's range.


class StartPool:
    """Remembers safe states and crashes from earlier rounds, and makes new starts from them."""

    def __init__(self, rng: np.random.Generator) -> None:
        self._rng = rng
        self._safe: list[tuple[np.ndarray, np.ndarray]] = []
        self._endings: list[np.ndarray] = []

    def __bool__(self) -> bool:
        return bool(self._safe)

    def remember(self, episodes: Episodes, features: np.ndarray) -> None:
        """Take in one round's episodes and the features of their states."""
        steps_left = episodes.steps_left
        rows = np.flatnonzero(steps_left > _COMFORT)
        rows = rows if len(rows) else np.flatnonzero(steps_left > 0)
        if not len(rows):
            return
        if not self._safe:
            # Unchecked, the spread runs away along whatever is harmless, such as altitude.
            low, middle, high = np.percentile(features[steps_left > 0], [1, 50, 99], axis=0)
            self._centre, self._radius = middle, _SPREAD * np.maximum(high - middle, middle - low)
        rows = self._rng.choice(rows, min(_KEPT_PER_ROUND, _MOST_NUMBERS // episodes.states.shape[1]))
        rows = rows[(np.abs(features[rows] - self._centre) <= self._radius).all(axis=1)]
        if len(rows):
            self._safe.append((episodes.states[rows], features[rows]))
        last_rows = episodes.starts + episodes.lengths - 1
        endings = episodes.states[last_rows[episodes.lost_at != NEVER]]
        # A value that only last states have, such as a clock's limit, may mean that the env has ended.
        if len(others := np.delete(episodes.states, last_rows, axis=0)):
            self._endings.append(endings.clip(others.min(axis=0), others.max(axis=0)))

    def rare(self, count: int) -> np.ndarray:
        """Draw safe states so that each feature, in turn, is spread evenly over its range."""
        states, features = map(np.concatenate, zip(*self._safe, strict=True))
        weights = np.zeros(len(states))
        for values in features.T:
            bins = (12 * (values - values.min()) / (np.ptp(values) or 1)).astype(int)
            weights += 1 / (np.bincount(bins)[bins] + 20)
        return states[self._rng.choice(len(states), count, p=weights / weights.sum())]

    def crossed(self, count: int) -> np.ndarray:
        """Draw ordinary safe states, and give each a few entries of a state near a crash.

        Random actions lose control in a rush, but a trained agent can drift into the ground or a
        wall calmly. This finds such states without knowing what any entry means.
        """
        ordinary, endings = self._safe[0][0], np.concatenate([self._safe[0][0][:0], *self._endings])
        states = ordinary[self._rng.integers(len(ordinary), size=count)]
        if not len(endings):
            return states
        swapped = self._rng.random(states.shape) < min(0.5, 2.5 / states.shape[1])
        return np.where(swapped, endings[self._rng.integers(len(endings), size=count)], states)
