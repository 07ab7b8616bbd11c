"""`Shield`: a map, a feedback log and a learner, and the snapshot of them that decisions read."""

import contextlib
import hashlib
import os
import threading
import weakref
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Literal, Self

import numpy as np

from safe_shield.background import Background
from safe_shield.beliefs.dsaf import BeliefMap
from safe_shield.beliefs.thresholds import strictest_threshold
from safe_shield.core.adaptation import Adaptation
from safe_shield.core.expansion import Expansion
from safe_shield.core.feedback import Event, FeedbackLog
from safe_shield.core.learner import Learner
from safe_shield.core.map import Given, Landmarks, Levels, SafetyMap
from safe_shield.core.mapping import CustomMapping, Mapping, NetworkMapping
from safe_shield.core.recorded import checked_rows, recorded_events, without_labels
from safe_shield.core.report import Report
from safe_shield.core.revision import Revision
from safe_shield.core.rules import Decisions, Expanded, Guidance, Rules
from safe_shield.core.task import NOMINAL, TWIN, TaskReport
from safe_shield.cuts import collected_cuts
from safe_shield.errors import ShieldWarning, require_count, require_number, warn
from safe_shield.evaluation.task import EPISODES, check_task
from safe_shield.files.export import export_rules
from safe_shield.files.identity import Identity, first_actions
from safe_shield.files.storage import load_shield, save_shield
from safe_shield.found import found_parts, with_found_parts
from safe_shield.logs.intake import Intake
from safe_shield.logs.summary import LogSummary
from safe_shield.logs.table import read_table
from safe_shield.policies.policy import Policy, as_policy
from safe_shield.settings import Settings
from safe_shield.simulation.episodes import Episodes
from safe_shield.simulation.noise import NoiseGuard
from safe_shield.simulation.plants import Plants
from safe_shield.simulation.recovery import Attempt
from safe_shield.system import System
from safe_shield.twin.estimate import Trust
from safe_shield.twin.memory import Stretch
from safe_shield.twin.plant import twin_system
from safe_shield.twin.twin import BACKLOG, CHANGED, Twin
from safe_shield.wrappers.interrupts import Uninterrupted

if TYPE_CHECKING:
    from safe_shield.fitting.expanding import Grown

_SHIELDS: "weakref.WeakSet[Shield]" = weakref.WeakSet()


