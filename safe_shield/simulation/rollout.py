"""The one loop that steps a simulator, and the one search for where a run was lost.

The fit, the search for a backup, the twin and the look-ahead differ only in their `step`, their `act`
and their `enough`.
"""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np

from safe_shield.errors import is_finite
from safe_shield.view import PlantView, has_ended

NEVER = np.iinfo(np.int32).max


class Move(NamedTuple):
    """The state that a step reached, whether that was a crash, and whether the env has ended."""

    state: np.ndarray
    crashed: bool
    ended: bool


Stepper = Callable[[np.ndarray, Any], Move]  # Takes the state that its simulator is in, and an action.


class Run(NamedTuple):
    """The states from a start on, and whether the last was a crash, or else the env's own end."""

    states: list[np.ndarray]
    crashed: bool = False
    ended: bool = False


def move(
    view: PlantView,
    state: np.ndarray,
    action: Any,
    enter: Callable[[np.ndarray], object] | None = None,
    amend: Callable[[np.ndarray], object] | None = None,
) -> Move:
    """Take one step of a simulator's backup layer. One that returns NaN has crashed.

    Args:
        enter: Resets the simulator into a state. An end that a count of steps has brought about is
            then no end, and a recovery can outlast it.
        amend: Changes the state that was reached, in place, before it is judged.
    """
    result = view.step(action)
    reached = view.state()
    if amend is not None:
        amend(reached)
    crashed, ended = view.crashed(reached, result) or not is_finite(reached), has_ended(result)
    if enter is None or not ended or crashed or view.finished(result):
        return Move(reached, crashed, ended)
    enter(state)
    return move(view, state, action, None, amend)


def rollout(
    step: Stepper,
    state: np.ndarray,
    act: Callable[[np.ndarray], Any],
    steps: int,
    enough: Callable[[np.ndarray], bool] | None = None,
) -> Run:
    """Apply a policy for `steps`, or until a crash, the env's end, or a state that is `enough`."""
    states = [state]
    for _ in range(steps):
        state, crashed, ended = step(state, act(state))
        states.append(state)
        if crashed or ended or (enough is not None and enough(state)):
            return Run(states, crashed, ended and not crashed)
    return Run(states)


def script(actions: Iterable[Any]) -> Callable[[np.ndarray], Any]:
    """Return the policy that takes these actions, whatever the state."""
    remaining = iter(actions)
    return lambda _: next(remaining)


def first_losses(
    recovers: Callable[[np.ndarray, np.ndarray], Any], lengths: Any, crashed: Any
) -> np.ndarray:
    """Bisect each run for a step that is lost while the one before it is not, or give it `NEVER`.

    Args:
        recovers: (k,) runs and a step of each -> whether the backup recovers from there.
        lengths, crashed: (n,) states in each run, and whether its last is a crash.
    """
    last = np.asarray(lengths) - 1
    saved, lost = np.full(len(last), -1), np.where(crashed, last, last + 1)
    probes = np.where(crashed, 2 * last // 3, last)  # One try settles a run that stayed safe.
    while (runs := np.flatnonzero(lost - saved > 1)).size:
        good = np.asarray(recovers(runs, probes[runs]), bool)
        saved[runs[good]], lost[runs[~good]] = probes[runs[good]], probes[runs[~good]]
        probes = (saved + 2 * lost) // 3  # Upward, since a rescue that fails is over sooner.
    return np.where(lost > last, NEVER, lost)
