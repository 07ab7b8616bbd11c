"""What a supervisor tells its shield, and its user."""

import time
from typing import TYPE_CHECKING, Any

import numpy as np

from safe_shield.core.crash_watch import CrashWatch
from safe_shield.core.feedback import Event
from safe_shield.core.modes import words_for
from safe_shield.errors import warn
from safe_shield.supervision.control import Driver
from safe_shield.supervision.lookout import Lookout

if TYPE_CHECKING:
    from safe_shield.shield import Shield

_PATIENCE = 20  # Hand-overs in a row before a first step, or with no look-ahead, that earn a warning.


class Messenger:
    """One supervisor's line to one shield.

    Args:
        driver: A loop of the library's own, which takes the messages. Without one they go to the
            shield's background thread.
    """

    def __init__(self, shield: "Shield", driver: Driver | None) -> None:
        self._shield, self._driver, self._stopped, self._blind = shield, driver, 0, 0
        self._watch = CrashWatch()  # Without `adapt` no rule changes, but the user must still hear.
        self.warn = driver.warn if driver else warn

    def send(self, event: Event, adapt: bool) -> None:
        """Pass an event on, without waiting."""
        if not adapt:
            if (report := self._shield.report) and (text := self._watch.hear(event, report.upper_bound)):
                self.warn(text)
        elif self._driver:
            self._driver.send(event)
        else:
            self._shield.submit(event)
            self._shield.wake()

    def make_way(self, adapt: bool) -> None:
        """Lend the interpreter to the background, which a loop that never sleeps would starve."""
        if adapt and not self._driver and self._shield.behind:
            time.sleep(1e-6)

    def note_mode(self, mode: str) -> None:
        """Warn of a mode that the fit found unfit, once for all who share the shield."""
        if mode in self._shield.modes_run or not (report := self._shield.report):
            return
        self._shield.modes_run.add(mode)
        if report.modes and (concerns := report.concerns_of(mode)):
            better = f" Use {words_for(report.advised)}." if report.fit_to_use else ""
            self.warn(
                f"the fit found this mode, {words_for(mode)}, not fit to use: {concerns[0]}.{better}"
            )

    def note_step(self) -> None:
        """Note that the agent was granted a step."""
        self._stopped = 0

    def note_stop_at_start(self, safety: float, threshold: float) -> None:
        """Count a hand-over before an episode's first step."""
        self._stopped += 1
        if self._stopped == _PATIENCE:
            self.warn(
                f"the shield has stopped {_PATIENCE} episodes in a row at their first step: the start "
                f"state's Γ_d is {safety:.4g}, and the threshold is {threshold:.4g}. Lower "
                "it, or fit on starts and plants like these"
            )

    def note_sight(self, lookout: Lookout, deadline: float | None, correct: bool) -> None:
        """Count a hand-over under the look-ahead, if that can fly no rollouts."""
        flies = (
            lookout.predictor.affordable_steps(deadline)
            if lookout.predictor
            else correct and lookout.judges
        )
        self._blind = 0 if flies else self._blind + 1
        if self._blind == _PATIENCE:
            self.warn(lookout.why_blind())


def warn_of_resuming_frozen(shield: "Shield") -> None:
    """Warn if a map that will no longer adapt was revised for other episodes than resumed ones."""
    if shield.revision and shield.twin and not shield.twin.counts.resumes:
        warn(
            "the twin has revised this map for episodes that end at a hand-over, so the report "
            "does not cover resuming. Let the shield adapt on resumed episodes before you freeze it"
        )


def checked_state(shield: "Shield", state: Any) -> np.ndarray:
    """Return a state as an array of our own, or refuse its size."""
    state = np.array(state, np.float64)
    if state.shape != (shield.state_size,):
        raise ValueError(
            f"the state has shape {state.shape}, but the shield was fitted on "
            f"{shield.state_size} numbers; it is an observation, or for another system"
        )
    return state
