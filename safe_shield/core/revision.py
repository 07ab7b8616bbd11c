"""Revising the prior DSAF and p_t on the twin."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from safe_shield.background import breathe
from safe_shield.beliefs import thresholds
from safe_shield.beliefs.dsaf import Stakes, closing_share
from safe_shield.beliefs.grid import Grid, look_up
from safe_shield.beliefs.prior import prior_from_labels
from safe_shield.core.mapping import Mapping, NetworkMapping
from safe_shield.core.tuning import tuned
from safe_shield.settings import USUAL_CRASH_RATE, Settings
from safe_shield.simulation.episodes import Episodes
from safe_shield.system import System
from safe_shield.twin.exploration import explore_twin
from safe_shield.twin.identification import spread
from safe_shield.twin.model import difference
from safe_shield.twin.predictor import Findings
from safe_shield.twin.twin import Twin

_SHARE_OF_FIT = 0.6  # Episodes, against those of the fit.
_QUICK_SHARE = 0.25  # Of those, until the agent's own behaviour is known and the map is what decides.
_FEWEST_EPISODES = 300
_COUNTED_SHARE, _SPREAD_SHARE = 0.5, 0.3  # Of all episodes, and of the counted ones.
_ROLLOUTS_PER_EPISODE = 6
_TUNING_STEPS = 0.35  # For each episode.
_FEWEST_CRASHES = 8  # An order statistic that rests on fewer episodes is mostly luck.
# From the crash rate asked for, p_t is raised until this much freedom is given up. That buys about
# a tenfold lower rate, and is paid again for each tenfold that the episodes are too few to show.
_COST_OF_A_TENTH = 0.045
_SMALL_MOVE = 0.03  # Of the usual motion.
_AT_ONCE = 100  # States, between two breaths.
# The look-ahead asks the twin in this much more of an explorer's steps than p_t would close. The map's
# rare mistakes are then no longer among the cases that it settles alone.
_COST_OF_CLARITY = 0.35
NO_GATE = 1.0
ENOUGH_HANDOVERS = 50


class Prior(NamedTuple):
    """What simulation alone says: (cells, 3) beliefs, (cells,) states behind them, and their terms."""

    beliefs: np.ndarray
    support: np.ndarray
    stakes: Stakes
    threshold: float
    mapping: Mapping


@dataclass(frozen=True)
class Revision:
    """How the revised map did on the twin, in the episodes that chose its threshold.

    Attributes:
        gate: The look-ahead leaves a step to the map if Γ_d stays above this.
        step_threshold: The p_t for a state that is predicted one step ahead.
        resume_threshold: The p_t after a first recovery, if the fit found that it takes a stricter one.
        number: Revisions so far, this one included.
        handovers: Those that the map had decided until then.
        failures: Real failures until then.
    """

    episodes: int
    crashes: int
    freedom: float
    threshold: float
    margin: int
    gate: float
    step_threshold: float
    resume_threshold: float
    number: int = 1
    handovers: int = 0
    failures: int = 0


def affordable_episodes(findings: Findings, settings: Settings, fitted: int, handovers: int) -> int:
    """Return how many episodes a revision runs, or 0 if too few fit into its budget."""
    episodes = max(int(_SHARE_OF_FIT * fitted), _FEWEST_EPISODES)
    seconds = _ROLLOUTS_PER_EPISODE * findings.rollout_seconds + 50 * findings.step_seconds
    while episodes * seconds > settings.learning.revision_budget:
        episodes //= 2  # Coarse steps, so that a busy machine seldom changes the result.
    if episodes < _FEWEST_EPISODES:
        return 0
    return (
        episodes
        if handovers >= ENOUGH_HANDOVERS
        else max(int(_QUICK_SHARE * episodes), _FEWEST_EPISODES)
    )


def has_moved(twin: Twin, now: Findings, then: Findings) -> bool:
    """Tell whether the twin's predictions, or its error, differ enough from then to matter."""
    shop = twin.shop
    gaps = difference(shop.predict(now.model, shop.probes), shop.predict(then.model, shop.probes))
    moved, errors = spread(gaps) / shop.scale, [np.linalg.norm(f.margin / f.scale) for f in (now, then)]
    small = _SMALL_MOVE * np.sqrt(len(moved))
    return bool(
        np.linalg.norm(moved) > max(small, min(errors)) or max(errors) > 1.6 * min(errors) + small
    )


def starts_are_new(twin: Twin) -> bool:
    """Tell whether real episodes often start in ways that the simulator's do not."""
    low, high = twin.shop.starts.min(axis=0), twin.shop.starts.max(axis=0)
    room = (high - low) / 2 + twin.shop.scale / 2
    starts = np.reshape(twin.starts or twin.shop.starts, (-1, len(low)))
    return bool(((starts < low - room) | (starts > high + room)).any(axis=1).mean() > 0.2)


