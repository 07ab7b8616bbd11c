"""Adapting the DSAF to real outcomes: logging them, counting them into maps, and every k_u a refresh."""

import copy
from collections import Counter, deque
from collections.abc import Sequence

import numpy as np

from safe_shield.core.crash_watch import CrashWatch
from safe_shield.core.feedback import Event, FeedbackLog
from safe_shield.errors import is_finite, warn
from safe_shield.map.mapping import NetworkMapping
from safe_shield.map.safety_map import SafetyMap
from safe_shield.settings import FeedbackSettings
from safe_shield.simulation.plants import open_session
from safe_shield.simulation.recovery import RECOVERED
from safe_shield.system import System


class Adaptation:
    """The way from events to evidence. Its owner holds a lock for all but adding to `unlogged`.

    Attributes:
        waiting: Recoveries, and crashes under the agent, since the last refresh.
        stale: Whether the maps have counted a failure that their beliefs do not show yet.
        unreplayed: Hand-over states, each followed by its real label, that the GP has yet to see.
        lead_ups: Those of the latest failures and successes, for a new map to count again.
        recent: Those of the latest hand-overs of any kind, toward which the region can be expanded.
            After a veto they end in the state that was refused.
    """

    def __init__(self, state_size: int, settings: FeedbackSettings) -> None:
        self.log, self.updates, self.waiting = FeedbackLog(state_size, settings), 0, [0, 0]
        self.unreplayed: deque[np.ndarray] = deque(maxlen=settings.log_capacity)
        self.lead_ups = (deque[np.ndarray](maxlen=1000), deque[np.ndarray](maxlen=100))
        self.recent: deque[np.ndarray] = deque(maxlen=100)
        self.unlogged, self.uncounted = deque[Event](), deque[Event]()
        self.stale, self.watch = False, CrashWatch()
        self._out_of_range: Counter[int] = Counter()

    @property
    def backlog(self) -> int:
        """How many events have yet to be counted."""
        return len(self.unlogged) + len(self.uncounted)

    def log_all(self) -> None:
        """Move the `unlogged` events into the log."""
        while self.unlogged:
            self.log.add(event := self.unlogged.popleft())
            if event.lead_up is not None:
                self.uncounted.append(event)
                path = (
                    event.lead_up if event.refused is None else np.vstack([event.lead_up, event.refused])
                )
                if len(readable := path[np.isfinite(path).all(axis=1)]):
                    self.recent.append(readable)

    def count_next(self, system: System, maps: Sequence[SafetyMap], every: int | None) -> bool:
        """Count one event, and tell whether a refresh is due.

        Args:
            maps: The last one decides. All learn of a failure, and only that one of a success.
            every: k_u, or None if no refresh may come due now.
        """
        event, deciding = self.uncounted.popleft(), maps[-1]
        missed, recovered, lead_up = event.outcome is None, event.outcome == RECOVERED, event.lead_up
        # The paper learns from hand-overs alone.
        if lead_up is None or (missed and deciding.beliefs.settings.credit == "handover"):
            return False
        if not (event.foreseen and recovered):  # That the twin was right says nothing about the map.
            self.lead_ups[recovered].append(lead_up)
            for each in maps[-1:] if recovered else maps:
                each.count(system, lead_up, recovered)
        self.stale |= not recovered and deciding.beliefs.settings.credit == "lead_up"
        if event.from_start and recovered:
            deciding.beliefs.forgive(deciding.locate(system, lead_up)[0])
        if deciding.beliefs.training is not None and not missed and is_finite(lead_up[-1]):
            self.unreplayed.append(np.append(lead_up[-1], recovered))
        if event.safety == 0 and recovered:
            self._note_unknown(system, deciding, lead_up[-1:])
        self.waiting[missed] += 1
        if due := every is not None and self.waiting[missed] >= every:
            self.waiting[missed] = 0
        return due

    def recount(self, system: System, new: SafetyMap) -> None:
        """Count the latest outcomes into a map that has seen none."""
        for recovered, lead_ups in enumerate(self.lead_ups):
            for lead_up in lead_ups:
                new.count(system, lead_up, bool(recovered))
        new.beliefs.refresh()

    def forget(self, *, failures: bool) -> None:
        """Drop the successes that a map could learn from, and maybe the failures. The log stays."""
        self.waiting = [0, 0]
        self.lead_ups[True].clear()
        self.recent.clear()
        if failures:
            self.lead_ups[False].clear()
            self.watch = CrashWatch()

    def _note_unknown(self, system: System, deciding: SafetyMap, states: np.ndarray) -> None:
        """Warn when one feature keeps leaving the range that the fit saw: no feedback opens that."""
        if not isinstance(deciding.mapping, NetworkMapping) or not is_finite(states):
            return
        (features,), (low, high) = system.features_of(states), deciding.mapping.scaling[:2]
        for index in np.flatnonzero((features < low) | (features > high)).tolist():
            self._out_of_range[index] += 1
            if self._out_of_range[index] == 10:
                warn(
                    f"10 hand-overs came because feature {index} left the range that the fit "
                    f"saw, {low[index]:.3g} to {high[index]:.3g}. If safety does not depend on it, "
                    "drop it with System(features=...); otherwise cover it with sample_states"
                )

    def refresh(self, system: System, maps: Sequence[SafetyMap], seed: int) -> bool:
        """Bring the maps up to date, and tell whether that worked. If not, nothing is lost."""
        try:
            if (training := maps[0].beliefs.training) is not None and self.unreplayed:
                # Tell the GP whether the nominal simulator agrees with the new real outcomes.
                rows = np.array(self.unreplayed)
                states, real = rows[:, :-1], rows[:, -1] > 0
                with open_session(system, system.make_env, (seed, len(self.log))) as session:
                    simulated = session.simulator.recover(states).outcomes == RECOVERED
                points = training.standardize(system.features_of(states))
                usable = np.isfinite(points).all(axis=1)
                training.process.add(points[usable], (simulated == real)[usable])
                self.unreplayed.clear()
            for each in maps:
                each.beliefs.refresh()
        except Exception as error:
            warn(
                f"an adaptation failed ({error!r}); the shield keeps its last good map and all "
                "its feedback, and will try again"
            )
            return False
        self.stale = False
        return True

    def copy(self) -> "Adaptation":
        """Return one that goes its own way from here, without the events that are still on their way."""
        other = copy.copy(self)
        other.log, other.unreplayed = self.log.copy(), self.unreplayed.copy()
        other.waiting, other._out_of_range = [*self.waiting], self._out_of_range.copy()
        other.lead_ups = self.lead_ups[0].copy(), self.lead_ups[1].copy()
        other.watch = copy.copy(self.watch)
        other.recent, other.unlogged, other.uncounted = self.recent.copy(), deque(), deque()
        return other
