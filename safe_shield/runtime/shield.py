"""A fitted shield: it scores states, takes in what really happened, and adapts."""

import copy
import functools
import os
import warnings
from collections import Counter, deque
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from safe_shield.beliefs.dsaf import BeliefMap
from safe_shield.beliefs.grid import OFF_GRID
from safe_shield.errors import ShieldWarning, is_finite, require_number
from safe_shield.runtime import kernels
from safe_shield.runtime.feedback import Event, FeedbackLog
from safe_shield.runtime.mapping import CustomMapping, Mapping, NetworkMapping
from safe_shield.runtime.recorded import recorded_events
from safe_shield.runtime.report import Report
from safe_shield.settings import Settings
from safe_shield.simulation.plants import open_session
from safe_shield.simulation.recovery import RECOVERED
from safe_shield.system import System

_OFTEN = 10
_SCORERS = ("score", "watch")  # Cached, and made anew whenever the map changes.


class Landmarks(NamedTuple):
    """The embedded states, whether the nominal backup recovered, and where t-SNE put them."""

    states: np.ndarray
    recovered: np.ndarray
    points: np.ndarray


class Decisions(NamedTuple):
    """All that a worker's copy needs in order to decide as the shield does."""

    table: np.ndarray
    threshold: float
    updates: int


