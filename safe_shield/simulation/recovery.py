"""One recovery: the backup drives the plant until it is saved, lost or out of time.

Simulators and the real plant go through the same `Attempt`, so a label and a piece of feedback mean
the same thing.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from safe_shield.errors import BadSystemError, is_finite
from safe_shield.simulation.rollout import Stepper, rollout
from safe_shield.system import System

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


class Attempt:
    """The rules of one recovery, with no plant in them: ask for an `action`, then report the state.

    Args:
        last_finite: What the controller is shown for as long as the state is not finite.

    Attributes:
        states: From the hand-over on.
        settled: Whether `recovered` holds now, and has for `settle_steps`.
        outcome: How the recovery stands. Once recovered it stays so, unless it crashes.
    """

    def __init__(self, system: System, state: np.ndarray, last_finite: np.ndarray | None = None) -> None:
        self.system, self.states, self.outcome, self.settled = system, [state], TIMEOUT, False
        self._shown = state if last_finite is None else last_finite
        self._calm_steps, self._begun = 0, False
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
    system: System,
    step: Stepper,
    state: np.ndarray,
    steps: int | None = None,
    *,
    enough: Callable[[np.ndarray], bool] | None = None,
    may_release: Callable[[np.ndarray], bool] | None = None,
) -> Recovery:
    """Run the backup on a simulated plant, which is in `state`. An end with no crash is a success.

    Args:
        steps: The most that it gets, if fewer than `recovery_limit`.
        enough: Is shown each state, and by returning true ends the run as a success.
        may_release: Keeps the backup in control, after it has recovered, until this holds too.
    """
    if not is_finite(state):
        return Recovery(CRASHED, state[None], False)
    attempt = Attempt(system, state)

    def is_over(state: np.ndarray) -> bool:
        attempt.arrive(state, False, enough is not None and enough(state))
        return attempt.settled and (may_release is None or may_release(state))

    limit = min(steps or system.recovery_limit, system.recovery_limit)
    states, crashed, ended = rollout(step, state, lambda _: attempt.action(), limit, is_over)
    if ended:
        return Recovery(RECOVERED, np.array(states[:-1]), True)
    return Recovery(CRASHED if crashed else attempt.outcome, np.array(states), False)
