"""Exact intervals for counts, and an interval for a ratio of sums."""

import numpy as np
from scipy.special import betaincinv

CONFIDENCE = 0.95


def upper_bound(events: int, trials: int, confidence: float = CONFIDENCE) -> float:
    """Return the one-sided Clopper-Pearson upper bound on a rate."""
    return 1.0 if events >= trials else float(betaincinv(events + 1, trials - events, confidence))


def rate_interval(events: int, trials: int) -> tuple[float, float]:
    """Return the two-sided 95% Clopper-Pearson interval of a rate."""
    side = (1 + CONFIDENCE) / 2
    return 1 - upper_bound(trials - events, trials, side), upper_bound(events, trials, side)


def allowed_events(rate: float, trials: int) -> int:
    """Return the most events whose upper bound is within `rate`, or -1 if not even none is."""
    events = -1
    while upper_bound(events + 1, trials) <= rate:
        events += 1
    return events


def trials_needed(rate: float) -> int:
    """Return the fewest trials in which no event at all bounds the rate by `rate`."""
    return int(np.ceil(np.log(1 - CONFIDENCE) / np.log1p(-rate)))


def ratio_interval(parts: np.ndarray, wholes: np.ndarray) -> tuple[float, float]:
    """Return the 95% interval of Σ parts / Σ wholes over independent episodes (delta method)."""
    total = max(float(wholes.sum()), 1.0)
    ratio = float(parts.sum()) / total
    radius = 1.96 * float(np.linalg.norm(parts - ratio * wholes)) / total
    return ratio - radius, ratio + radius
