"""`Shield`, and what only its user asks of it: to take in records, to judge a task, and to be saved."""

import os
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Literal, Self

import numpy as np

from safe_shield.core.adapting import Adapting
from safe_shield.core.expansion import Expansion
from safe_shield.core.learner import Learner
from safe_shield.core.recorded import checked_rows, recorded_events, without_labels
from safe_shield.core.report import Report
from safe_shield.core.task import NOMINAL, TWIN, TaskReport
from safe_shield.cuts import collected_cuts
from safe_shield.errors import require_count, warn
from safe_shield.files.export import export_rules
from safe_shield.files.identity import Identity, first_actions
from safe_shield.files.storage import load_shield, save_shield
from safe_shield.fitting.task_check import EPISODES, check_task
from safe_shield.interrupts import Uninterrupted
from safe_shield.logs.intake import Intake
from safe_shield.logs.summary import LogSummary
from safe_shield.logs.table import read_table
from safe_shield.map.dsaf import BeliefMap
from safe_shield.map.mapping import CustomMapping, Mapping
from safe_shield.map.safety_map import Landmarks, SafetyMap
from safe_shield.policies.policy import Policy, as_policy
from safe_shield.settings import Settings
from safe_shield.simulation.plants import Plants
from safe_shield.system import System
from safe_shield.twin.plant import twin_system
from safe_shield.twin.twin import Twin
from safe_shield.wrappers.trial import teach_simulator, try_mode

if TYPE_CHECKING:
    from safe_shield.fitting.expanding import Grown


class Shield(Adapting):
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
        policy: The fit's agent or scout, for `expand`. It is neither saved nor sent to workers.
        agent_runs: Labelled pieces of its runs, which every later map takes in. They are saved.
        users: The supervisors that run it. Its simulators are closed with the last of them.
        modes_run: Those in which they have run it, each of which has had any warning.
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
        super().__init__(
            system, mapping, beliefs, settings, threshold, probes, origin, report, landmarks
        )
        self.policy: Policy | None = None
        if settings.learning.twin and settings.data.source == "exploration":
            self.start_twin()
        self.publish()
        # Taken now, so that a save needs no simulator and never calls the controller.
        self.identity = identity or Identity.of(system, probes)
        if identity is None:  # A file's system is checked first.
            self.prepare()

    # What was recorded elsewhere.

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
        self,
        agent: Any,
        *,
        episodes: int = EPISODES,
        seed: int = 0,
        n_jobs: int | None = -1,
        look_ahead: bool = False,
        correct: bool = False,
        correction_penalty: float = 0.0,
    ) -> TaskReport:
        """Say what the shield, as it is now, costs an agent: on the twin if that is trusted.

        Args:
            agent: A Stable-Baselines3 model, a run's folder, or a function from observation to action.
            n_jobs: Workers, as in joblib. Only the map's check has any.
            look_ahead: As for the wrapper, whose mode is then checked in place of the map.
            correct: Likewise.
            correction_penalty: Likewise. It is taken off the shielded return.
        """
        require_count("episodes", episodes, 1)
        require_count("seed", seed, 0)
        policy = as_policy(agent)
        self.learn()
        rules, (system, plant) = self.rules, self._best_known("check_agent")
        if look_ahead or correct:
            copy = self.copy()
            if not correct and plant == NOMINAL and self.twin and not self.twin.problem:
                teach_simulator(copy, seed)
            if (twin := copy.twin) and (not twin.problem if correct else twin.trusted):
                mode = {"look_ahead": True, "correct": correct, "correction_penalty": correction_penalty}
                return replace(try_mode(copy, system, policy, episodes, seed, **mode), plant=plant)
            cause = f"the twin is {twin.status}" if twin else "there is no twin"
            warn(f"check_agent checks the map, which decides in that mode's place, since {cause}")
        plants = Plants(system, [system.make_env], (seed, 20), n_jobs)
        return replace(check_task(plants, policy, rules.safety, rules.threshold, episodes), plant=plant)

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
            labels = learner.labels.for_another_backup() if grown.record else learner.labels
            learner.forget(labels if new.lessons is None else labels.taught(new.lessons))
            if marks := new.landmarks:
                learner.elsewhere = marks.states[marks.recovered]
            with self._simulating(learner):
                learner.twin.prepare()
            self.publish()

    def _adopt_backup(self, system: System, number: int) -> None:
        super()._adopt_backup(system, number)
        self.identity = self.identity._replace(actions=first_actions(system, self.probes))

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
