"""Choosing the threshold on held-out episodes, and reporting how it did."""

import numpy as np

from safe_shield.core.report import Report
from safe_shield.core.task import LOOSE_BOUND
from safe_shield.intervals import allowed_events, trials_needed, upper_bound
from safe_shield.map.thresholds import (
    calibrated,
    freedom,
    late_handovers,
    strictest_threshold,
)
from safe_shield.settings import USUAL_CRASH_RATE, ThresholdSettings
from safe_shield.simulation.episodes import Episodes
from safe_shield.simulation.plants import Plants
from safe_shield.simulation.recovery import RECOVERED
from safe_shield.simulation.rollout import NEVER

# With too few episodes to bound the rate by `LOOSE_BOUND`, this much more freedom is given up.
_PRICE_OF_DOUBT = 0.1
_FREAKS = 3


def _find_early_losses(plants: Plants, episodes: Episodes, handovers: np.ndarray) -> bool:
    """Run the backup from the hand-overs, and mark as lost those that the bisection stepped over."""
    trusted = np.flatnonzero(handovers < episodes.lost_at)
    states = episodes.places[episodes.starts[trusted] + handovers[trusted]]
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
    allowed = max(allowed_events(rate or USUAL_CRASH_RATE, count), 0)
    if settings.threshold is None and rate is None:
        # One freak episode must not close the map, as long as the bound stays well within a loose one.
        allowed = max(allowed, min(allowed_events(LOOSE_BOUND / 2, count), _FREAKS))
        rate = min(max(USUAL_CRASH_RATE, upper_bound(allowed, count)), LOOSE_BOUND)
    doubt = _PRICE_OF_DOUBT * (settings.max_crash_rate is None and upper_bound(0, count) > LOOSE_BOUND)

    def choose(late: int) -> float:
        # Rare starts that are lost already would use up the allowance, and close the map to no end.
        excused = int((episodes.lost_at == 0).sum()) * (settings.max_crash_rate is None)
        level = calibrated(
            episodes, safety, allowed + excused, late=late, reserve=settings.reserve, cost=doubt
        )
        return min(level, strictest_threshold(table))

    checked = np.full(count, NEVER)
    while True:
        threshold = threshold if rate is None else choose(0)
        handovers = episodes.handovers(safety <= threshold)
        fresh, checked = np.where(handovers != checked, handovers, NEVER), handovers
        if not _find_early_losses(plants, episodes, fresh):
            break

    crashes = late_handovers(episodes, safety <= threshold)
    bound, problem = upper_bound(crashes, count), ""
    if rate is not None and bound > (settings.max_crash_rate or LOOSE_BOUND):
        problem = _why(episodes, settings.max_crash_rate or LOOSE_BOUND, crashes, simulated)
    elif rate is not None:
        rate = max(rate, bound)
    step_threshold = threshold if rate is None else min(choose(1), threshold)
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
        step_threshold=step_threshold,
        step_freedom=freedom(episodes, safety <= step_threshold, 1) if plants.system.set_state else None,
    )


def _why(episodes: Episodes, rate: float, crashes: int, simulated: int) -> str:
    count, allowed = len(episodes), allowed_events(rate, len(episodes))
    if allowed < 0:
        needed = int(np.ceil(trials_needed(rate) * simulated / count / 10) * 10) + 10
        return (
            f"{count:,} held-out episodes can bound the crash rate only by "
            f"{upper_bound(crashes, count):.1%}. A bound of {rate:.1%} takes episodes={needed}"
        )
    problem = f"no threshold holds the crash rate to {rate:.3%}: "
    if (doomed := int((episodes.lost_at == 0).sum())) > allowed:
        return problem + (
            f"{doomed} of {count:,} episodes start where the backup already fails; "
            "improve the backup, or narrow the starts or the variants"
        )
    return problem + (
        f"{crashes} of {count:,} episodes are lost even from the map's safest cells; give "
        "more episodes or better features, limit the agent's actions, or accept a higher rate"
    )
