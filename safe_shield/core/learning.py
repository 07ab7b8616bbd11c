"""A shield with a twin: when the twin learns, and what that changes in the map."""

import contextlib
import dataclasses
import os
import threading
from collections import deque
from collections.abc import Sequence
from typing import Any

import numpy as np

from safe_shield.background import Background, breathe
from safe_shield.beliefs.thresholds import strictest_threshold
from safe_shield.core import revision
from safe_shield.core.feedback import Event
from safe_shield.core.mapping import Mapping
from safe_shield.core.recorded import checked_rows
from safe_shield.core.revision import Prior, Revision
from safe_shield.core.rules import Guidance, Rules
from safe_shield.core.shield import AdaptiveShield
from safe_shield.errors import ShieldWarning, warn
from safe_shield.simulation.recovery import RECOVERED, Attempt
from safe_shield.twin.logs import logged_stretches
from safe_shield.twin.memory import Stretch
from safe_shield.twin.predictor import Findings
from safe_shield.twin.twin import Twin, is_hopeless

_KEPT_FAILURES, _KEPT_SUCCESSES = 1000, 100


class LearningShield(AdaptiveShield):
    """The DSAF with its twin. `safe_shield.Shield` describes the attributes."""

    twin: Twin | None = None
    revision: Revision | None = None
    revised_for: Findings | None = None  # The twin on which the prior was last revised.
    fitted_prior: Prior | None = None  # Kept while a revised one is in its place.
    wary = False  # The plant has changed, and the map has not caught up.
    _warm_in = 0
    _judged: Findings | None = None

    def __init__(self, *parts: Any, **more: Any) -> None:
        super().__init__(*parts, **more)
        # The lead-ups of the latest failures and successes, to be counted again under a tuned mapping.
        self.lessons = (
            deque[np.ndarray](maxlen=_KEPT_FAILURES),
            deque[np.ndarray](maxlen=_KEPT_SUCCESSES),
        )
        if self.settings.learning.twin and self.settings.data.source == "exploration":
            self.twin = Twin(self.system)

    def _start_process(self) -> None:
        super()._start_process()
        self._learning = threading.RLock()
        self._threads: tuple[Background, ...] = ()

    def __setattr__(self, name: str, value: Any) -> None:
        super().__setattr__(name, value)
        if name == "system" and self.twin is not None:
            self.twin.bind(value)

    @property
    def fitted_mapping(self) -> Mapping:
        return self.mapping if self.fitted_prior is None else self.fitted_prior.mapping

    def _credit(self, lead_up: np.ndarray, recovered: bool) -> None:
        super()._credit(lead_up, recovered)
        if self.twin is not None:
            self.lessons[recovered].append(lead_up)

    def need_twin(self, purpose: str) -> Twin:
        """Return the twin, starting one if this shield can have one, or else say why it cannot."""
        if self.twin is None:
            if self.settings.data.source != "exploration":
                raise ValueError(
                    f"{purpose} needs a twin, and the paper's preset has none; fit the default"
                )
            self.settings, self.twin = self.settings.replace(twin=True), Twin(self.system)
            log = self.feedback.arrays()  # Of the failures so far, only their last states are known.
            self.lessons[False].extend(log["state"][log["outcome"] != "recovered", None])
        if self.system.set_state is None:
            raise ValueError(f"{purpose} needs a twin, but {self.twin.problem}")
        return self.twin

    def _rules(self, table: np.ndarray) -> Rules:
        rules = super()._rules(table)
        levels: dict[str, float] = {}
        resumed = self.report and self.report.resumed
        if resumed and resumed.threshold > self.report.threshold:  # type: ignore[union-attr]
            levels["resume_threshold"] = (
                self.revision.resume_threshold if self.revision else resumed.threshold
            )
        if self.wary:
            levels["threshold"] = rules.wary_threshold
        elif self.revision is not None:
            rules = rules._replace(gate=max(self.revision.gate, rules.threshold))
            levels["step_threshold"] = self.revision.step_threshold
        elif self.report is not None and self.report.step_threshold is not None:
            levels["step_threshold"] = self.report.step_threshold
        return rules if self.threshold_is_given else rules._replace(**levels)  # type: ignore[arg-type]

    @property
    def resume_threshold(self) -> float:
        """The p_t once an episode has resumed: `threshold`, unless the fit found that too loose."""
        return max(self.rules.threshold, self.rules.resume_threshold)

    @property
    def guidance(self) -> Guidance:
        """What the look-ahead goes by. Setting it makes a worker's copy follow the original."""
        twin, rules = self.twin, self.rules
        return Guidance(
            twin.findings if twin and not twin.problem else None,
            rules.gate,
            rules.step_threshold,
            rules.resume_threshold,
        )

    @guidance.setter
    def guidance(self, value: Guidance) -> None:
        if value.findings is not None or self.twin is not None:
            self.twin = self.twin or Twin(self.system)
            self.twin.follow(value.findings, self.probes[0])
        self.rules = self.rules._replace(
            gate=value.gate, step_threshold=value.step_threshold, resume_threshold=value.resume_threshold
        )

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
            self.rules.score(state.copy())
            self.rules.watch(state.copy())
            self.project(self.probes[:1])
        if (twin := self.twin) is not None and twin.predictor is None and twin.trusted:
            twin.follow(twin.findings, self.probes[0])

    def submit(self, event: Event) -> None:
        if event.threshold is not None:
            self.threshold = min(event.threshold, strictest_threshold(self.rules.table))
        if (twin := self.twin) is not None:
            if event.mismatch and twin.trusted:
                twin.doubt()
                self.wary, rules = True, self.rules
                threshold = rules.threshold if self.threshold_is_given else rules.wary_threshold
                self.rules = rules._replace(threshold=threshold, gate=np.inf)
            if event.steps is not None:
                twin.add(event.steps)
            if event.foreseen:
                twin.note(event.outcome == RECOVERED)
            elif event.outcome is not None and twin.trusted:
                twin.tally.handovers += 1
        super().submit(event)

    def add_transitions(
        self, states: Any, actions: Any, next_states: Any, *, backup: Any = None
    ) -> None:
        """Teach the twin from logged steps of the real plant, and revise the map if it earns trust.

        Keep the rows in the order in which they happened: lag and delay show only in steps that
        follow on each other. A malformed batch adds nothing.

        Args:
            states, next_states: (n, state size), before and after each action.
            actions: The n actions that were applied, the agent's or the backup's.
            backup: Whether they are in the backup's units, for all or for each. By default that is
                told from the action space that each lies in.
        """
        twin = self.need_twin("add_transitions")
        before = checked_rows("states", states, self.state_size)
        after = checked_rows("next_states", next_states, self.state_size)
        with self._learning:
            if twin.problem:
                raise ValueError(f"add_transitions needs a twin, but {twin.problem}")
            self._study(twin, logged_stretches(twin.shop, before, actions, after, backup))

    def learn(self) -> None:
        """Do all the work that decisions have left: adapt, identify the plant, and revise the map.

        It can take seconds. The wrapper calls it between episodes, and a `Supervisor` in a thread.
        """
        self.catch_up()
        if (twin := self.twin) is None or twin.problem:
            return
        with self._learning:
            try:
                self._study(twin)
            except ShieldWarning:
                raise
            except Exception as error:
                twin.give_up(f"the simulator cannot be run ({error!r})")
                self._restore_fit()

    def wake(self, *, wait: bool = False) -> None:
        """Have `learn` done in the background. The map has its own thread, so it awaits no revision."""
        if not (self._threads and self._threads[0].alive):
            self._threads = Background(self.catch_up), Background(self.learn)
        for thread in self._threads:
            thread.wait() if wait else thread.wake()

    def _study(self, twin: Twin, logged: Sequence[Stretch] = ()) -> None:
        changes = twin.tally.changes
        twin.study(logged)
        if twin.tally.changes != changes and not self.wary:
            self._be_wary(True)
        if (findings := twin.findings) is None:
            return
        if not twin.trusted:
            if twin.problem or is_hopeless(findings, twin.tally):
                self._restore_fit()
            return
        fresh, self._judged = findings is not self._judged, findings
        if fresh and not twin.saves_starts():
            warn(
                f"the backup cannot save the plant that the twin has identified ({twin.describe()}), "
                "even from its start. No shield can help: improve the backup"
            )
            self._be_wary(True)
        elif (fresh or not self.wary) and self._revision_is_due(twin, findings, fresh):
            self._revise(twin, findings)
        elif fresh and self.wary:
            self._be_wary(False)

    def _failures(self) -> int:
        return sum(self.feedback.counts[name] for name in ("crashed", "timeout", "agent_crashes"))

    def _revision_is_due(self, twin: Twin, findings: Findings, fresh: bool) -> bool:
        if self.revision is None or self.revised_for is None:
            return fresh
        if fresh and revision.has_moved(twin, findings, self.revised_for):
            return True
        last, enough = self.revision, revision.ENOUGH_HANDOVERS
        looks_ahead = twin.tally.handovers < enough / 2  # Or else a full revision is about to be due.
        if looks_ahead and last.gate == revision.NO_GATE and len(twin.starts) >= enough:
            return True
        if twin.tally.handovers < max(enough, 6 * last.handovers):
            return False
        # By now the agent's starts and habits are known far better than they were.
        few_starts = last.handovers < len(twin.starts) and revision.starts_are_new(twin)
        return last.handovers < enough or few_starts or self._failures() > last.failures + 1

    def _revise(self, twin: Twin, findings: Findings) -> None:
        beliefs = self.beliefs
        fitted = self.fitted_prior or Prior(
            beliefs.prior, beliefs.support, beliefs.stakes, self.chosen_threshold, self.mapping
        )
        size, handovers = self.report.simulated_episodes if self.report else 0, twin.tally.handovers
        count = revision.affordable_episodes(findings, self.settings, size, handovers)
        # A prior of the user's own has no states behind it, and is not ours to replace.
        if not count or twin.shop.translator.problem or not fitted.support.any():
            self._restore_fit()
            twin.remark = "The map is not revised on it: " + (
                twin.shop.translator.problem
                or (
                    "the prior is your own" if count else "the simulator is too slow for revision_budget"
                )
            )
            return
        number, landmarks = self.revision.number + 1 if self.revision else 1, self.landmarks
        prior, record = revision.revise(
            twin,
            findings,
            count,
            grid=beliefs.grid,
            mapping=fitted.mapping,
            settings=self.settings,
            elsewhere=self.probes[:0] if landmarks is None else landmarks.states[landmarks.recovered],
            rng=np.random.default_rng((self.origin["seed"], number, twin.tally.changes)),
        )
        record = dataclasses.replace(
            record, number=number, handovers=handovers, failures=self._failures()
        )
        with self.lock:
            if twin.trusted and (
                not self.threshold_is_given or self.chosen_threshold < prior.beliefs[:, 0].max()
            ):
                self.fitted_prior, self.revision, self.revised_for, twin.remark = (
                    fitted,
                    record,
                    findings,
                    "",
                )
                self._take_prior(prior)

    def _restore_fit(self) -> None:
        with self.lock:
            prior, self.fitted_prior, self.revision, self.revised_for = (
                self.fitted_prior,
                None,
                None,
                None,
            )
            if prior is not None:
                self._take_prior(prior)
            elif self.wary:
                self._be_wary(False)

    def _take_prior(self, prior: Prior) -> None:
        beliefs = self.beliefs
        beliefs.prior, beliefs.support, beliefs.stakes = prior[:3]
        if prior.mapping is not self.mapping:
            vars(self)["mapping"] = prior.mapping  # It is published below, together with its table.
            beliefs.evidence = np.zeros_like(beliefs.evidence)
            for recovered, lead_ups in enumerate(self.lessons):
                for lead_up in lead_ups:
                    breathe()
                    super()._credit(lead_up, bool(recovered))
        beliefs.refresh()
        self.chosen_threshold = self.chosen_threshold if self.threshold_is_given else prior.threshold
        self.wary = False
        self.publish()

    def _be_wary(self, wary: bool) -> None:
        with self.lock:
            self.wary = wary
            self.publish(self.rules.table)

    def _own_parts(self) -> dict[str, Any]:
        return super()._own_parts() | {
            "twin": self.twin and self.twin.copy(),
            "lessons": tuple(each.copy() for each in self.lessons),
        }

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_learning": None, "_threads": ()}
