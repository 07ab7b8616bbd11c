"""A shield that takes in what really happened, and adapts its map to it."""

import copy
import os
import threading
import weakref
from collections import Counter, deque
from collections.abc import Sequence
from typing import Any, Self

import numpy as np

from safe_shield.beliefs.dsaf import BeliefMap
from safe_shield.beliefs.thresholds import strictest_threshold
from safe_shield.core.feedback import Event, FeedbackLog
from safe_shield.core.map import Landmarks, SafetyMap
from safe_shield.core.mapping import Mapping, NetworkMapping
from safe_shield.core.recorded import recorded_events
from safe_shield.core.report import Report
from safe_shield.core.rules import Decisions, Rules
from safe_shield.errors import is_finite, require_number, warn
from safe_shield.settings import Settings
from safe_shield.simulation.plants import open_session
from safe_shield.simulation.recovery import RECOVERED
from safe_shield.system import System

_OFTEN = 10
_SHIELDS: "weakref.WeakSet[AdaptiveShield]" = weakref.WeakSet()


class AdaptiveShield(SafetyMap):
    """The DSAF with its feedback. `safe_shield.Shield` describes the attributes.

    Queries take no lock. Whatever changes the feedback or the beliefs holds `lock`.
    """

    def __init__(
        self,
        system: System,
        mapping: Mapping,
        beliefs: BeliefMap,
        settings: Settings,
        *,
        threshold: float,
        probes: np.ndarray,
        origin: dict[str, Any],
        report: Report | None = None,
        landmarks: Landmarks | None = None,
    ) -> None:
        self.system, self.mapping, self.beliefs, self.settings = system, mapping, beliefs, settings
        self.probes, self.origin, self.report, self.landmarks = probes, origin, report, landmarks
        self.state_size = probes.shape[1]
        self.feedback = FeedbackLog(self.state_size, settings.feedback)
        self.updates = 0
        self.waiting = [0, 0]  # Recoveries, and crashes under the agent, since the last adaptation.
        # Hand-over states, each followed by its real label, that the GP has yet to see.
        self.unreplayed: deque[np.ndarray] = deque(maxlen=settings.feedback.log_capacity)
        self.home_process = os.getpid()
        self.threshold_is_given = settings.switch.threshold is not None
        self.chosen_threshold = threshold  # `threshold` is higher while the shield is wary.
        self._out_of_range: Counter[int] = Counter()
        self._unlogged: deque[Event] = deque()
        self._uncounted: deque[Event] = deque()
        self._start_process()
        self.publish()

    def _start_process(self) -> None:
        """Make what cannot travel to a copy or to another process."""
        self.lock = threading.RLock()
        _SHIELDS.add(self)

    def __setattr__(self, name: str, value: Any) -> None:
        super().__setattr__(name, value)
        if name in ("system", "mapping", "beliefs") and "rules" in vars(self):
            self.publish()

    @property
    def threshold(self) -> float:
        """p_t: the backup takes over where Γ_d ≤ p_t. Once you set it, the twin leaves it alone."""
        return self.rules.threshold

    @threshold.setter
    def threshold(self, value: float) -> None:
        require_number("threshold", value, 0, 1)
        with self.lock:
            if value >= (highest := self.rules.table.max()):
                raise ValueError(
                    f"threshold {value} closes every cell: the highest Γ_d is {highest:.6g}"
                )
            self.chosen_threshold, self.threshold_is_given = float(value), True
            self.publish(self.rules.table)

    @property
    def update_every(self) -> int:
        """k_u: the number of recoveries between adaptations."""
        return self.settings.feedback.update_every

    @update_every.setter
    def update_every(self, value: int) -> None:
        self.settings = self.settings.replace(update_every=value)

    @property
    def decisions(self) -> Decisions:
        """What the shield decides by. Setting it makes a worker's copy follow the original."""
        rules = self.rules
        decisions = Decisions(rules.table, rules.threshold, self.updates)
        decisions.mapping = rules.mapping if isinstance(rules.mapping, NetworkMapping) else None
        return decisions

    @decisions.setter
    def decisions(self, value: Decisions) -> None:
        table, threshold, updates = value
        if np.shape(table) != (self.beliefs.grid.size,):
            raise ValueError(
                f"these decisions are another shield's: {np.size(table):,} cells do not fit"
            )
        with self.lock:
            self.chosen_threshold, self.updates = float(threshold), updates
            vars(self)["mapping"] = getattr(value, "mapping", None) or self.mapping
            self.rules = self._rules(np.array(table, np.float64))._replace(
                threshold=self.chosen_threshold
            )

    def _rules(self, table: np.ndarray) -> Rules:
        threshold = self.chosen_threshold
        wary = max(min((threshold + table.max()) / 2, strictest_threshold(table)), threshold)
        levels: dict[str, Any] = dict.fromkeys(
            ("threshold", "step_threshold", "resume_threshold"), threshold
        )
        return Rules(
            self.mapping,
            table,
            wary_threshold=float(wary),
            gate=np.inf,
            **levels,
            **self._scorers(table),
        )

    def publish(self, table: np.ndarray | None = None) -> None:
        """Make the beliefs, or else `table`, and the threshold count from the next decision on."""
        self.rules = self._rules(self.beliefs.fused[:, 0].copy() if table is None else table)

    def add_recoveries(
        self,
        states: Any,
        outcomes: Sequence[Any] | np.ndarray,
        trajectories: Sequence[Any] | None = None,
        *,
        lead_ups: Sequence[Any] | None = None,
    ) -> None:
        """Add recoveries that were recorded elsewhere, adapting after every k_u as usual.

        Args:
            states: (n, state size) states in which the backup took over.
            outcomes: For each, whether it recovered, or "recovered", "crashed" or "timeout".
            trajectories: For each, the (steps + 1, state size) states of the recovery.
            lead_ups: For each, the (k, state size) states before the hand-over, oldest first.
                The default preset credits a success only to those.
        """
        for event in recorded_events(self.state_size, states, outcomes, trajectories, lead_ups):
            self.record(event._replace(safety=self.safety(event.lead_up)[-1]))

    def record(self, event: Event) -> None:
        """Log and count one event, and adapt if that is due."""
        self.submit(event)
        self.catch_up()

    def submit(self, event: Event) -> None:
        """Log one event without ever waiting. `catch_up` does the rest, or all if the log is busy."""
        self._unlogged.append(event)
        if self.lock.acquire(blocking=False):
            try:
                self._log()
            finally:
                self.lock.release()

    def _log(self) -> None:
        while self._unlogged:
            self.feedback.add(event := self._unlogged.popleft())
            if event.lead_up is not None:
                self._uncounted.append(event)

    def catch_up(self, *, adapt: bool = True) -> None:
        """Count the events that were submitted, and adapt after every k_u."""
        while self._unlogged or self._uncounted:
            with self.lock:
                self._log()
                if self._uncounted and self._count(self._uncounted.popleft(), adapt):
                    self.adapt()

    def _count(self, event: Event, may_adapt: bool) -> bool:
        """Count an event into the grid, and tell whether an adaptation is due."""
        missed, recovered = event.outcome is None, event.outcome == RECOVERED
        # The paper learns from hand-overs alone.
        if event.lead_up is None or (missed and self.settings.feedback.credit == "handover"):
            return False
        if not (event.foreseen and recovered):  # That the twin was right says nothing about the map.
            self._credit(event.lead_up, recovered)
        if self.beliefs.training is not None and not missed and is_finite(event.lead_up[-1]):
            self.unreplayed.append(np.append(event.lead_up[-1], recovered))
        if event.safety == 0 and recovered:
            self._note_unknown(event.lead_up[-1:])
        self.waiting[missed] += 1
        if due := may_adapt and self.waiting[missed] >= self.update_every:
            self.waiting[missed] = 0
        return due

    def _credit(self, lead_up: np.ndarray, recovered: bool) -> None:
        self.beliefs.count(self.locate(lead_up[-self.beliefs.memory :]), recovered)

    def _note_unknown(self, states: np.ndarray) -> None:
        """Warn when one feature keeps leaving the range that the fit saw: no feedback opens that."""
        if not isinstance(self.mapping, NetworkMapping) or not is_finite(states):
            return
        (features,), (low, high) = self.system.features_of(states), self.mapping.scaling[:2]
        for index in np.flatnonzero((features < low) | (features > high)).tolist():
            self._out_of_range[index] += 1
            if self._out_of_range[index] == _OFTEN:
                warn(
                    f"{_OFTEN} hand-overs came because feature {index} left the range that the fit "
                    f"saw, {low[index]:.3g} to {high[index]:.3g}. If safety does not depend on it, "
                    "drop it with System(features=...); otherwise cover it with sample_states"
                )

    def adapt(self) -> bool:
        """Bring the map up to date with all the feedback, and tell whether that worked.

        If it did not, there is a warning, the last good map stays, and the feedback is kept.
        """
        with self.lock:
            self.catch_up(adapt=False)
            try:
                self._replay()
                self.beliefs.refresh()
            except Exception as error:
                warn(
                    f"an adaptation failed ({error!r}); the shield keeps its last good map and all "
                    "its feedback, and will try again"
                )
                return False
            self.updates += 1
            self.publish()
            return True

    def _replay(self) -> None:
        """Tell the GP whether the nominal simulator agrees with the new real outcomes."""
        training = self.beliefs.training
        if training is None or not self.unreplayed:
            return
        rows = np.array(self.unreplayed)
        states, real = rows[:, :-1], rows[:, -1] > 0
        seed, system = (self.origin["seed"], len(self.feedback)), self.system
        if threading.current_thread() is not threading.main_thread():
            system = system.with_own_controller()
        with open_session(system, system.make_env, seed) as session:
            simulated = session.simulator.recover(states).outcomes == RECOVERED
        points = training.standardize(system.features_of(states))
        usable = np.isfinite(points).all(axis=1)
        training.process.add(points[usable], (simulated == real)[usable])
        self.unreplayed.clear()

    def copy(self) -> Self:
        """Return a shield that starts from this one's map and feedback, and then goes its own way."""
        other = object.__new__(type(self))
        with self.lock:
            self.catch_up(adapt=False)
            state = self.__getstate__() | self._own_parts()
        other.__setstate__(state | {"home_process": os.getpid()})
        return other

    def _own_parts(self) -> dict[str, Any]:
        parts = {n: copy.deepcopy(getattr(self, n)) for n in ("beliefs", "waiting", "_out_of_range")}
        return parts | {
            "feedback": self.feedback.copy(),
            "unreplayed": self.unreplayed.copy(),
            "_unlogged": deque(),
            "_uncounted": deque(),
        }

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"lock": None, "rules": self.rules._replace(score=None, watch=None)}  # type: ignore[arg-type]

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._start_process()
        self.rules = self.rules._replace(**self._scorers(self.rules.table))

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        return self

    def __repr__(self) -> str:
        return (
            f"Shield(preset={self.origin['preset']!r}, threshold={self.threshold:.4g}, "
            f"recoveries={len(self.feedback)}, updates={self.updates})"
        )


def _after_fork() -> None:
    for shield in list(_SHIELDS):  # A thread of the parent's may have held a lock.
        shield._start_process()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)
