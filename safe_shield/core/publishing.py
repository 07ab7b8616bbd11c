"""A shield's parts, and the one snapshot of them that decisions and queries read."""

import hashlib
import os
import threading
from dataclasses import replace
from typing import Any

import numpy as np

from safe_shield.core.adaptation import Adaptation
from safe_shield.core.feedback import FeedbackLog
from safe_shield.core.learner import Learner
from safe_shield.core.report import Report
from safe_shield.core.revision import Revision
from safe_shield.core.rules import Rules
from safe_shield.errors import require_number
from safe_shield.map.dsaf import BeliefMap
from safe_shield.map.mapping import CustomMapping, Mapping
from safe_shield.map.safety_map import Given, Landmarks, Levels, SafetyMap
from safe_shield.settings import Settings
from safe_shield.simulation.episodes import Episodes
from safe_shield.system import System
from safe_shield.twin.twin import Twin


class Publishing:
    """The lowest layer of `Shield`, which documents the attributes. It learns nothing."""

    def __init__(
        self,
        system: System,
        mapping: Mapping,
        beliefs: BeliefMap,
        settings: Settings,
        threshold: float,
        probes: np.ndarray,
        origin: dict[str, Any],
        report: Report | None,
        landmarks: Landmarks | None,
    ) -> None:
        self._system, self.settings, self.probes, self.origin = system, settings, probes, origin
        self.report, self.landmarks, self.state_size = report, landmarks, probes.shape[1]
        self.fitted = SafetyMap(
            mapping, beliefs, report.levels(threshold) if report else Levels(threshold, threshold)
        )
        self.given = None if settings.switch.threshold is None else Given(threshold)
        self.adaptation, self.home_process = Adaptation(self.state_size, settings.feedback), os.getpid()
        self.learner: Learner | None = None
        self.agent_runs: Episodes | None = None
        self._start_process()

    def _start_process(self) -> None:
        """Make what cannot travel to a copy or to another process."""
        self.lock = threading.RLock()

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
    def certainty(self) -> float:
        """The share of the lost actions that the look-ahead's screen must stop. 1 turns it off."""
        return self.settings.learning.certainty

    @certainty.setter
    def certainty(self, value: float) -> None:
        self.settings = self.settings.replace(certainty=value)
        self.publish()

    @property
    def expansions(self) -> int:
        """How often the result of `expand` has been taken."""
        return int(self.origin.get("expansions", 0))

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
        if rules.fallback and self.learner and self.learner.twin.doubts.are_about(rules.epoch):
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
                        screen=self.learner.labels.screen(self.certainty) if self.learner else None,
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
