"""How a shield learns while it runs, and how a worker's copy follows it."""

import contextlib
import os
import threading
import weakref
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from safe_shield.background import Background
from safe_shield.core.feedback import Event
from safe_shield.core.learner import Learner
from safe_shield.core.publishing import Publishing
from safe_shield.core.rules import Decisions, Expanded, Guidance, Rules
from safe_shield.errors import ShieldWarning, warn
from safe_shield.found import found_parts, with_found_parts
from safe_shield.map.dsaf import BeliefMap
from safe_shield.map.mapping import NetworkMapping
from safe_shield.map.thresholds import strictest_threshold
from safe_shield.simulation.noise import NoiseGuard
from safe_shield.simulation.recovery import RECOVERED, Attempt
from safe_shield.system import System
from safe_shield.twin.memory import Stretch
from safe_shield.twin.stand_ins import stand_ins
from safe_shield.twin.trust import Trust
from safe_shield.twin.twin import BACKLOG, CHANGED, Twin

_SHIELDS: "weakref.WeakSet[Adapting]" = weakref.WeakSet()


class Adapting(Publishing):
    """The layer of `Shield` that supervisors feed: with outcomes for the map, and steps for the twin."""

    _warm_in = 0  # The process in which the system's functions have been called.

    def _start_process(self) -> None:
        super()._start_process()
        self._learning, self._guard = threading.RLock(), NoiseGuard()
        self._threads: tuple[Background, ...] = ()
        self.users: weakref.WeakSet[Any] = weakref.WeakSet()
        self.modes_run: set[str] = set()
        _SHIELDS.add(self)

    # Feedback.

    def record(self, event: Event) -> None:
        """Log and count one event, and adapt if that is due."""
        self.submit(event)
        self.catch_up()

    def submit(self, event: Event) -> None:
        """Log one event without ever waiting. `catch_up` does the rest, or all if the log is busy."""
        self.adaptation.unlogged.append(event)
        if self.lock.acquire(blocking=False):
            try:
                self.adaptation.log_all()
            finally:
                self.lock.release()
        if event.threshold is not None:
            self.threshold = min(event.threshold, strictest_threshold(self.rules.table))
        if (learner := self.learner) is not None:
            if event.alarm is not None and learner.twin.doubt(event.alarm):
                warn(CHANGED)
            if event.steps is not None:
                learner.hear(event.steps)
                learner.correcting = event.correcting
            if event.rollouts:
                learner.rollouts.append(event.rollouts)
            if event.outcome is not None and not event.foreseen and learner.twin.trusted:
                learner.handovers += 1
            if event.lead_up is not None and event.outcome != RECOVERED and not learner.standing:
                learner.revised = None  # One that an alarm has set aside would not hear of this failure.
        if self.report and (message := self.adaptation.watch.hear(event, self.report.upper_bound)):
            warn(message)
        if event.warning:
            warn(event.warning)

    def catch_up(self, *, adapt: bool = True) -> None:
        """Count the events that were submitted, and adapt after every k_u and any failure."""
        adaptation, every = self.adaptation, self.update_every if adapt else None
        for _ in range(adaptation.backlog):  # Not the later ones, which may never stop coming.
            with self.lock:
                adaptation.log_all()
                if adaptation.uncounted and adaptation.count_next(self.system, self.maps, every):
                    self.adapt()
        if adapt and adaptation.stale:  # A failure waits for no k_u.
            self._refresh()

    def adapt(self) -> bool:
        """Bring the map up to date with all the feedback, and tell whether that worked.

        If it did not, there is a warning, the last good map stays, and the feedback is kept.
        """
        with self.lock:
            self.catch_up(adapt=False)
            if worked := self._refresh():
                self.adaptation.updates += 1
            return worked

    def _refresh(self) -> bool:
        with self.lock:
            if worked := self.adaptation.refresh(self.system, self.maps, self.origin["seed"]):
                self.publish()
            return worked

    # The twin.

    def start_twin(self) -> Twin:
        """Give the shield a twin that has seen nothing, and so changes no rule."""
        twin, marks = Twin(self.system), self.landmarks
        elsewhere = self.probes[:0] if marks is None else marks.states[marks.recovered]
        episodes = self.report.simulated_episodes if self.report else 0
        self.learner = Learner(twin, elsewhere, episodes, self.origin["seed"])
        self.settings = self.settings.replace(twin=True)
        return twin

    def need_twin(self, purpose: str) -> Twin:
        """Return the twin, starting one if this shield can have one, or else say why it cannot."""
        if self.twin is None and self.settings.data.source != "exploration":
            raise ValueError(f"{purpose} needs a twin, and the paper's preset has none; fit the default")
        twin = self.twin or self.start_twin()
        if self.system.set_state is None:
            raise ValueError(f"{purpose} needs a twin, but {twin.problem}")
        return twin

    def reset_twin(self) -> None:
        """Forget the real plant: the twin, its revision, and the real outcomes in the map.

        The map is then as it was fitted, or last expanded. The log of recoveries stays, and so does a
        threshold that you set.
        """
        if self.settings.data.source != "exploration":
            self.need_twin("reset_twin")
        with self._learning, self.lock:
            self.catch_up(adapt=False)
            if (learner := self.learner) is not None:
                learner.twin.reset()
                learner.twin.bind(self.system)  # A simulator that failed gets another try.
                learner.forget(learner.labels.untested())
            old = self.fitted.beliefs
            self.fitted.beliefs = BeliefMap.start(
                old.grid, old.settings, old.stakes, old.prior, old.support
            )
            self.adaptation.forget(failures=True)
            self.publish()

    def learn(self, logged: Sequence[Stretch] = ()) -> None:
        """Do all the work that decisions have left: adapt, identify the plant, and revise the map.

        It can take seconds. The wrapper calls it between episodes, and a `Supervisor` in a thread.
        """
        self.catch_up()
        if (learner := self.learner) is None:
            return
        twin = learner.twin
        with self._learning:
            if not (logged or twin.has_news or learner.rollouts):
                return
            before = twin.estimate
            with self._simulating(learner):
                try:
                    twin.study(logged, self.rules.downhill)
                finally:  # Also if a warning was raised as an error.
                    if twin.estimate is not before:
                        learner.review()
                        self.publish()
                self._revise(learner)
                if learner.learn_from_rollouts(self.maps[-1]):
                    self.publish()

    def _revise(self, learner: Learner) -> None:
        estimate, failures = learner.twin.estimate, self.feedback.failures
        if not (estimate and learner.twin.trusted and learner.is_due(estimate, failures)):
            return
        given = self.given and self.given.threshold
        revised = learner.revise(estimate, self.fitted, self.settings, failures, given, self.agent_runs)
        if revised is not None or learner.revised is not None:
            with self.lock:
                if revised is not None:
                    self.adaptation.recount(self.system, revised.map)
                learner.revised = revised
                self.publish()

    @contextlib.contextmanager
    def _simulating(self, learner: Learner) -> Iterator[None]:
        """Run the twin's simulator. If it raises, go on without the twin and without its revision."""
        try:
            with self._guard:
                yield
        except ShieldWarning:
            raise
        except Exception as error:
            learner.twin.doubts.problem, learner.revised = (
                f"the simulator cannot be run ({error!r})",
                None,
            )
            learner.twin.close()
            self.publish()
            warn(f"there is no twin, since {learner.twin.problem}. The fitted map decides alone")

    def wake(self, *, wait: bool = False) -> None:
        """Have `learn` done in the background. The map has its own thread, so it awaits no revision."""
        if not (self._threads and self._threads[0].alive):
            self._threads = Background(self.catch_up), Background(self._learn_for_users)
        for thread in self._threads:
            thread.wait() if wait else thread.wake()

    @property
    def behind(self) -> bool:
        """Whether steps or outcomes arrive faster than the background takes them in."""
        twin = self.twin
        return self.adaptation.backlog >= BACKLOG or (twin is not None and twin.backlog >= BACKLOG)

    def _learn_for_users(self) -> None:
        if self.users:
            self.prepare()  # After a fork or a `close` there are no simulators.
        self.learn()
        if not self.users:
            self.close_simulators()

    def prepare(self, *, again: bool = False) -> None:
        """Compile and build all that a decision needs, so that none has to.

        Args:
            again: Call the system's functions even if this process has before.
        """
        system, state = self.system, self.probes[0]
        if again or self._warm_in != os.getpid():
            self._warm_in = os.getpid()
            for call in (
                lambda: system.has_failed(state.copy(), False),
                lambda: system.recovered(state.copy()),
                lambda: Attempt(system.with_own_controller(), state.copy()).action(),
            ):
                with contextlib.suppress(Exception):  # It will raise again when it matters.
                    call()
            self.watch(state)
            self.project(self.probes[:1])
        learner = self.learner
        if learner and learner.twin.trust is Trust.TRUSTED and self._rules.predictor is None:
            with self._learning, self._simulating(learner):
                learner.twin.prepare()
                with self.lock:  # A worker's maps are stale, so it must keep the rules that it was sent.
                    self._rules = replace(self._rules, predictor=learner.twin.predictor)
                if self._rules.fallback is None:  # It was copied just as the twin earned its trust.
                    self.publish()

    def prepare_stand_ins(self) -> None:
        """Build what corrects actions while the twin is not trusted."""
        if (learner := self.learner) and not (learner.twin.stand_ins or learner.twin.problem):
            with self._learning, self._simulating(learner):
                learner.twin.stand_ins = learner.twin.stand_ins or stand_ins(learner.twin.simulators)

    def release(self, user: Any) -> None:
        """Take a supervisor off `users`, and with the last one close the twin's simulators."""
        self.users.discard(user)
        if not self.users:
            self.close_simulators()

    def close_simulators(self) -> None:
        """Close the twin's simulators. `prepare` builds them again."""
        if (twin := self.twin) is not None:
            with self._learning, self.lock:
                twin.close()
                self._rules = replace(self._rules, predictor=None)

    # A worker's copy.

    @property
    def decisions(self) -> Decisions:
        """What the shield decides by. Setting it makes a worker's copy follow the original."""
        rules = self.rules
        network = rules.mapping if isinstance(rules.mapping, NetworkMapping) else None
        return Decisions(rules.table, rules.threshold, self.updates, network)

    @decisions.setter
    def decisions(self, value: Decisions) -> None:
        table, threshold, updates, mapping = value
        if np.shape(table) != self._rules.table.shape:
            raise ValueError(
                f"these decisions are another shield's: {np.size(table):,} cells do not fit"
            )
        with self.lock:
            self.adaptation.updates, rules = updates, self._rules
            self._rules = replace(
                rules,
                mapping=mapping or rules.mapping,
                table=np.array(table, np.float64),
                levels=rules.levels._replace(threshold=float(threshold)),
                chosen=None,
            )

    @property
    def guidance(self) -> Guidance:
        """What the look-ahead goes by. Setting it makes a worker's copy follow the original."""
        rules, twin = self.rules, self.twin
        fallback = (rules.fallback.table, rules.fallback.levels) if rules.fallback else None
        estimate, expanded = twin.shared() if twin and not twin.problem else None, None
        if self.expansions:
            network = mapping if isinstance(mapping := self.fitted.mapping, NetworkMapping) else None
            expanded = Expanded(self.expansions, found_parts(rules.system)[1], network)
        return Guidance(estimate, rules.levels, fallback, rules.screen, expanded)

    @guidance.setter
    def guidance(self, value: Guidance) -> None:
        estimate, levels, fallback, screen, expanded = value
        if expanded and expanded.number != self.expansions:
            self._adopt_backup(with_found_parts(self.system, {}, expanded.found), expanded.number)
            self.fitted.mapping = expanded.mapping or self.fitted.mapping
        if estimate is not None or self.twin is not None:
            (self.twin or self.start_twin()).follow(estimate)
        rules = self._rules
        after_alarm = fallback and Rules(self.system, self.fitted.mapping, rules.grid, *fallback)
        epoch = estimate.epoch if estimate else 0
        self._rules = replace(
            rules,
            system=self.system,
            levels=levels,
            predictor=None,
            fallback=after_alarm,
            epoch=epoch,
            screen=screen,
            chosen=None,
        )
        self.prepare()

    def _adopt_backup(self, system: System, number: int) -> None:
        self.origin = self.origin | {"expansions": number, "fingerprint": self.fingerprint}
        self._system = system
        if self.twin is not None:
            self.twin.bind(system)


def _after_fork() -> None:
    for shield in list(_SHIELDS):  # A thread of the parent's may have held a lock, or used a simulator.
        shield._start_process()
        shield.close_simulators()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)