class Shield:
    """A map of where the backup can still recover. Get one from `fit_shield` or `Shield.load`.

    Several wrappers may share one shield. Gymnasium deep-copies an env's keywords, so
    `copy.deepcopy` returns the same shield; `copy()` makes an independent one.

    Attributes:
        feedback: The log of the real system's recoveries.
        updates: The number of adaptations so far.
        report: How the shield did on held-out simulated episodes. None for the paper's preset.
        beliefs: The grid, with the prior, feedback and fused beliefs.
        landmarks: The states that t-SNE embedded. None with a mapping of your own.
        origin: The preset and seed of the fit.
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
        self._out_of_range: Counter[int] = Counter()
        self._threshold = threshold
        self._publish()

    @property
    def threshold(self) -> float:
        """p_t: the backup takes over where Γ_d ≤ p_t."""
        return self._threshold

    @threshold.setter
    def threshold(self, value: float) -> None:
        require_number("threshold", value, 0, 1)
        if value >= (highest := self._table.max()):
            raise ValueError(f"threshold {value} closes every cell: the highest Γ_d is {highest:.6g}")
        self._threshold = float(value)

    @property
    def update_every(self) -> int:
        """k_u: the number of recoveries between adaptations."""
        return self.settings.feedback.update_every

    @update_every.setter
    def update_every(self, value: int) -> None:
        self.settings = self.settings.replace(update_every=value)

    def safety(self, states: Any) -> Any:
        """Return Γ_d: a float for one state, or an (n,) array for (n, state size) states.

        A state that is off the grid, unlike any in the fit, or not finite gets 0.
        """
        states = np.asarray(states, np.float64, "C")
        if states.shape == (self.state_size,):
            return self.score(states)
        cells = self.locate(states)
        return np.where(cells == OFF_GRID, 0.0, self._table[cells])

    @functools.cached_property
    def score(self) -> Callable[[np.ndarray], float]:
        """`safety` without its checks, for one contiguous float64 state of the right size."""
        return self._scorer(None)

    @functools.cached_property
    def watch(self) -> Callable[[np.ndarray], float]:
        """`score`, but negative where the system's `failed` holds: one call for a wrapper's step."""
        return self._scorer(self.system.failed)

    def _scorer(self, failed: Any) -> Callable[[np.ndarray], float]:
        grid, mapping = self.beliefs.grid, self.mapping
        if isinstance(mapping, CustomMapping):
            return lambda state: (
                kernels.FAILED
                if failed and self.system.has_failed(state, False)
                else float(self.safety(state[None])[0])
            )
        features = self.system.features
        return kernels.scorer(mapping.packed, self._table, grid.cells, grid.extent, features, failed)

    def project(self, states: Any) -> np.ndarray:
        """Ψ: map (n, state size) states to (n, dimensions) points, which are NaN if unknown."""
        states = np.asarray(states, dtype=np.float64)
        if states.ndim != 2 or states.shape[1] != self.state_size:
            raise ValueError(
                f"states must have shape ({self.state_size},) or (n, {self.state_size}), got "
                f"{states.shape}; the shield reads the state, not the agent's observation"
            )
        finite = np.isfinite(states).all(axis=1)
        points = np.full((len(states), self.beliefs.grid.dimensions), np.nan)
        if finite.any():
            points[finite] = self.mapping(self.system, states[finite])
        return points

    def locate(self, states: Any) -> np.ndarray:
        """L: give each of (n, state size) states its flat cell index, or -1 if it has none."""
        return self.beliefs.grid.locate(self.project(states))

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
        self.feedback.add(event)
        missed, recovered = event.outcome is None, event.outcome == RECOVERED
        # The paper learns from hand-overs alone.
        if event.lead_up is None or (missed and self.settings.feedback.credit == "handover"):
            return
        self.beliefs.count(self.locate(event.lead_up[-self.beliefs.memory :]), recovered)
        if self.beliefs.training is not None and not missed and is_finite(event.lead_up[-1]):
            self.unreplayed.append(np.append(event.lead_up[-1], recovered))
        if event.safety == 0 and recovered:
            self._note_unknown(event.lead_up[-1:])
        self.waiting[missed] += 1
        if self.waiting[missed] >= self.update_every:
            self.waiting[missed] = 0
            self.adapt()

    def _note_unknown(self, states: np.ndarray) -> None:
        """Warn when one feature keeps leaving the range that the fit saw: no feedback opens that."""
        if not isinstance(self.mapping, NetworkMapping) or not is_finite(states):
            return
        (features,), (low, high) = self.system.features_of(states), self.mapping.scaling[:2]
        for index in np.flatnonzero((features < low) | (features > high)).tolist():
            self._out_of_range[index] += 1
            if self._out_of_range[index] == _OFTEN:
                warnings.warn(
                    f"{_OFTEN} hand-overs came because feature {index} left the range that the fit "
                    f"saw, {low[index]:.3g} to {high[index]:.3g}. If safety does not depend on it, "
                    "drop it with System(features=...); otherwise cover it with sample_states",
                    ShieldWarning,
                    stacklevel=2,
                )

    def adapt(self) -> bool:
        """Bring the map up to date with all the feedback, and tell whether that worked.

        If it did not, there is a warning, the last good map stays, and the feedback is kept.
        """
        try:
            self._replay()
            self.beliefs.refresh()
        except Exception as error:
            warnings.warn(
                f"an adaptation failed ({error!r}); the shield keeps its last good map and all "
                "its feedback, and will try again",
                ShieldWarning,
                stacklevel=2,
            )
            return False
        self.updates += 1
        self._publish()
        return True

    def _replay(self) -> None:
        """Tell the GP whether the nominal simulator agrees with the new real outcomes."""
        training = self.beliefs.training
        if training is None or not self.unreplayed:
            return
        rows = np.array(self.unreplayed)
        states, real = rows[:, :-1], rows[:, -1] > 0
        seed = (self.origin["seed"], len(self.feedback))
        with open_session(self.system, self.system.make_env, seed) as session:
            simulated = session.simulator.recover(states).outcomes == RECOVERED
        points = training.standardize(self.system.features_of(states))
        usable = np.isfinite(points).all(axis=1)
        training.process.add(points[usable], (simulated == real)[usable])
        self.unreplayed.clear()

    def _publish(self) -> None:
        self.decisions = Decisions(self.beliefs.fused[:, 0].copy(), self._threshold, self.updates)

    @property
    def decisions(self) -> Decisions:
        """What the shield decides by. Setting it makes a worker's copy follow the original."""
        return Decisions(self._table, self._threshold, self.updates)

    @decisions.setter
    def decisions(self, value: Decisions) -> None:
        self._table, self._threshold, self.updates = value
        for name in _SCORERS:
            vars(self).pop(name, None)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the shield and its feedback to one file. An old file stays whole until then."""
        from safe_shield.runtime.storage import save_shield

        save_shield(self, path)

    @classmethod
    def load(
        cls, path: str | os.PathLike[str], system: System, *, mapping: CustomMapping | None = None
    ) -> "Shield":
        """Read a shield that was fitted for `system`. A file holds no code, so pass that again.

        Raises:
            ShieldFileError: The file is damaged, foreign, too new, too large or for another system.
        """
        from safe_shield.runtime.storage import load_shield

        return load_shield(path, system, mapping)

    def copy(self) -> "Shield":
        """Return a shield that starts from this one's map and feedback, and then goes its own way."""
        twin = copy.copy(self)
        own = ("beliefs", "feedback", "waiting", "unreplayed", "_out_of_range")
        vars(twin).update({name: copy.deepcopy(getattr(self, name)) for name in own})
        twin.home_process = os.getpid()
        return twin

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name not in _SCORERS}

    def __deepcopy__(self, memo: dict[int, Any]) -> "Shield":
        return self

    def __repr__(self) -> str:
        return (
            f"Shield(preset={self.origin['preset']!r}, threshold={self.threshold:.4g}, "
            f"recoveries={len(self.feedback)}, updates={self.updates})"
        )
