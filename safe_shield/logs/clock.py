"""Putting rows in the order of their times, and finding where a clock restarts or a channel pauses."""

from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from safe_shield.logs.summary import LogSummary

_FEW = 5  # Rows, or periods. A logger's queue can mix up so many.


def sessions(
    times: np.ndarray, values: np.ndarray, period: float, summary: LogSummary
) -> list[np.ndarray]:
    """Return the rows of each run of the clock, sorted by time, of (n,) times and (n, columns) values.

    A clock that goes back has restarted if it then shows the same times again, with other values.
    """
    cuts = np.flatnonzero(np.diff(times) < -_FEW * period) + 1
    if len(cuts) > len(times) / (2 * _FEW):  # The rows are in no order at all.
        cuts = cuts[:0]
    found, *runs = ([each] for each in np.split(np.arange(len(times)), cuts))
    for (run,) in runs:
        if _clashes(times, values, found[-1], run):
            found.append(run)
        else:
            found[-1] = np.append(found[-1], run)
    summary.restarts = len(found) - 1
    summary.reordered = sum(int((np.diff(times[rows]) < 0).sum()) for rows in found)
    return [rows[np.argsort(times[rows], kind="stable")] for rows in found]


def _clashes(times: np.ndarray, values: np.ndarray, earlier: np.ndarray, later: np.ndarray) -> bool:
    for cells in values.T:
        old, new = (rows[~np.isnan(cells[rows])] for rows in (earlier, later))
        old = old[np.unique(times[old], return_index=True)[1]]
        if len(old) > 1:
            beside = old[nearest(times[old], times[new])]
            close = np.abs(times[beside] - times[new]) <= 0.6 * np.median(np.diff(times[old]))
            if (close & (cells[beside] != cells[new])).sum() > _FEW:
                return True
    return False


def nearest(times: np.ndarray, moments: np.ndarray) -> np.ndarray:
    """Return the index of the sorted time that is nearest to each moment."""
    return np.searchsorted((times[1:] + times[:-1]) / 2, moments)


class Rhythm(NamedTuple):
    """When a channel was sampled.

    Attributes:
        times: At least two, rising.
        spacing: The mean time between them, gaps aside.
        gaps: For each but the last, whether more than a period passes without a sample that was due.
    """

    times: np.ndarray
    spacing: float
    gaps: np.ndarray

    @classmethod
    def of(cls, times: np.ndarray, period: float) -> "Rhythm":
        """Tell gaps from jitter: after a gap the samples stay late."""
        waits = np.diff(times)
        usual = float(np.median(waits))
        lateness = np.pad(times - usual * np.arange(len(times)), _FEW - 1, mode="edge")
        levels = np.median(sliding_window_view(lateness, _FEW), axis=1)
        stays_late = levels[_FEW:] - levels[:-_FEW] > usual / 2
        longest = max(usual, period)
        gaps = (waits > 2.5 * longest) | ((waits > 1.5 * longest) & stays_late)
        return cls(times, float(waits[~gaps].mean()), gaps)

    def keeps(self, period: float) -> bool:
        """Tell whether there is one sample in each period."""
        return abs(self.spacing / period - 1) < 0.02

    def runs(self) -> list[np.ndarray]:
        """Return the times from each gap to the next."""
        return np.split(self.times, np.flatnonzero(self.gaps) + 1)

    def covers(self, moments: np.ndarray, early: float, late: float) -> np.ndarray:
        """Tell whether each moment lies in a run, or at most so many seconds before or after one."""
        firsts, lasts = self.times[np.append(True, self.gaps)], self.times[np.append(self.gaps, True)]
        run = np.searchsorted(firsts - early, moments, "right") - 1
        return (run >= 0) & (moments <= lasts[run] + late)
