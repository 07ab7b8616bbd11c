"""Revising the prior DSAF and p_t on the twin."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from safe_shield.background import yield_to_caller
from safe_shield.map import thresholds
from safe_shield.map.dsaf import BeliefMap, Stakes, closing_share
from safe_shield.map.grid import look_up
from safe_shield.map.mapping import NetworkMapping
from safe_shield.map.prior import prior_from_labels
from safe_shield.map.safety_map import Levels, SafetyMap
from safe_shield.map.screen import Rollout, rows_along, rows_of
from safe_shield.map.tuning import tuned
from safe_shield.settings import USUAL_CRASH_RATE, Settings
from safe_shield.simulation.episodes import Episodes
from safe_shield.twin.estimate import Estimate
from safe_shield.twin.exploration import explore_twin, relabel, rescues
from safe_shield.twin.twin import Twin

# From the crash rate asked for, p_t is raised until this much freedom is given up. That buys about
# a tenfold lower rate, and is paid again for each tenfold that the episodes are too few to show.
_COST_OF_A_TENTH = 0.045
_LESSONS = 10_000  # States of a revision's episodes that the screen learns from.
_TESTS = 200  # Rollouts that test it then.
_FEWEST_CRASHES = 8  # An order statistic that rests on fewer episodes is mostly luck.
ENOUGH_EPISODES = 50  # Real ones, to know how the agent starts and acts.


@dataclass(frozen=True)
class Revision:
    """How the revised map did on the twin, in the episodes that chose its threshold.

    Attributes:
        step_threshold, resume_threshold: As in `Levels`.
        number: Revisions so far, this one included.
        handovers: Those that the map had decided until then.
        failures: Real failures until then.
    """

    episodes: int
    crashes: int
    freedom: float
    threshold: float
    margin: int
    step_threshold: float
    resume_threshold: float
    number: int = 1
    handovers: int = 0
    failures: int = 0

    @property
    def levels(self) -> Levels:
        return Levels(self.threshold, self.step_threshold, self.resume_threshold)


class Lessons(NamedTuple):
    """For the screen: labelled rows, and held-out rescues from where the backup first fails."""

    rows: np.ndarray
    tests: list[Rollout]


def starts_are_new(twin: Twin) -> bool:
    """Tell whether real episodes often start in ways that the simulator's do not."""
    simulated = twin.simulators.starts
    low, high = simulated.min(axis=0), simulated.max(axis=0)
    room, starts = (high - low + twin.simulators.scale) / 2, np.array(twin.starts or simulated)
    return bool(((starts < low - room) | (starts > high + room)).any(axis=1).mean() > 0.2)


