"""What the twin keeps of the real steps that it is given."""

import copy
import functools
from dataclasses import dataclass, field

import numpy as np

from safe_shield.errors import is_finite
from safe_shield.twin.margin import Recovery
from safe_shield.twin.memory import DECISIVE, WINDOW, Stretch, Window, pick_windows
from safe_shield.twin.model import LEAD
from safe_shield.twin.simulators import Simulators

_KEPT = 150  # Of starts, habits and recoveries: the latest.


@dataclass
class Counts:
    """What the twin has seen.

    Attributes:
        steps, stretches: Real steps, and the pieces in which they came.
        starts, resumes: Times that the agent got control, and those of them after a recovery.
        changes: Times that the plant stopped matching.
        windows: Windows taken in of the plant as it is now.
        fitted_at, checked_at: That count at the last fit, and at the last look at the recent error.
        alarmed_at: The stretches at the last alarm, unless the plant proved to have changed.
    """

    steps: int = 0
    stretches: int = 0
    starts: int = 0
    resumes: int = 0
    changes: int = 0
    windows: int = 0
    fitted_at: int = 0
    checked_at: int = 0
    alarmed_at: int | None = None

    @property
    def since_alarm(self) -> float:
        """Stretches since a false alarm, or infinity."""
        return np.inf if self.alarmed_at is None else self.stretches - self.alarmed_at


@dataclass
class Experience:
    """The lists are replaced and never changed, so another thread may read or copy them.

    Attributes:
        starts: The latest states in which the agent got control.
        habits: The agent's (steps, size) commands after some of those starts.
    """

    counts: Counts = field(default_factory=Counts)
    windows: list[Window] = field(default_factory=list)
    recoveries: list[Recovery] = field(default_factory=list)
    starts: list[np.ndarray] = field(default_factory=list)
    habits: list[np.ndarray] = field(default_factory=list)

    def count(self, stretch: Stretch) -> None:
        """Count a stretch, and keep its start."""
        counts, start = self.counts, stretch.states[stretch.known]
        counts.steps += len(stretch.actions) - stretch.known
        counts.stretches += 1
        counts.starts += bool(stretch.start)
        counts.resumes += stretch.start == "resumed"
        if stretch.start and is_finite(start):
            self.starts = [*self.starts[1 - _KEPT :], start]

    def take(self, stretch: Stretch, simulators: Simulators, most: int) -> None:
        """Keep up to `most` windows of a stretch, the agent's commands, and any recovery, untested."""
        if simulators.translator.problem and not all(stretch.backups):
            # Nobody can say what the agent's actions did, so only the backup's steps after them count.
            first = len(stretch.backups) - list(stretch.backups)[::-1].index(False)
            stretch = Stretch(stretch.states[first:], stretch.actions[first:], stretch.backups[first:])

        @functools.cache
        def command(step: int) -> np.ndarray:
            if step < 0:
                return simulators.rest
            return simulators.translator.command(stretch.actions[step], stretch.backups[step])

        def window(at: int, steps: int, held_out: bool = False) -> Window:
            end = min(at + steps, len(stretch.actions))
            commands = np.array([*map(command, range(at - LEAD, end))])
            return Window(np.array(stretch.states[at : end + 1]), commands, held_out)

        handover = stretch.known + stretch.agent_steps
        if stretch.start and (steps := range(stretch.known, handover)[-50:]):
            self.habits = [*self.habits[1 - _KEPT :], np.array([*map(command, steps)])]
        # A test takes a dozen rollouts. Where those step an env, the later successes are only sampled.
        spared = not simulators.batched and len(self.recoveries) >= _KEPT // 3 and self.counts.starts % 4
        if stretch.recovered is False or (stretch.recovered and not spared):
            # If the agent crashed by itself, its last step stands in.
            recovery = window(min(handover, len(stretch.actions) - 1), DECISIVE)
            if is_finite(recovery.states):
                self._keep(
                    Recovery(
                        recovery, stretch.recovered, self.counts.stretches, foreseen=stretch.foreseen
                    )
                )
        count = self.counts.windows
        picked = pick_windows(stretch, simulators.scale, most, count)
        if stretch.recovered is not None and simulators.codec.continuous:
            # One window is where the backup asked most of the actuators: a model errs there first.
            steps = range(min(handover, len(stretch.actions) - 1), len(stretch.actions))[:DECISIVE]
            peak = max(max(steps, key=lambda step: np.abs(command(step) - simulators.rest).max()) - 2, 0)
            if len(picked) == most and is_finite(np.array(stretch.states[peak : peak + WINDOW + 1])):
                picked[-1] = peak
        self.windows = self.windows + [
            window(at, WINDOW, n % 3 == 2) for n, at in enumerate(picked, count)
        ]
        self.counts.windows += len(picked)

    def _keep(self, new: Recovery) -> None:
        """Keep the latest recoveries, and for longer the two last failures, since those are rare."""
        older, latest = self.recoveries[: 1 - _KEPT], self.recoveries[1 - _KEPT :]
        failures = [each for each in older if not each.recovered and new.number - each.number < 1000]
        self.recoveries = [*failures[-2:], *latest, new]

    def forget_recoveries(self) -> None:
        """Drop those from before the last alarm, which were another plant's."""
        alarmed_at, self.counts.alarmed_at = self.counts.alarmed_at or 0, None
        self.recoveries = [each for each in self.recoveries if each.number > alarmed_at]

    def copy(self) -> "Experience":
        """Return one that goes its own way from here."""
        other = copy.copy(self)
        other.counts = copy.copy(self.counts)
        return other