class Shield:
    """A map of where the backup can still recover. Get one from `fit_shield` or `Shield.load`.

    Several wrappers and supervisors may share one shield, from any threads. Gymnasium deep-copies
    an env's keywords, so `copy.deepcopy` returns the same shield; `copy()` makes an independent one.

    Queries take no lock: they read `rules`. Whatever changes a map or the log holds `lock`.

    Attributes:
        report: How the shield did on held-out simulated episodes. None for the paper's preset.
        landmarks: The states that t-SNE embedded. None with a mapping of your own.
        origin: The preset and seed of the fit, and how often it has been expanded.
        fitted: The map that the fit made, with the real outcomes counted on top.
        learner: The twin and the map that it has revised, if there is a twin.
        policy: The agent of the fit, for `expand`. It is neither saved nor sent to workers.
        agent_runs: Labelled pieces of its runs, which every later map takes in. They are saved.
        users: The supervisors that run it. Its simulators are closed with the last of them.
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
        identity: Identity | None = None,
    ) -> None:
        self._system, self.settings, self.probes, self.origin = system, settings, probes, origin
        self.report, self.landmarks, self.state_size = report, landmarks, probes.shape[1]
        self.fitted = SafetyMap(
            mapping, beliefs, report.levels(threshold) if report else Levels(threshold, threshold)
        )
        self.given = None if settings.switch.threshold is None else Given(threshold)
        self.adaptation, self.home_process = Adaptation(self.state_size, settings.feedback), os.getpid()
        self.learner: Learner | None = None
        self.policy: Policy | None = None
        self.agent_runs: Episodes | None = None
        self._warm_in = 0  # The process in which the system's functions have been called.
        self._start_process()
        if settings.learning.twin and settings.data.source == "exploration":
            self.start_twin()
        self.publish()
        # Taken now, so that a save needs no simulator and never calls the controller.
        self.identity = identity or Identity.of(system, probes)
        if identity is None:  # A file's system is checked first.
            self.prepare()

    def _start_process(self) -> None:
        """Make what cannot travel to a copy or to another process."""
        self.lock, self._learning, self._guard = threading.RLock(), threading.RLock(), NoiseGuard()
        self._threads: tuple[Background, ...] = ()
        self.users: weakref.WeakSet[Any] = weakref.WeakSet()
        _SHIELDS.add(self)

    # The parts.

    @property
    def system(self) -> System:
        """As given, with whatever the fit found."""
        return self._system

    @system.setter
    def system(self, system: System) -> None:
        self._system = system
        if self.twin is not None:
            self.twin.bind(system)
        self.publish()

    @property
    def twin(self) -> Twin | None:
        """What it has learned of the real plant. None for the paper's preset."""
        return self.learner.twin if self.learner else None

    @property
    def revision(self) -> Revision | None:
        """How the map did on the twin, for as long as one that the twin has revised decides."""
        return revised.record if (revised := self.learner and self.learner.standing) else None

    @property
    def maps(self) -> list[SafetyMap]:
        """The fitted map, and the revised one if there is one. The last decides."""
        revised = self.learner and self.learner.standing
        return [self.fitted, revised.map] if revised else [self.fitted]

    @property
    def mapping(self) -> Mapping:
        """Ψ of the map that decides."""
        return self.rules.mapping

    @property
    def beliefs(self) -> BeliefMap:
        """The grid, with the prior, feedback and fused beliefs."""
        return self.maps[-1].beliefs

    @property
    def feedback(self) -> FeedbackLog:
        """The log of the real system's recoveries."""
        return self.adaptation.log

    @property
    def updates(self) -> int:
        """The number of adaptations so far, not counting those that a failure brought forward."""
        return self.adaptation.updates

    @property
    def update_every(self) -> int:
        """k_u: the number of recoveries between adaptations."""
        return self.settings.feedback.update_every

    @update_every.setter
    def update_every(self, value: int) -> None:
        self.settings = self.settings.replace(update_every=value)

    @property
    def fingerprint(self) -> str:
        """Equal for shields of one fit: a shield, its copies, and its saved file."""
        if "fingerprint" in self.origin:  # It has been expanded.
            return str(self.origin["fingerprint"])
        mapping, grid = self.fitted.mapping, self.fitted.beliefs.grid
        numbers = self.project(self.probes) if isinstance(mapping, CustomMapping) else mapping.packed
        shape = np.array([*grid.shape, grid.extent], np.float64)
        return hashlib.sha256(shape.tobytes() + numbers.tobytes()).hexdigest()

    # The snapshot.

    @property
    def rules(self) -> Rules:
        """What decides now. An alarm takes effect here, at once and whatever the learner is doing."""
        rules = self._rules
        if rules.fallback and self.learner and self.learner.twin.doubts(rules.epoch):
            return rules.fallback
        return rules

    def publish(self) -> None:
        """Make the maps, the twin and the threshold count from the next decision on."""
        with self.lock:
            twin = self.twin
            estimate = twin.estimate if twin else None
            fitted, *revised = (Rules.of(self.system, each) for each in self.maps)
            rules = revised[0] if revised else fitted
            if twin and estimate:
                cautious = fitted.cautious(estimate.starts, self.fitted.beliefs.prior[:, 0].max())
                if revised or twin.trusted:
                    rules = replace(
                        rules,
                        predictor=twin.predictor,
                        fallback=cautious,
                        epoch=estimate.epoch,
                        screen=self.learner.labels.screen if self.learner else None,
                    )
                elif twin.calls_for_caution:
                    rules = cautious
            if self.adaptation.watch.alarmed:
                rules = rules.overruled(estimate.starts if estimate else None)
            self._rules = rules.under(self.given)

    @property
    def threshold(self) -> float:
        """p_t: the backup takes over where Γ_d ≤ p_t.

        If you lower it, it stays there. If you raise it, the shield may only raise it further.
        """
        return self.rules.threshold

    @threshold.setter
    def threshold(self, value: float) -> None:
        require_number("threshold", value, 0, 1)
        with self.lock:
            if value >= (highest := self.rules.table.max()):
                raise ValueError(
                    f"threshold {value} closes every cell: the highest Γ_d is {highest:.6g}"
                )
            self.given = Given(float(value), value >= (self.rules.chosen or self.rules.levels).threshold)
            self._rules = self._rules.under(self.given)

    @property
    def resume_threshold(self) -> float:
        """The p_t once an episode has resumed: `threshold`, and a reserve."""
        return self.rules.resume_threshold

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

    # Queries.

    def safety(self, states: Any) -> Any:
        """Return Γ_d: a float for one state, or an (n,) array for (n, state size) states.

        A state that is off the grid, unlike any in the fit, or not finite gets 0.
        """
        states = np.asarray(states, np.float64)
        if states.shape == (self.state_size,):
            return self.rules.score(states.copy())  # Contiguous and writable, as the kernel wants it.
        return self.rules.safety(self._batch(states))

    def score(self, state: Any) -> float:
        """Return Γ_d of exactly one state."""
        if np.shape(state) != (self.state_size,):
            raise ValueError(f"a state must have shape ({self.state_size},), got {np.shape(state)}")
        return self.safety(state)

    def watch(self, state: Any) -> float:
        """`score`, but -1 where the system's `failed` holds."""
        self.score(state)
        return self.rules.watch(np.array(state, np.float64))

    def project(self, states: Any) -> np.ndarray:
        """Ψ: map (n, state size) states to (n, dimensions) points, which are NaN if unknown."""
        return self.rules.project(self._batch(states))

    def locate(self, states: Any) -> np.ndarray:
        """L: give each of (n, state size) states its flat cell index, or -1 if it has none."""
        return self.rules.grid.locate(self.project(states))

    def _batch(self, states: Any) -> np.ndarray:
        states = np.asarray(states, np.float64, "C")
        if states.ndim != 2 or states.shape[1] != self.state_size:
            raise ValueError(
                f"states must have shape ({self.state_size},) or (n, {self.state_size}), got "
                f"{states.shape}; the shield reads the state, not the agent's observation"
            )
        return states

    # Feedback.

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
        rules = self.rules  # Those under which they were recorded, as far as can be known.
        for event in recorded_events(self.state_size, states, outcomes, trajectories, lead_ups):
            staged = bool(rules.safety(self._batch(event.lead_up)).max() <= rules.threshold)
            self.record(event._replace(safety=self.safety(event.lead_up)[-1], staged=staged))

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
            if event.rollouts:
                learner.rollouts.append(event.rollouts)
            if event.outcome is not None and not event.foreseen and learner.twin.trusted:
                learner.handovers += 1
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

    def add_transitions(
        self, states: Any, actions: Any, next_states: Any, *, backup: Any = None
    ) -> LogSummary:
        """Teach the twin from logged steps of the real plant, and revise the map if it earns trust.

        Keep the rows in the order in which they happened: lag and delay show only in steps that
        follow on each other. Arrays, lists and DataFrames will do. Rows on the ground are left out,
        and q and -q are one attitude. The result says what was done.

        Args:
            states: (n, state size), before each action.
            actions: The n actions that were applied, the agent's or the backup's.
            next_states: (n, state size), after each action.
            backup: Whether they are in the backup's units, for all or for each. By default that is
                told from the action space that each lies in.

        Raises:
            ValueError: The log is malformed, or seems to have other units, another rate, swapped
                actuators, other axes or signs, or the other layer's actions. The twin is then as it was.
        """
        twin = self.need_twin("add_transitions")
        before = checked_rows("states", states, self.state_size)
        after = checked_rows("next_states", next_states, self.state_size)
        actions, backup = without_labels(actions), without_labels(backup, flat=True)
        with self._learning:
            with self._guard:
                intake = self._intake(twin, "add_transitions")
                logged, summary = intake.transitions(before, actions, after, backup)
            self.learn(logged)
        return summary

    def add_log(
        self,
        table: Any,
        *,
        states: Sequence[Any],
        actions: Sequence[Any],
        time: Any,
        time_unit: float = 1.0,
        period: float,
        backup: Any = None,
    ) -> LogSummary:
        """Do as `add_transitions` with a table as a logger wrote it, and say what was done.

        Channels of any rates are brought onto the control period, and the log is split at its gaps.

        Args:
            table: A DataFrame or a dict of columns. A cell is blank where its channel has no sample.
            states: The columns of the state, in the simulator's order.
            actions: The columns of the action that was applied from each row's time on.
            time: The clock's column: numbers, dates or durations.
            time_unit: The seconds in one unit of a clock of numbers, such as 1e-6.
            period: The seconds in one step of the simulator.
            backup: As for `add_transitions`, or the name of a column that says it for each row.

        Raises:
            ValueError: As for `add_transitions`, or a column or the clock cannot be read.
        """
        twin = self.need_twin("add_log")
        columns = read_table(table, states, actions, time, time_unit, period, backup)
        with self._learning:
            with self._guard:
                logged, summary = self._intake(twin, "add_log").table(columns, backup)
            self.learn(logged)
        return summary

    def _intake(self, twin: Twin, purpose: str) -> Intake:
        if twin.problem:
            raise ValueError(f"{purpose} needs a twin, but {twin.problem}")
        return Intake(twin.simulators, self.fitted.mapping)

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
                learner.forget()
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
            learner.twin.problem, learner.revised = f"the simulator cannot be run ({error!r})", None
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

    # The task.

    def _best_known(self, purpose: str) -> tuple[System, str]:
        """Return the system on the twin if that is trusted, or else as it is, and which."""
        if (twin := self.twin) and twin.trusted and (estimate := twin.estimate):
            return twin_system(self.system, estimate), TWIN
        if self.feedback.counts["episodes"] or len(self.feedback) or (twin and twin.counts.steps):
            cause = f"the twin is {twin.status}" if twin else "there is no twin"
            warn(f"{purpose} runs on the nominal simulator, and says nothing of the real plant: {cause}")
        return self.system, NOMINAL

    def check_agent(
        self, agent: Any, *, episodes: int = EPISODES, seed: int = 0, n_jobs: int | None = -1
    ) -> TaskReport:
        """Say what the map, as it is now, costs an agent: on the twin if that is trusted.

        Args:
            agent: A Stable-Baselines3 model, a run's folder, or a function from observation to action.
            n_jobs: Workers, as in joblib.
        """
        require_count("episodes", episodes, 1)
        require_count("seed", seed, 0)
        policy = as_policy(agent)
        self.learn()
        rules, (system, plant) = self.rules, self._best_known("check_agent")
        plants = Plants(system, [system.make_env], (seed, 20), n_jobs)
        return replace(check_task(plants, policy, rules.safety, rules.threshold, episodes), plant=plant)

    @property
    def expansions(self) -> int:
        """How often the result of `expand` has been taken."""
        return int(self.origin.get("expansions", 0))

    def expand(
        self,
        *,
        agent: Any = None,
        n_jobs: int | None = -1,
        progress: Callable[[str, float], None] | Literal[False] | None = None,
    ) -> Expansion:
        """Grow the safe region toward the recent hand-overs. It can take minutes.

        A backup that the fit found is trained further, and the map is fitted again, on the twin if
        that is trusted. The result is taken, all at once, only if held-out runs show it no less safe.
        A controller of your own is never replaced. Other threads can go on running the shield.

        Args:
            agent: As for `fit_shield`, and by default the one that was given there. The region also
                grows along its runs on the twin. A file holds only pieces of its earlier runs.
            n_jobs: As for `fit_shield`.
            progress: As for `fit_shield`.

        Raises:
            ValueError: The system's state cannot be set, or the preset is the paper's.
        """
        from safe_shield.fitting.expanding import Expanding  # A process that only decides needs neither.
        from safe_shield.fitting.progress import shown

        twin = self.need_twin("expand")
        policy = self.policy if agent is None else as_policy(agent)
        self.learn()
        with self.lock:
            lead_ups, rules = [*self.adaptation.recent], self.rules
            system, plant = self._best_known("expand")
            exact = bool(twin.trusted and twin.estimate and twin.estimate.hold == 1)
        if not lead_ups:
            return Expansion("there has been no hand-over to grow toward")
        if self.learner is None or self.report is None or not self.fitted.beliefs.support.any():
            return Expansion("the prior is your own")
        seed = np.random.SeedSequence((self.origin["seed"], len(self.feedback))).generate_state(1)
        with shown(progress, searches=False) as show, collected_cuts() as cuts:
            expansion, grown = Expanding(
                system,
                rules,
                self.settings,
                lead_ups,
                self.learner.elsewhere,
                [[*self.learner.openings], [*self.learner.sequels]],
                self.report.simulated_episodes,
                self.given,
                exact,
                policy,
                self.learner.with_real_runs(self.agent_runs, max(self.settings.data.margins)),
                int(seed[0]),
                n_jobs,
                show,
            ).run()
        if expansion.taken:
            self._take(grown, grown.report(self.report, cuts, plant), self.learner)
        return replace(expansion, plant=plant)

    def _take(self, grown: "Grown", report: Report, learner: Learner) -> None:
        new, found = grown.fitted, grown.system
        system = replace(self.system, controller=found.controller, recovered=found.recovered)
        fitted = SafetyMap(new.mapping, new.beliefs, report.levels(new.threshold))
        with self._learning, self.lock, Uninterrupted():
            self.catch_up(adapt=False)
            if grown.record is not None:  # The real successes were another backup's.
                self.adaptation.forget(failures=False)
            self.adaptation.recount(system, fitted)
            self._adopt_backup(system, self.expansions + 1)
            self.fitted, self.report, self.landmarks = fitted, report, new.landmarks
            self.agent_runs = new.agent_runs
            learner.forget(learner.labels.for_another_backup() if grown.record else learner.labels)
            if marks := new.landmarks:
                learner.elsewhere = marks.states[marks.recovered]
            with self._simulating(learner):
                learner.twin.prepare()
            self.publish()

    def _adopt_backup(self, system: System, number: int) -> None:
        self.origin = self.origin | {"expansions": number, "fingerprint": self.fingerprint}
        self._system = system
        self.identity = self.identity._replace(actions=first_actions(system, self.probes))
        if self.twin is not None:
            self.twin.bind(system)

    # Copies and files.

    def copy(self) -> Self:
        """Return a shield that starts from this one's map and feedback, and then goes its own way."""
        other = object.__new__(type(self))
        with self.lock:
            self.catch_up(adapt=False)
            parts = {
                name: (part := getattr(self, name)) and part.copy()
                for name in ("fitted", "adaptation", "learner")
            }
            parts |= {"_rules": replace(self._rules, predictor=None), "policy": self.policy}
            other.__setstate__(self.__getstate__() | parts | {"home_process": os.getpid()})
        return other

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a snapshot to one file, from any thread. An old file stays whole until then."""
        save_shield(self.copy(), path)

    @classmethod
    def load(
        cls, path: str | os.PathLike[str], system: System, *, mapping: CustomMapping | None = None
    ) -> Self:
        """Read a shield that was fitted for `system`. A file holds no code, so pass that again.

        Whatever the fit found by itself comes back from the file.

        Raises:
            ShieldFileError: The file is damaged, foreign, too new, too large or for another system.
        """
        return load_shield(path, system, mapping, cls)

    def export(self, path: str | os.PathLike[str]) -> None:
        """Write the map as adapted so far, and any backup that the fit found, for use without Python.

        A path that ends in `.h` gets a C99 header, whose names begin with the file's. Any other gets an
        ONNX file, which needs the `onnx` extra. The look-ahead and adaptation stay behind.

        Raises:
            FileExistsError: The path holds a shield, or a file of a run.
            ValueError: The mapping is a `CustomMapping`, a feature is too far from 0 for single
                precision, or the name will not do.
        """
        export_rules(self.rules, path)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | dict.fromkeys(("lock", "_learning", "_guard", "_threads", "users", "policy"))

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._start_process()

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        return self

    def __repr__(self) -> str:
        return (
            f"Shield(preset={self.origin['preset']!r}, threshold={self.threshold:.4g}, "
            f"recoveries={len(self.feedback)}, updates={self.updates})"
        )


def _after_fork() -> None:
    for shield in list(_SHIELDS):  # A thread of the parent's may have held a lock, or used a simulator.
        shield._start_process()
        shield.close_simulators()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)
