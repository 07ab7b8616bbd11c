"""Choosing the margin and p_t from labelled episodes and the Γ_d of their states."""

import bisect
from collections.abc import Mapping

import numpy as np

from safe_shield.settings import USUAL_CRASH_RATE, ThresholdSettings
from safe_shield.simulation.episodes import Episodes
from safe_shield.simulation.rollout import NEVER

_EDGE_RATE, _USUAL_TAIL = (
    0.02,
    0.1,
)  # A crash rate, and the freedom that it usually takes to get well below it.
_HEADROOM = 0.025
_PRICE_OF_A_STEP = 0.008  # In freedom. A longer margin must win by more than noise.
_FEWEST_CRASHES = 3  # A choice that allowed fewer would be made by luck.


def loosest_threshold(episodes: Episodes, safety: np.ndarray, allowed: int, late: int = 0) -> float:
    """Return the lowest p_t at which at most `allowed` episodes are handed over too late.

    An episode is stopped in time exactly when p_t reaches its lowest Γ_d before the loss, so the
    answer is an order statistic of those values.

    Args:
        late: 1 for a rule that sees each state a step before the plant is in it.
    """
    lowest = np.minimum.reduceat(np.where(episodes.steps_left > -late, safety, 1.0), episodes.starts)
    needed = np.sort(lowest[episodes.lost_at != NEVER])[::-1]
    # With few losses any p_t passes. Then still stop half of them, rather than open every cell.
    return float(needed[min(allowed, len(needed) // 2)]) if len(needed) else float(safety.min() / 2)


def freedom(episodes: Episodes, closed: np.ndarray, late: int = 0) -> float:
    """Return the share of safe steps granted by a shield that closes the (total,) masked states.

    Args:
        late: 1 for a rule that sees each state a step early, and vetoes the step to a closed one.
    """
    granted, possible = episodes.freedom_steps(np.maximum(episodes.handovers(closed) - late, 0))
    return float(granted.sum() / max(possible.sum(), 1))


def late_handovers(episodes: Episodes, closed: np.ndarray) -> int:
    """Count the episodes that such a shield stops too late."""
    return int(((episodes.handovers(closed) >= episodes.lost_at) & (episodes.lost_at != NEVER)).sum())


def with_reserve(episodes: Episodes, safety: np.ndarray, threshold: float, reserve: float) -> float:
    """Raise `threshold` until hand-overs come earlier by the share `reserve` of an episode.

    A plant that differs is lost that much sooner. One step of it is not charged, because the
    threshold already allows for a whole step of the worst action: half a step, if no variants were
    simulated to bear that out.
    """
    _, possible = episodes.freedom_steps(episodes.lengths)
    cost = reserve - (1.0 if episodes.plants.any() else 0.5) / max(possible.mean(), 1)
    # A threshold that a few freak episodes have pushed far from the edge has paid some of that already.
    edge = loosest_threshold(episodes, safety, int(_EDGE_RATE * len(episodes)))
    paid = freedom(episodes, safety <= edge) - freedom(episodes, safety <= threshold) - _USUAL_TAIL
    return giving_up(episodes, safety, threshold, cost - max(paid, 0.0))


def giving_up(episodes: Episodes, safety: np.ndarray, threshold: float, cost: float) -> float:
    """Return the highest p_t that grants at most `cost` less freedom than `threshold` does."""
    granted = freedom(episodes, safety <= threshold)
    floor = max(granted - cost, granted / 2)
    levels = np.unique(safety[safety > threshold]) if floor < granted else np.empty(0)
    kept = bisect.bisect_left(levels, True, key=lambda p: freedom(episodes, safety <= p) < floor)
    return float(levels[kept - 1]) if kept else threshold


def calibrated(
    episodes: Episodes,
    safety: np.ndarray,
    allowed: int,
    *,
    late: int = 0,
    reserve: float | None = None,
    cost: float = 0.0,
    among: np.ndarray | None = None,
) -> float:
    """Choose p_t: the loosest that stops all but `allowed` episodes in time, and then a higher one.

    A fit, its choice of a margin, a revision and an expansion differ only in what they pay.

    Args:
        late: As for `loosest_threshold`.
        reserve: As for `with_reserve`, where the real plant is not known.
        cost: The freedom that is given up besides, for what these episodes are too few to show.
        among: (n,) episodes that must not give up more than that either.
    """
    threshold = loosest_threshold(episodes, safety, allowed, late)
    if reserve is not None:
        threshold = with_reserve(episodes, safety, threshold, reserve)
    groups = [(episodes, safety)]
    if among is not None:
        groups.append((episodes.only(among), safety[np.repeat(among, episodes.lengths)]))
    return min(giving_up(*group, threshold, cost) for group in groups) if cost else threshold


def strictest_threshold(table: np.ndarray) -> float:
    """Return the highest p_t that leaves a cell open."""
    return float(table[table < table.max()].max(initial=0.0))


def tightened(threshold: float, resting: np.ndarray, share: float = 0.8) -> float:
    """Raise a p_t `share` of the way to the Γ_d of the states in which a plant starts or rests.

    A map that closed those would never give control back, nor get the steps that could correct it.
    """
    ceiling = float(np.quantile(resting, 0.25)) - 1e-6
    return min(threshold + share * (ceiling - threshold), ceiling)


def merit(
    episodes: Episodes,
    safety: np.ndarray,
    margin: int,
    settings: ThresholdSettings,
    task: np.ndarray | None = None,
) -> float:
    """Rate a map by the freedom that it leaves. One whose threshold has no headroom rates below 0.

    Too short a margin leaves the cells at the edge with next to no unsafe labels. They then cannot
    be told from the safest ones, by the threshold or by feedback.

    Args:
        task: The lowest Γ_d so far, at each step of an agent's runs. The share left open counts too.
    """
    allowed = max(_FEWEST_CRASHES, int((settings.max_crash_rate or USUAL_CRASH_RATE) * len(episodes)))
    threshold = calibrated(episodes, safety, allowed, reserve=settings.reserve)
    granted = freedom(episodes, safety <= threshold)
    granted += 0.0 if task is None else float(np.mean(task > threshold))
    if safety.max() - threshold < _HEADROOM:
        return granted + _PRICE_OF_A_STEP * margin - 10
    return granted - _PRICE_OF_A_STEP * margin


def choose_margin(
    episodes: Episodes, safeties: Mapping[int, np.ndarray], settings: ThresholdSettings
) -> int:
    """Return the margin of the map with the most `merit`."""
    return max(safeties, key=lambda margin: merit(episodes, safeties[margin], margin, settings))