def revise(
    twin: Twin,
    findings: Findings,
    count: int,
    *,
    grid: Grid,
    mapping: Mapping,
    settings: Settings,
    elsewhere: np.ndarray,
    rng: np.random.Generator,
) -> tuple[Prior, Revision]:
    """On `count` episodes of the twin, tune the mapping, count the cells, and choose the margin and p_t.

    Args:
        mapping: As it was fitted.
        elsewhere: (n, state size) further starts, so that the counts cover what the fit's did.
    """
    shop, system = twin.shop, twin.system
    horizon = min(settings.data.horizon, shop.longest_episode or settings.data.horizon)

    def run(number: int, spread_share: float) -> Episodes:
        far = int(spread_share * number) if len(elsewhere) else 0
        real = (number - far) * len(twin.starts) // (len(twin.starts) + 4)
        parts = [(elsewhere, far), (np.array(twin.starts), real), (shop.starts, number - far - real)]
        starts = np.concatenate([states[rng.integers(len(states), size=n)] for states, n in parts if n])
        return explore_twin(shop, findings, rng.permutation(starts), twin.habits, horizon, rng)

    counted = run(int(_COUNTED_SHARE * count), _SPREAD_SHARE)
    mapping, priors = _count(system, counted, mapping, grid, settings, count, rng)
    episodes = run(count - len(counted), 0.0)
    if (episodes.lost_at > 0).any():  # One that starts beyond saving says nothing of when to hand over.
        episodes = episodes.only(episodes.lost_at > 0)
    cells = grid.locate(_by_parts(functools.partial(mapping, system), episodes.states))
    safeties = {h: look_up(prior[:, 0], cells) for h, (prior, _) in priors.items()}

    rate = settings.switch.max_crash_rate or USUAL_CRASH_RATE
    margin = thresholds.choose_margin(episodes, safeties, settings.switch)
    beliefs, support = priors[margin]
    strictest = thresholds.strictest_threshold(beliefs[:, 0])
    record = _choose(twin, episodes, safeties[margin], margin, rate, strictest)
    share = closing_share(record.threshold, settings.prior.initial_uncertainty)
    # The twin has said where the edge is, so real successes move it only slowly.
    stakes = Stakes(margin, rate, share, growth=0.002)
    return Prior(beliefs, support, stakes, record.threshold, mapping), record


def _count(
    system: System,
    counted: Episodes,
    mapping: Mapping,
    grid: Grid,
    settings: Settings,
    size: int,
    rng: np.random.Generator,
) -> tuple[Mapping, dict[int, tuple[np.ndarray, np.ndarray]]]:
    """Return the mapping, tuned for a revision of `size` episodes, and each margin's prior."""
    ranked = isinstance(mapping, NetworkMapping) and mapping.squash > 0
    if isinstance(mapping, NetworkMapping) and ranked:
        features = _by_parts(system.features_of, counted.states)
        safe = np.mean([counted.steps_left > h for h in sorted(settings.data.margins)[:2]], axis=0)
        taught = slice(int((1 - settings.network.withheld_share) * len(safe)))
        mapping = tuned(
            mapping, features[taught], safe[taught], max(int(_TUNING_STEPS * size), 100), rng
        )
        cells = grid.locate(mapping.project(features))
    else:
        cells = grid.locate(_by_parts(functools.partial(mapping, system), counted.states))
    return mapping, {
        h: prior_from_labels(grid, cells, counted.steps_left > h, settings.prior, ranked=ranked)
        for h in settings.data.margins
    }


def _choose(
    twin: Twin, episodes: Episodes, safety: np.ndarray, margin: int, rate: float, strictest: float
) -> Revision:
    """Choose the thresholds and the gate from the Γ_d of held-out episodes."""
    allowed = max(int(rate * len(episodes)), _FEWEST_CRASHES)
    # An episode that resumes runs the risk again at each of its hand-overs.
    resumes = twin.tally.resumes / max(twin.tally.starts - twin.tally.resumes, 1)
    tenths = 1 + np.log10(max(allowed / len(episodes) / rate, 1) * min(1 + resumes, 30))

    # The freedom that counts most is the real agent's, whose episodes may be much the shorter.
    groups, habitual = [(episodes, safety)], episodes.plants > 0
    if habitual.mean() > 0.3:
        groups.append((episodes.only(habitual), safety[np.repeat(habitual, episodes.lengths)]))

    def choose(late: int) -> float:
        needed = thresholds.loosest_threshold(episodes, safety, allowed, late)
        levels = [thresholds.giving_up(*group, needed, _COST_OF_A_TENTH * tenths) for group in groups]
        return min(*levels, strictest)

    threshold = choose(0)
    gate = min(thresholds.giving_up(episodes, safety, threshold, _COST_OF_CLARITY), strictest)
    if len(twin.starts) < ENOUGH_HANDOVERS and starts_are_new(twin):
        gate = NO_GATE  # The map has seen too few of these starts to settle anything alone.
    return Revision(
        episodes=len(episodes),
        crashes=thresholds.late_handovers(episodes, safety <= threshold),
        freedom=thresholds.freedom(episodes, safety <= threshold),
        threshold=threshold,
        margin=margin,
        gate=gate,
        step_threshold=choose(1),
        resume_threshold=thresholds.towards_rest(
            max(thresholds.loosest_threshold(episodes, safety, 0), threshold), safety[episodes.starts]
        ),
    )


def _by_parts(function: Callable[[np.ndarray], np.ndarray], states: np.ndarray) -> np.ndarray:
    parts = []
    for first in range(0, len(states), _AT_ONCE):
        breathe()
        parts.append(function(states[first : first + _AT_ONCE]))
    return np.concatenate(parts)
