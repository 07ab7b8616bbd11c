"""Whole simulated episodes under the fitted map, in which the agent goes on after each recovery."""

import dataclasses
import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from safe_shield.access import episode_limit
from safe_shield.backup.trials import hold
from safe_shield.core.report import Resumed
from safe_shield.core.rules import scorer
from safe_shield.intervals import trials_needed, upper_bound
from safe_shield.map.grid import Grid
from safe_shield.map.mapping import Mapping
from safe_shield.map.thresholds import tightened
from safe_shield.simulation.explorer import draw_actions, extreme_actions, uniform_actions
from safe_shield.simulation.plants import Plants, Session
from safe_shield.simulation.recovery import RECOVERED, Recovery, run_backup
from safe_shield.simulation.rollout import move
from safe_shield.simulation.simulator import stepped_simulator
from safe_shield.system import System

_LONGEST, _REST = 1000, 300  # Steps.
_TOLERATED = 0.002  # Share of the episodes that may crash under the usual threshold.
_PROMISED = 0.005
_JOBS = 2  # For each plant.


@dataclass(frozen=True)
class Rule:
    """A fitted map and its threshold, as data that can travel to a worker."""

    mapping: Mapping
    grid: Grid
    table: np.ndarray
    threshold: float

    def scorer(self, system: System) -> Callable[[np.ndarray], float]:
        """Return the function from one state to its Γ_d."""
        return scorer(system, self.mapping, self.grid, self.table)


class _Flights:
    """Resumed episodes on one simulator.

    Attributes:
        used: The simulator's steps so far.
        resting: Γ_d of the states in which episodes began.
    """

    def __init__(self, session: Session, rule: Rule, horizon: int) -> None:
        self.session, self.threshold, self.score = session, rule.threshold, rule.scorer(session.system)
        self.stepped = stepped_simulator(session.system, session.env)
        self.limit = min(episode_limit(session.env) or horizon, _LONGEST)
        self.used, self.resting = 0, list[float]()

    def _is_open(self, state: np.ndarray) -> bool:
        return self.score(state) > self.threshold

    def _recover(self, state: np.ndarray) -> Recovery:
        system, stepped = self.session.system, self.stepped
        if system.simulator is not None:  # Most recoveries end in an open state, and are quick here.
            (outcome,), _, (path,) = self.session.simulator.recover(state[None], True)
            if outcome != RECOVERED or self._is_open(path[-1]):
                system.set_state(stepped.env.unwrapped, path[-1].copy())  # type: ignore[misc]
                return Recovery(outcome, path, False)
        recovery = run_backup(
            system, functools.partial(move, stepped.view), state, may_release=self._is_open
        )
        self.used += len(recovery.trajectory)
        return recovery

    def fly(self, explorer: Any) -> tuple[bool, bool, int, float]:
        """Return whether an episode crashed or was cut short, its hand-overs, and its last open Γ_d."""
        env, view = self.session.env, self.stepped.view
        env.reset()
        state, handovers, last_open = view.state(), 0, 0.0
        self.resting.append(self.score(state))
        for action in explorer(env.action_space, self.session.rng, self.limit):
            if not self._is_open(state):
                (outcome, path, ended), handovers = self._recover(state), handovers + 1
                saved, state = outcome == RECOVERED, path[-1]
                if ended or not (saved and self._is_open(state)):
                    return not saved, saved and not ended, handovers, last_open
            last_open, result = self.score(state), env.step(action)
            state, self.used = view.state(), self.used + 1
            if (crashed := view.crashed(state, result)) or result[2] or result[3]:
                return crashed, False, handovers, last_open
        return False, False, handovers, last_open


def _measure(session: Session, rule: Rule, horizon: int, steps: float, episodes: int) -> np.ndarray:
    """Return each episode's (crashed, cut short, hand-overs, limit). Half have uniform actions."""
    flights, rows = _Flights(session, rule, horizon), list[tuple[int, ...]]()
    while flights.used < steps and len(rows) < episodes:
        rows.append(
            (*flights.fly(draw_actions if len(rows) % 2 else uniform_actions)[:3], flights.limit)
        )
    return np.array(rows, np.int64).reshape(-1, 4)


def _tighten(
    session: Session, rule: Rule, horizon: int, steps: float, episodes: int
) -> tuple[float, list[float]]:
    """Fly the worst actions, and after each crash close the last state that was open."""
    flights = _Flights(session, rule, horizon)
    held, _ = hold(flights.stepped, session.system.controller, session.starts(1)[0], _REST)
    # No threshold may close the state in which the backup comes to rest, or it would never let go.
    at_rest = max(map(flights.score, held[-_REST // 4 :]))
    while flights.used < steps and len(flights.resting) < episodes:
        crashed, _, _, last_open = flights.fly(extreme_actions)
        if crashed and last_open < min(np.quantile(flights.resting, 0.25), at_rest):
            flights.threshold = max(flights.threshold, last_open)
    return flights.threshold, np.minimum(flights.resting, at_rest).tolist()


def calibrate_resumed(plants: Plants, rule: Rule, horizon: int, steps: float, episodes: int) -> Resumed:
    """Find the stricter threshold of resumed episodes, and measure them with it.

    Args:
        steps, episodes: The most for each of the three stages, shared evenly among the plants.
    """
    count = _JOBS * len(plants.makers)

    def run(task: Any, rule: Rule) -> list[Any]:
        jobs = [
            (job % len(plants.makers), rule, horizon, steps / count, -(-episodes // count))
            for job in range(count)
        ]
        return list(plants.run(task, jobs))

    def measure(rule: Rule) -> Resumed:
        rows = np.concatenate(run(_measure, rule))
        crashes, cut_short, handovers, _ = rows.sum(axis=0).tolist()
        bound = upper_bound(crashes, len(rows))
        return Resumed(len(rows), int(rows[0, 3]), handovers, crashes, cut_short, bound, rule.threshold)

    # Too few episodes could not show that the usual threshold will do, so they are not run under it.
    first = measure(rule) if episodes >= trials_needed(_PROMISED) else None
    if (
        first
        and first.crashes <= _TOLERATED * first.episodes
        and first.episodes >= trials_needed(_PROMISED)
    ):
        # These episodes bound the rate, but a plant that differs still needs a reserve.
        ((_, at_rest),) = plants.run(_tighten, [(0, rule, horizon, steps, 20)], serial=True)
        threshold = tightened(rule.threshold, np.array(at_rest), 0.5)
    else:
        needed, resting = zip(*run(_tighten, rule), strict=True)
        threshold = tightened(max(needed), np.concatenate(resting))
    if first and threshold <= rule.threshold:
        return first
    return measure(dataclasses.replace(rule, threshold=max(threshold, rule.threshold)))