def revise(
    twin: Twin,
    estimate: Estimate,
    fitted: SafetyMap,
    settings: Settings,
    count: int,
    elsewhere: np.ndarray,
    agent_runs: Episodes | None,
    rng: np.random.Generator,
) -> tuple[SafetyMap, Revision, Lessons]:
    """On `count` episodes of the twin, tune the mapping, count the cells, and choose the margin and p_t.

    Args:
        elsewhere: (n, state size) further starts, so that the counts cover what the fit's did.
        agent_runs: Pieces of the agent's own runs, which go where random ones do not.
    """
    system, grid, mapping = twin.system, fitted.beliefs.grid, fitted.mapping
    horizon = min(settings.data.horizon, twin.simulators.longest_episode or settings.data.horizon)

    def run(number: int, far: int) -> Episodes:
        real = (number - far) * len(twin.starts) // (len(twin.starts) + 4)
        parts = [
            (elsewhere, far),
            (np.array(twin.starts), real),
            (twin.simulators.starts, number - far - real),
        ]
        starts = np.concatenate([states[rng.integers(len(states), size=n)] for states, n in parts if n])
        return explore_twin(twin, estimate, rng.permutation(starts), horizon, rng)

    def cells_of(states: np.ndarray) -> np.ndarray:
        return grid.locate(_by_parts(functools.partial(mapping, system), states))

    parts = [run(count // 2, int(0.15 * count) * bool(len(elsewhere)))]
    if agent_runs is not None:
        parts.append(relabel(twin, estimate, agent_runs, rng))
    counted = Episodes.join(parts)
    ranked = isinstance(mapping, NetworkMapping) and mapping.squash > 0
    if isinstance(mapping, NetworkMapping) and ranked:
        features = _by_parts(system.features_of, counted.states)
        safe = np.mean([counted.steps_left > h for h in sorted(settings.data.margins)[:2]], axis=0)
        places = np.concatenate([np.linspace(0, 1, len(part.states), endpoint=False) for part in parts])
        taught = places >= settings.network.withheld_share
        mapping = tuned(mapping, features[taught], safe[taught], max(int(0.35 * count), 100), rng)
        cells = grid.locate(mapping.project(features))
    else:
        cells = cells_of(counted.states)
    priors = {
        h: prior_from_labels(grid, cells, counted.steps_left > h, settings.prior, ranked=ranked)
        for h in settings.data.margins
    }
    episodes = run(count - count // 2, 0)
    if (episodes.lost_at > 0).any():  # One that starts beyond saving says nothing of when to hand over.
        episodes = episodes.only(episodes.lost_at > 0)
    cells = cells_of(episodes.states)
    safeties = {h: look_up(prior[:, 0], cells) for h, (prior, _) in priors.items()}
    margin = thresholds.choose_margin(episodes, safeties, settings.switch)
    rate = settings.switch.max_crash_rate or USUAL_CRASH_RATE
    record = _choose(twin, episodes, safeties[margin], margin, rate)
    # The twin has said where the edge is, so real successes move it only slowly.
    stakes = Stakes(
        margin, rate, closing_share(record.threshold, settings.prior.initial_uncertainty), 0.002
    )
    beliefs = BeliefMap.start(grid, fitted.beliefs.settings, stakes, *priors[margin])
    lessons = _lessons(twin, estimate, counted, episodes, rng)
    return SafetyMap(mapping, beliefs, record.levels), record, lessons


def _lessons(
    twin: Twin, estimate: Estimate, counted: Episodes, held_out: Episodes, rng: np.random.Generator
) -> Lessons:
    def flown(episodes: Episodes, rows: np.ndarray, most: int) -> list[Rollout]:
        rows = rows[
            ~np.isin(rows, episodes.starts + episodes.lengths - 1)
        ]  # The env may have ended there.
        return [Rollout(*each) for each in rescues(twin, estimate, episodes.states[rows[:most]])]

    chosen = rng.permutation(len(counted.states))[:_LESSONS]
    steps_left = counted.steps_left[chosen]
    rows = rows_of(twin.system, counted.states[chosen], steps_left > 0)
    if taught := flown(counted, chosen[np.abs(steps_left) <= 3], _TESTS // 2):  # Those at the edge.
        rows = np.vstack([rows, rows_along(twin.system, taught)])
    return Lessons(rows, flown(held_out, np.flatnonzero(held_out.steps_left == 0), _TESTS))


def _choose(twin: Twin, episodes: Episodes, safety: np.ndarray, margin: int, rate: float) -> Revision:
    """Choose the thresholds from the Γ_d of held-out episodes."""
    allowed = max(int(rate * len(episodes)), _FEWEST_CRASHES)
    # An episode that resumes runs the risk again at each of its hand-overs.
    resumes = twin.counts.resumes / max(twin.counts.starts - twin.counts.resumes, 1)
    tenths = 1 + np.log10(max(allowed / len(episodes) / rate, 1) * min(1 + resumes, 30))
    # The freedom that counts most is the real agent's, whose episodes may be much the shorter.
    habitual = episodes.plants > 0
    among, cost = habitual if habitual.mean() > 0.3 else None, _COST_OF_A_TENTH * tenths
    # A map that closed the start would never get the steps that could correct it.
    strictest = max(float(np.median(safety[episodes.starts])) - 1e-6, 0.0)

    def choose(late: int) -> float:
        return min(
            thresholds.calibrated(episodes, safety, allowed, late=late, cost=cost, among=among),
            strictest,
        )

    threshold, flawless = choose(0), thresholds.calibrated(episodes, safety, 0)
    return Revision(
        episodes=len(episodes),
        crashes=thresholds.late_handovers(episodes, safety <= threshold),
        freedom=thresholds.freedom(episodes, safety <= threshold),
        threshold=threshold,
        margin=margin,
        step_threshold=choose(1),
        resume_threshold=thresholds.tightened(max(flawless, threshold), safety[episodes.starts]),
    )


def _by_parts(function: Callable[[np.ndarray], np.ndarray], states: np.ndarray) -> np.ndarray:
    parts = []
    for part in np.array_split(states, len(states) // 100 + 1):
        yield_to_caller()
        parts.append(function(part))
    return np.concatenate(parts)
