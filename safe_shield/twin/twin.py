"""The twin: it takes in real steps, identifies the plant, measures itself, and notices a change."""

import copy
import dataclasses
import time
from collections import deque
from collections.abc import Sequence
from typing import Any

import numpy as np

from safe_shield.errors import is_finite, warn
from safe_shield.simulation.recovery import RECOVERED
from safe_shield.system import System
from safe_shield.twin.identification import EXACT, Identification, spread
from safe_shield.twin.memory import WINDOW, Stretch, Window, motion, thinned, window_starts
from safe_shield.twin.model import LEAD, Model
from safe_shield.twin.predictor import Findings, Predictor
from safe_shield.twin.workshop import Workshop

_FEWEST_WINDOWS = 12  # For trust. Each change that follows closely on another asks for four times more.
_SETTLED_WINDOWS = 150  # With so many, a twin that predicts badly will not get better.
_MOST_ERROR = 0.5  # Of the usual motion.
_LEAST_MOTION = 0.1  # Of the usual motion. Calmer steps say too little about a rescue.
_LEAST_MARGIN = 0.01  # Of the usual motion. It covers a drift that is too small to be noticed.
_SLOWEST_STEP = 0.02  # Seconds.
_FIT_SECONDS = 0.02  # That one pass over the taught windows may take.
_CHANGED = 5.0  # Recent squared errors at so many times the measured ones mean another plant.
_KEPT_STARTS = 128
_SELDOM = 15
_LONGEST_HABIT = 50


@dataclasses.dataclass
class Tally:
    """The twin's counts.

    Attributes:
        steps: Real steps seen in all.
        stretches: The pieces in which they came.
        windows: Windows taken in since the plant last changed.
        fitted_at: That count at the last fit.
        needed: That count must reach this before the twin is trusted.
        changes: Times that the plant stopped matching.
        alarmed: Whether an alarm awaits the steps that will confirm it.
        false_alarms: Times that it seemed to, for a few steps. Each widens the tolerance.
        surprises: Real failures that the look-ahead had ruled out, less one for each 1,000 successes.
        recent: A running mean of the new windows' squared errors, in margins.
        starts: Episodes seen.
        resumes: Times that the agent got control back after a recovery.
        handovers: Those that the map decided, and not the look-ahead, while the twin was trusted.
    """

    steps: int = 0
    stretches: int = 0
    windows: int = 0
    fitted_at: int = 0
    needed: int = _FEWEST_WINDOWS
    changes: int = 0
    alarmed: bool = False
    false_alarms: int = 0
    surprises: float = 0.0
    recent: float = 0.0
    starts: int = 0
    resumes: int = 0
    handovers: int = 0


