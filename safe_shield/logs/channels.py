"""One logged quantity at its own rate, and its values at the ticks of the control period."""

from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from safe_shield.logs.clock import Rhythm, nearest
from safe_shield.twin.model import difference

ON_TIME = 0.25  # Of a period. A channel with one sample in each is taken as it is, if no further off.


class Channel(NamedTuple):
    """The (samples, columns) values of one column, or of a quaternion's four, and their times."""

    rhythm: Rhythm
    values: np.ndarray

    @property
    def changes(self) -> np.ndarray:
        """The samples that differ from the one before."""
        return np.flatnonzero(np.diff(self.values, axis=0).any(axis=1)) + 1

    def without_repeats(self, period: float) -> "Channel":
        """Keep a slow sensor's new readings only, if the logger has repeated each until the next."""
        fresh = self.changes
        lengths = np.diff(fresh)
        if len(lengths) < 16:
            return self
        # A state that merely rests now and then does not do so by the clock.
        usual, sums = np.median(lengths), sliding_window_view(lengths, 8).sum(axis=1)
        steady = np.median(sums) >= 10 and np.mean(np.abs(sums - np.median(sums)) <= 1) > 0.8
        if not (steady or (usual > 1 and np.mean(lengths == usual) > 0.7)):
            return self
        lengths = np.diff([0, *fresh, len(self.values)])
        age = np.arange(len(self.values)) - np.repeat([0, *fresh], lengths)
        left = np.repeat(lengths, lengths) - age
        kept = (age == 0) | ((age % round(usual) == 0) & (left >= usual) & (age + left > usual + 1))
        return Channel(Rhythm.of(self.rhythm.times[kept], period), self.values[kept])

    def states_at(self, ticks: np.ndarray, period: float) -> tuple[np.ndarray, np.ndarray]:
        """Return the values at the ticks, NaN where they are unknown, and which were interpolated."""
        (times, spacing, gaps), values = self
        closest, reach = nearest(times, ticks), period * (ON_TIME if self.rhythm.keeps(period) else 0.01)
        between = np.abs(times[closest] - ticks) > reach
        left = (np.searchsorted(times, ticks) - 1).clip(0, len(times) - 2)
        share = ((ticks - times[left]) / (times[left + 1] - times[left])).clip(0, 1)[:, None]
        result = np.where(between[:, None], self._blend(left, share), values[closest])
        bridged = self.rhythm._replace(gaps=gaps & (np.diff(times) > 2.5 * spacing))  # One lost sample.
        result[~bridged.covers(ticks, ON_TIME * period, ON_TIME * period)] = np.nan
        return result, between

    def _blend(self, left: np.ndarray, share: np.ndarray) -> np.ndarray:
        a, b = self.values[left], self.values[left + 1]
        if self.values.shape[1] == 4:
            blend = a + share * (np.where((a * b).sum(axis=1, keepdims=True) < 0, -b, b) - a)
            return blend / np.maximum(np.linalg.norm(blend, axis=1, keepdims=True), 1e-12)
        if np.isin(self.values, np.arange(-9, 10)).all():  # A flag or a mode has nothing in between.
            return a
        for low in (
            -np.pi,
            0.0,
        ):  # The ranges in which an angle wraps. Readings may be a little outside.
            if (np.abs(self.values - low - np.pi) < 1.03 * np.pi).all():
                gap = difference(b - low - np.pi, a - low - np.pi)
                wrapped = (a + share * gap - low) % (2 * np.pi) + low
                return np.where(np.abs(gap - (b - a)) > np.pi, wrapped, a + share * (b - a))
        return a + share * (b - a)

    def actions_in(self, ticks: np.ndarray, period: float, discrete: bool) -> tuple[np.ndarray, bool]:
        """Return the action from each tick to the next, NaN if unknown, and whether they are means."""
        (times, spacing, _), values = self
        changes = times[self.changes]
        late = _phase((changes - ticks[nearest(ticks, changes)]) / period)
        on_ticks = not len(changes) or (late is not None and abs(late) < 0.4)
        middles = (ticks[1:] + ticks[:-1]) / 2
        if on_ticks and late:
            middles += late * period
        averaged = not (discrete or on_ticks or self.rhythm.keeps(period))
        if averaged:
            edges = np.append(times, times[-1] + max(spacing, period))
            totals = np.append(0, np.cumsum(values[:, 0] * np.diff(edges)))
            result = (np.diff(np.interp(ticks, edges, totals)) / np.diff(ticks))[:, None]
        else:
            result = values[(np.searchsorted(times, middles, "right") - 1).clip(0)]
        result[~self.rhythm.covers(middles, 0, max(spacing, period))] = np.nan
        return result, averaged


def _phase(turns: np.ndarray) -> float | None:
    """Return the part of a period, from -0.5 to 0.5, around which times gather, if they do."""
    mean = np.exp(2j * np.pi * turns).sum() / max(len(turns), 1)
    return float(np.angle(mean) / (2 * np.pi)) if abs(mean) > 0.3 else None


def control_ticks(actions: list[Channel], sensed: np.ndarray, period: float) -> np.ndarray:
    """Return the times at which steps begin and end: when the actions were given, if that shows.

    Args:
        sensed: The times at which a state was read.
    """
    rhythms = [each.rhythm for each in actions]
    if timely := [each for each in rhythms if each.keeps(period)]:
        runs = max(timely, key=lambda each: len(each.times)).runs()
        # The last action of a run ends at the next reading, if there is one about a period later.
        due = np.array([run[-1] + period for run in runs])
        read = sensed[nearest(sensed, due)]
        return np.unique(np.concatenate([*runs, np.where(np.abs(read - due) < 0.7 * period, read, due)]))
    rhythm, ticks = min(rhythms, key=lambda each: each.spacing), []
    changes = np.sort(np.concatenate([each.rhythm.times[each.changes] for each in actions]))
    for run in rhythm.runs():
        seen = changes[
            np.searchsorted(changes, run[0], "right") : np.searchsorted(changes, run[-1], "right")
        ]
        turns = (seen - run[0]) / period
        if (phase := _phase(turns)) is not None:  # A logger sees a change late, so go by the earliest.
            first = run[0] + period * (phase + np.quantile((turns - phase + 0.5) % 1 - 0.5, 0.05))
        else:
            first = sensed[nearest(sensed, run[:1])[0]]
        lowest, highest = (np.array([run[0], run[-1] + rhythm.spacing]) - first) / period
        ticks.append(
            first + period * np.arange(np.ceil(lowest - ON_TIME), np.floor(highest + ON_TIME) + 1)
        )
    return np.unique(np.concatenate(ticks))
