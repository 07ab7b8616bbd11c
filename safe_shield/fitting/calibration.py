"""Choosing the margin and the threshold on held-out episodes, and reporting how they did."""

import bisect
from collections.abc import Mapping

import numpy as np

from safe_shield.evaluation.statistics import allowed_events, trials_needed, upper_bound
from safe_shield.runtime.report import Report
from safe_shield.settings import USUAL_CRASH_RATE, ThresholdSettings
from safe_shield.simulation.episodes import NEVER, Episodes
from safe_shield.simulation.plants import Plants
from safe_shield.simulation.recovery import RECOVERED

_HEADROOM = 0.025
_PRICE_OF_A_STEP = 0.008  # In freedom. A longer margin must win by more than noise.
_FEWEST_CRASHES = 3  # A choice that allowed fewer would be made by luck.


def loosest_threshold(episodes: Episodes, safety: np.ndarray, allowed: int) -> float:
    """Return the lowest p_t at which at most `allowed` episodes are handed over too late.

    An episode is stopped in time exactly when p_t reaches its lowest Γ_d before the loss, so the
    answer is an order statistic of those values.
    """
    lowest = np.minimum.reduceat(np.where(episodes.steps_left > 0, safety, 1.0), episodes.starts)
    needed = np.sort(lowest[episodes.lost_at != NEVER])[::-1]
    # With few losses any p_t passes. Then still stop half of them, rather than open every cell.
    return float(needed[min(allowed, len(needed) // 2)]) if len(needed) else float(safety.min() / 2)


def freedom(episodes: Episodes, closed: np.ndarray) -> float:
    """Return the share of safe steps granted by a shield that closes the (total,) masked states."""
    granted, possible = episodes.freedom_steps(episodes.handovers(closed))
    return float(granted.sum() / max(possible.sum(), 1))


def with_reserve(episodes: Episodes, safety: np.ndarray, threshold: float, reserve: float) -> float:
    """Raise `threshold` until hand-overs come earlier by the share `reserve` of an episode.

    A plant that differs is lost that much sooner. One step of it is not charged, because the
    threshold already allows for a whole step of the worst action: half a step, if no variants were
    simulated to bear that out.
    """
    _, possible = episodes.freedom_steps(episodes.lengths)
    cost = reserve - (1.0 if episodes.plants.any() else 0.5) / max(possible.mean(), 1)
    granted = freedom(episodes, safety <= threshold)
    floor = max(granted - cost, granted / 2)
    levels = np.unique(safety[safety > threshold]) if floor < granted else np.empty(0)
    kept = bisect.bisect_left(levels, True, key=lambda p: freedom(episodes, safety <= p) < floor)
    return float(levels[kept - 1]) if kept else threshold


def choose_margin(
    episodes: Episodes, safeties: Mapping[int, np.ndarray], settings: ThresholdSettings
) -> int:
    """Return the margin that leaves the most freedom, of those whose threshold has headroom.

    Too short a margin leaves the cells at the edge with next to no unsafe labels. They then cannot
    be told from the safest ones, by the threshold or by feedback.
    """
    rate = settings.max_crash_rate or USUAL_CRASH_RATE
    allowed, merits = max(_FEWEST_CRASHES, int(rate * len(episodes))), {}
    for margin, safety in safeties.items():
        needed = loosest_threshold(episodes, safety, allowed)
        threshold = with_reserve(episodes, safety, needed, settings.reserve)
        if safety.max() - threshold >= _HEADROOM:
            merits[margin] = freedom(episodes, safety <= threshold) - _PRICE_OF_A_STEP * margin
    return max(merits, key=merits.__getitem__) if merits else max(safeties)


def _find_early_losses(plants: Plants, episodes: Episodes, handovers: np.ndarray) -> bool:
    """Run the backup from the hand-overs, and mark as lost those that the bisection stepped over."""
    trusted = np.flatnonzero(handovers < episodes.lost_at)
    states = episodes.states[episodes.starts[trusted] + handovers[trusted]]
    failed = trusted[plants.recover(states, episodes.plants[trusted]).outcomes != RECOVERED]
    episodes.lost_at[failed] = handovers[failed]
    return bool(len(failed))


def calibrate(
    plants: Plants,
    episodes: Episodes,
    safety: np.ndarray,
    table: np.ndarray,
    settings: ThresholdSettings,
    *,
    margin: int,
    simulated: int,
) -> Report:
    """Choose p_t, unless it is given, and measure the shield with it.

    Args:
        safety: (total,) Γ_d of the episodes' states.
        table: Γ_d of every cell.
    """
    count, threshold, rate = len(episodes), settings.threshold or 0.0, settings.max_crash_rate
    if settings.threshold is None and rate is None:
        rate = max(USUAL_CRASH_RATE, upper_bound(_FEWEST_CRASHES, count))
    strictest = float(table[table < table.max()].max(initial=0.0))
    checked = np.full(count, NEVER)
    while True:
        if rate is not None:
            allowed = max(allowed_events(rate, count), 0)
            needed = loosest_threshold(episodes, safety, allowed)
            threshold = min(with_reserve(episodes, safety, needed, settings.reserve), strictest)
        handovers = episodes.handovers(safety <= threshold)
        fresh, checked = np.where(handovers != checked, handovers, NEVER), handovers
        if not _find_early_losses(plants, episodes, fresh):
            break

    crashes = int(((handovers >= episodes.lost_at) & (episodes.lost_at != NEVER)).sum())
    bound, problem = upper_bound(crashes, count), ""
    if rate is not None and bound > rate:
        problem = f"no threshold holds the crash rate to {rate:.3%}: " + _why(episodes, rate, crashes)
    return Report(
        episodes=count,
        crashes=crashes,
        upper_bound=bound,
        freedom=freedom(episodes, safety <= threshold),
        stopped_at_start=float((handovers == 0).mean()),
        threshold=threshold,
        margin=margin,
        max_crash_rate=rate,
        problem=problem,
        plants=len(plants.makers),
        simulated_episodes=simulated,
    )


def _why(episodes: Episodes, rate: float, crashes: int) -> str:
    allowed = allowed_events(rate, len(episodes))
    if allowed < 0:
        return f"showing it takes {trials_needed(rate):,} held-out episodes; raise episodes or budget"
    if (doomed := int((episodes.lost_at == 0).sum())) > allowed:
        return (
            f"{doomed} of {len(episodes):,} episodes start where the backup already fails; "
            "improve the backup, or narrow the starts or the variants"
        )
    return (
        f"{crashes} of {len(episodes):,} episodes are lost even from the map's safest cells; give "
        "more episodes or better features, limit the agent's actions, or accept a higher rate"
    )