class Twin:
    """The simulator, corrected by what the real plant has been seen to do.

    It learns of the plant from states and actions alone. `add` and `doubt` return at once, and
    `study` does the work.

    Attributes:
        findings: The model with its measured error. None until there have been real steps.
        predictor: The findings ready for use, for as long as they are trusted. Otherwise None.
        problem: Why there can be no twin here. Empty if there can.
        remark: What else its user should know.
        windows: The real steps that it keeps.
        starts: The latest states in which the agent got control.
        habits: The agent's (steps, size) commands after some of those starts.
    """

    def __init__(self, system: System) -> None:
        self.findings: Findings | None = None
        self.predictor: Predictor | None = None
        self.tally, self.windows, self.starts = Tally(), list[Window](), list[np.ndarray]()
        self.habits: list[np.ndarray] = []
        self._inbox: deque[Stretch] = deque(maxlen=64)
        self.remark = ""
        self._shop: Workshop | None = None
        self.bind(system)

    def bind(self, system: System) -> None:
        """Work with this system's simulator from now on."""
        self.system, self._shop, self.predictor = system, None, None
        self.problem = "" if system.set_state else "the simulator's state cannot be set; give set_state"

    @property
    def parameters(self) -> dict[str, float]:
        """The estimate of each parameter that the system declares. Nominal until there are steps."""
        nominal = {name: float(values[1]) for name, values in self.system.parameters.items()}
        return nominal | (self.findings.model.parameters if self.findings else {})

    @property
    def trusted(self) -> bool:
        """Whether decisions and the map may rest on the twin."""
        return not self.problem and self.findings is not None and self.findings.trusted

    @property
    def error(self) -> np.ndarray | None:
        """Each state entry's root mean square error, up to 5 steps ahead, on held-out steps."""
        return None if self.findings is None else self.findings.error

    @property
    def status(self) -> str:
        """Whether the twin is in use, and why not."""
        return ". ".join(filter(None, [status_of(self.findings, self.tally, self.problem), self.remark]))

    def describe(self) -> str:
        """Say in a line what it has found."""
        return self.findings.model.describe() if self.findings else "nothing yet"

    @property
    def shop(self) -> Workshop:
        """The simulators that it learns with."""
        if self._shop is None:
            self._shop = Workshop(self.system)
        return self._shop

    def __repr__(self) -> str:
        return f"Twin({self.describe()}; {self.status})"

    def add(self, stretch: Stretch) -> None:
        """Keep real steps for the next `study`."""
        if not self.problem:
            self._inbox.append(stretch)

    def doubt(self) -> None:
        """Withdraw all trust, because the plant has stopped matching."""
        if self.findings is not None and self.findings.trusted:
            self.findings, self.predictor = dataclasses.replace(self.findings, trusted=False), None
            self.tally.alarmed = True
            self._inbox.clear()

    def note(self, recovered: bool) -> None:
        """Count the real outcome of a rescue that the look-ahead had promised."""
        self.tally.surprises = max(self.tally.surprises + (-1e-3 if recovered else 1), 0.0)
        if not recovered and self.findings is not None:  # Reality overrules the twin at once.
            wider = 1.5 * np.maximum(self.findings.margin, _LEAST_MARGIN * self.findings.scale)
            self.findings = dataclasses.replace(self.findings, margin=wider, hold=self._hold())
            if (predictor := self.predictor) is not None:
                predictor.findings = self.findings

    def _hold(self) -> int:
        return int(np.clip(np.ceil(self.tally.surprises), 1, 6))

    def follow(self, findings: Findings | None, start: np.ndarray) -> None:
        """Take on findings, and get ready to predict by them. `start` is any state."""
        self.findings = findings
        if findings is None or not self.trusted:
            self.predictor = None
        elif self.predictor is not None and self.predictor.findings.model is findings.model:
            self.predictor.findings = findings
        else:
            try:
                self.predictor = Predictor(self.system, findings, start)
            except Exception as error:
                self.give_up(f"the simulator cannot be run ({error!r})")

    def give_up(self, problem: str) -> None:
        """Stop for good in this process, and say so."""
        self.problem, self.predictor = problem, None
        self._inbox.clear()
        warn(f"there is no twin, since {problem}. The shield decides by its map alone, as fitted")

    def study(self, logged: Sequence[Stretch] = ()) -> None:
        """Take in the new steps, and fit again if they have doubled, or if some come from a log."""
        if self.problem or not (self._inbox or logged):
            return
        if self.shop.step_seconds > _SLOWEST_STEP:
            self.give_up(f"the simulator is too slow, at {1e3 * self.shop.step_seconds:.0f} ms a step")
            return
        while self._inbox:
            self._take(self._inbox.popleft(), False)
        for stretch in logged:
            self._take(stretch, True)
        tally = self.tally
        due = tally.windows >= (2 if self.trusted else 1.4) * tally.fitted_at
        if not self.tally.alarmed and tally.windows > tally.fitted_at and (due or logged):
            self._fit()

    def _forget(self) -> None:
        tally = self.tally
        # A plant that differs from episode to episode needs one twin for all, with a wider error.
        hasty = tally.changes > 0 and tally.windows < 10 * tally.needed
        tally.needed = min(4 * tally.needed, 2 * _SETTLED_WINDOWS) if hasty else _FEWEST_WINDOWS
        tally.changes, tally.windows, tally.fitted_at, tally.recent = tally.changes + 1, 0, 0, 0.0
        self.windows, self.tally.alarmed = [], False

    def _note_start(self, stretch: Stretch) -> None:
        tally, start = self.tally, stretch.states[stretch.known]
        tally.starts += 1
        tally.resumes += stretch.start == "resumed"
        # Starts and habits change slowly, and following each costs time.
        if (len(self.starts) < _KEPT_STARTS or tally.starts % _SELDOM == 0) and is_finite(start):
            self.starts = [*self.starts[1 - _KEPT_STARTS :], start]
            if steps := range(stretch.known, stretch.known + stretch.agent_steps)[-_LONGEST_HABIT:]:
                habit = [
                    self.shop.translator.command(stretch.actions[i], stretch.backups[i]) for i in steps
                ]
                self.habits = [*self.habits[1 - _KEPT_STARTS :], np.array(habit)]

    def _take(self, stretch: Stretch, whole: bool) -> None:
        shop, tally = self.shop, self.tally
        tally.steps += len(stretch.actions) - stretch.known
        if stretch.start:
            self._note_start(stretch)
        # An exact twin has little left to learn, and the supervisor's own checks show any change.
        settled = self.trusted and tally.windows >= _SETTLED_WINDOWS and not self.findings.margin.any()  # type: ignore[union-attr]
        tally.stretches += 1
        if settled and not whole and tally.stretches % _SELDOM:
            return
        states = np.array(stretch.states)
        commands, new = dict.fromkeys(range(-LEAD, 0), shop.rest), []
        most = _SETTLED_WINDOWS if whole else 12 if tally.windows < 48 else 3
        for at in window_starts(stretch, states, shop.scale, most):
            steps = range(at - LEAD, min(at + WINDOW, len(stretch.actions)))
            for step in steps:
                if step not in commands:
                    commands[step] = shop.translator.command(
                        stretch.actions[step], stretch.backups[step]
                    )
            given = np.array([commands[step] for step in steps])
            new.append(Window(states[at : at + WINDOW + 1].copy(), given))
        if new and self.trusted and self._is_drifting(new):
            warn_of_change()
            self.doubt()
            self._forget()
        elif new and self.tally.alarmed:
            self._settle_alarm(new)
        new = [each._replace(held_out=(tally.windows + i) % 3 == 2) for i, each in enumerate(new)]
        tally.windows += len(new)
        self.windows = thinned(self.windows + new, shop.scale)

    def _misfits(self, windows: list[Window]) -> np.ndarray:
        """Return each window's mean squared error in margins, for the entry in which it is worst."""
        findings: Findings = self.findings  # type: ignore[assignment]
        ends = np.array([window.states[[0, -1]] for window in windows])
        # Errors grow with the motion, and most of all where angles near a singularity.
        violence = np.maximum(motion(ends, findings.scale).max(axis=1) / 3, 1)[:, None, None]
        allowed = np.maximum(findings.margin, 10 * EXACT * findings.scale) * violence
        return np.nanmean((self.shop.errors(findings.model, windows) / allowed) ** 2, axis=1).max(axis=1)

    def _is_drifting(self, windows: list[Window]) -> bool:
        """Watch the errors of whole windows, which show a change that one noisy step hides."""
        tally = self.tally
        for misfit in self._misfits(windows).tolist():
            tally.recent += 0.05 * (min(misfit, 4 * _CHANGED) - tally.recent)
        if tally.recent > _CHANGED and tally.windows < _SETTLED_WINDOWS and self.findings.margin.any():  # type: ignore[union-attr]
            tally.fitted_at, tally.recent = 0, 0.0  # A young twin is more likely just wrong.
        return tally.recent > _CHANGED

    def _settle_alarm(self, windows: list[Window]) -> None:
        """Go by the steps since an alarm: either the plant is another, or the twin has more to learn."""
        if np.median(self._misfits(windows)) > _CHANGED:
            self._forget()
        else:
            self.tally.alarmed, self.tally.fitted_at = False, 0
            self.tally.false_alarms += 1

    def _fit(self) -> None:
        shop, tally, was = self.shop, self.tally, self.findings
        taught, held_out = ([w for w in self.windows if w.held_out == kind] for kind in (False, True))
        most = 2 ** int(np.clip(np.log2(_FIT_SECONDS / (WINDOW * shop.step_seconds)), 4, 7))
        taught = taught[:: -(-len(taught) // most)]
        model = shop.nominal if was is None else was.model
        exact = was is not None and was.trusted and self._is_exact(shop.errors(model, self.windows))
        if not exact:
            model = Identification(shop, taught, held_out[-most:]).run(model)
        settled_before = tally.fitted_at >= max(_SETTLED_WINDOWS, tally.needed)
        tally.fitted_at, findings = tally.windows, self._measure(model, held_out or taught)
        if self.tally.alarmed:  # The plant changed meanwhile.
            return
        self.follow(findings, shop.starts[0])
        if not findings.trusted and is_hopeless(findings, tally) and not settled_before:
            warn(f"the twin is {self.status}. The shield decides by its map alone, as fitted")

    def _is_exact(self, errors: np.ndarray) -> bool:
        return bool((spread(errors) < EXACT * self.shop.scale).all())

    def _measure(self, model: Model, held_out: list[Window]) -> Findings:
        shop, tally = self.shop, self.tally
        errors = shop.errors(model, held_out)
        error = spread(errors)
        # A plant that has changed once may be drifting, so it is never again taken to be exact.
        exact = self._is_exact(errors) and not tally.changes and not tally.surprises
        floor = shop.scale * (0.0 if exact else _LEAST_MARGIN)
        doubt = 1 + 1 / np.sqrt(len(held_out))  # Few windows may have been lucky ones.
        margin = (
            0 * error if exact else np.maximum(doubt * error, floor) * 1.5 ** min(tally.surprises, 4)
        )
        single = np.abs(errors[:, 0])
        tolerance = doubt * np.maximum(4 * spread(single[:, None]), np.quantile(single, 0.98, axis=0))
        tolerance *= 1.3 ** min(tally.false_alarms, 8)
        moves = motion(np.array([window.states[[0, -1]] for window in self.windows]), shop.scale)
        signal = np.sqrt(
            np.maximum(np.quantile(moves, 0.9, axis=0) ** 2 - (2 * error / shop.scale) ** 2, 0)
        )
        findings = Findings(
            model,
            error,
            shop.scale,
            margin,
            tolerance=np.maximum(tolerance, np.maximum(floor, 3 * EXACT * shop.scale)),
            rest=shop.rest,
            step_seconds=shop.step_seconds,
            rollout_seconds=self._time_rollouts(model),
            trusted=False,
            hold=self._hold(),
        )
        trusted = (
            tally.windows >= tally.needed
            and findings.relative_error <= _MOST_ERROR
            and np.median(signal)
            >= _LEAST_MOTION / (10 if exact else 1)  # No noise hides small motions.
        )
        return dataclasses.replace(findings, trusted=bool(trusted))

    def _time_rollouts(self, model: Model) -> float:
        dynamics, seconds = self.shop.dynamics(model), []
        for states, commands, _ in self.shop.probes[:5]:
            began = time.thread_time(), time.perf_counter()
            dynamics.fly(model, states[0], commands, LEAD, True)
            # By the clock, unless this thread was only waiting for its turn.
            worked, waited = time.thread_time() - began[0], time.perf_counter() - began[1]
            seconds.append(waited if worked < 0.05 * waited else worked)
        return float(np.median(seconds))

    def saves_starts(self) -> bool:
        """Tell whether the backup, on the twin, recovers from most of the real starts."""
        model = self.findings.model if self.findings else self.shop.nominal
        dynamics, rest = self.shop.dynamics(model), np.tile(self.shop.rest, (LEAD, 1))
        starts = self.starts[-8:] or list(self.shop.starts[:8])
        return bool(
            np.mean([dynamics.fly(model, x, rest, LEAD, True)[0] == RECOVERED for x in starts]) >= 0.5
        )

    def copy(self) -> "Twin":
        """Return a twin that goes its own way from here."""
        other = copy.copy(self)
        other.tally, other._inbox = copy.copy(self.tally), self._inbox.copy()
        return other

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_shop": None, "predictor": None}


def warn_of_change() -> None:
    """Say that the plant has stopped matching its twin."""
    warn(
        "the plant has changed: it no longer matches its twin. The shield is more cautious until "
        "the twin has identified it again, which needs adapt=True"
    )


def is_hopeless(findings: Findings, tally: Tally) -> bool:
    """Tell whether the twin predicts badly although it has seen enough."""
    return (
        tally.fitted_at >= max(_SETTLED_WINDOWS, tally.needed) and findings.relative_error > _MOST_ERROR
    )


def status_of(findings: Findings | None, tally: Tally, problem: str) -> str:
    """Say whether a twin is in use, and why not."""
    if problem:
        return f"not in use: {problem}"
    if findings is None:
        return "not trusted yet: it has seen no real steps"
    error = f"its error on held-out steps is {findings.relative_error:.2%} of the usual motion"
    if findings.trusted:
        return f"trusted: {error}"
    if is_hopeless(findings, tally):
        return f"not trusted: {error}; declare the parameters that differ, or improve the simulator"
    return f"not trusted yet: it needs more steps, or livelier ones, of the plant as it is now ({error})"
