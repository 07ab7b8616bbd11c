"""One recovery: the backup drives the plant until it is saved, lost or out of time.

Simulators and the real plant go through the same `Attempt`, so a label and a piece of feedback mean
the same thing.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from safe_shield.errors import BadSystemError, is_finite
from safe_shield.system import System
from safe_shield.view import PlantView, has_ended

OUTCOMES = ("recovered", "crashed", "timeout")
RECOVERED, CRASHED, TIMEOUT = range(3)


class BackupStep(NamedTuple):
    """One step of a recovery, as the backup's layer returned it. `step` counts from 1."""

    step: int
    state: np.ndarray
    action: Any
    observation: Any
    reward: float
    info: dict[str, Any]


class Recovery(NamedTuple):
    """An index into `OUTCOMES`, the (steps + 1, state size) states, and whether the env's episode ended.

    The state in which it ended with no crash is left out, since nothing may go on from there.
    """

    outcome: int
    trajectory: np.ndarray
    ended: bool


class Move(NamedTuple):
    """The state that a step reached, whether that was a crash, and whether the env has ended."""

    state: np.ndarray
    crashed: bool
    ended: bool


def move(view: PlantView, action: Any, again: Callable[[], object] | None = None) -> Move:
    """Take one step of a simulator's backup layer.

    Args:
        again: Puts the simulator back, after a reset, into the state before this step. An end that a
            count of steps has brought about is then no end, and a recovery can outlast it.
    """
    result = view.step(action)
    state = view.state()
    crashed, ended = view.crashed(state, result), has_ended(result)
    if again is None or not ended or crashed or view.finished(result):
        return Move(state, crashed, ended)
    again()
    return move(view, action)


class Attempt:
    """The rules of one recovery, with no plant in them: ask for an `action`, then report the state.

    Args:
        last_finite: What the controller is shown for as long as the state is not finite.
        first: The action of the first step, if that is not the controller's.

    Attributes:
        states: From the hand-over on.
        settled: Whether `recovered` holds now, and has for `settle_steps`.
        outcome: How the recovery stands. Once recovered it stays so, unless it crashes.
    """

    def __init__(
        self, system: System, state: np.ndarray, last_finite: np.ndarray | None = None, first: Any = None
    ) -> None:
        self.system, self.states, self.outcome, self.settled = system, [state], TIMEOUT, False
        self._shown = state if last_finite is None else last_finite
        self._calm_steps, self._begun, self._first = 0, False, first
        self.show(state)

    @property
    def out_of_time(self) -> bool:
        return len(self.states) > self.system.recovery_limit

    def show(self, state: np.ndarray) -> bool:
        """Steer by this state from now on, if it is readable. Tell whether it is."""
        if readable := is_finite(state):
            self._shown = state
        return readable

    def action(self) -> Any:
        """Return the backup's action, or None if no state has been readable to steer by."""
        if self._first is not None and len(self.states) == 1:
            return self._first
        controller = self.system.controller
        if not self._begun and hasattr(controller, "reset"):
            controller.reset()
        self._begun = True
        if is_finite(action := controller(self._shown)):
            return action
        if not is_finite(self._shown):
            return None
        raise BadSystemError(
            f"the controller returned the action {action!r} in the state {self._shown}; "
            "it must return finite actions, and this one was not applied"
        )

    def arrive(self, state: np.ndarray, crashed: bool, finished: bool = False) -> None:
        """Take in the state that a step reached. `finished` is the env's own word of success."""
        if not self.out_of_time:
            self.states.append(state)
        calm = self.show(state) and not crashed and self.system.recovered(state)
        self._calm_steps = self._calm_steps + 1 if calm else 0
        self.settled = self._calm_steps >= self.system.settle_steps or (finished and not crashed)
        if crashed:
            self.outcome = CRASHED
        elif self.settled:
            self.outcome = RECOVERED


def run_backup(
    view: PlantView,
    state: np.ndarray,
    *,
    enter: Callable[[np.ndarray], object] | None = None,
    may_release: Callable[[np.ndarray], bool] | None = None,
) -> Recovery:
    """Run the backup on a simulated plant, which is in `state`. An end with no crash is a success.

    Args:
        enter: Resets the plant into a state, for `move`.
        may_release: Keeps the backup in control, after it has recovered, until this holds too.
    """
    attempt, ended = Attempt(view.system, state), False
    again = (lambda: enter(attempt.states[-1])) if enter else None
    while not attempt.out_of_time and (action := attempt.action()) is not None:
        state, crashed, ended = move(view, action, again)
        if ended and not crashed:
            return Recovery(RECOVERED, np.array(attempt.states), True)
        attempt.arrive(state, crashed)
        if crashed or (attempt.settled and (may_release is None or may_release(state))):
            break
    return Recovery(attempt.outcome, np.array(attempt.states), ended)
