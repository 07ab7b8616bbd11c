"""One recovery: the backup drives the plant until it is saved, lost or out of time.

Simulators and the real plant go through this same loop, so a label and a piece of feedback mean
the same thing.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from safe_shield.errors import BadSystemError, is_finite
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
    """An index into `OUTCOMES`, the (steps + 1, state size) states, and how the last step ended."""

    outcome: int
    trajectory: np.ndarray
    observation: Any
    info: dict[str, Any]


def run_backup(
    system: System,
    plant: gym.Env,
    state: np.ndarray,
    *,
    last_finite: np.ndarray | None = None,
    may_release: Callable[[np.ndarray], bool] | None = None,
    on_step: Callable[[BackupStep], Any] | None = None,
) -> Recovery:
    """Run the backup on `plant`, which is in `state`.

    Args:
        last_finite: What the controller is shown for as long as the state is not finite.
        may_release: Keeps the backup in control, after it has recovered, until this holds too.
        on_step: Called after every step.
    """
    controller = system.controller
    if hasattr(controller, "reset"):
        controller.reset()
    shown = state if last_finite is None or is_finite(state) else last_finite
    view_state = system.state_viewer(plant)
    states, observation, settled, outcome = [state], None, 0, TIMEOUT
    info: dict[str, Any] = {}
    for step in range(1, system.recovery_limit + 1):
        action = controller(shown)
        if not is_finite(action):
            if not is_finite(shown):
                break  # No state has been readable, so there is nothing to steer by.
            raise BadSystemError(
                f"the controller returned the action {action!r} in the state {shown}; "
                "it must return finite actions, and this one was not applied"
            )
        observation, reward, terminated, _, info = plant.step(action)
        state = np.array(view_state(), np.float64)
        states.append(state)
        if on_step is not None:
            on_step(BackupStep(step, state.copy(), action, observation, float(reward), info))
        if system.has_failed(state, terminated):
            outcome = CRASHED
            break
        if is_finite(state):
            shown = state
        settled = settled + 1 if shown is state and system.recovered(state) else 0
        if settled >= system.settle_steps:
            outcome = RECOVERED  # It stays so, should the wait for a release run out of time.
            if may_release is None or may_release(state):
                break
    return Recovery(outcome, np.array(states), observation, info)
