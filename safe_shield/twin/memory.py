"""The real steps that the twin keeps: short windows, the livelier the longer."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from safe_shield.twin.model import difference

WINDOW = 5  # Steps. Over several, a wrong model shows above a sensor's noise.
CAPACITY = 360
_UNSETTLED = 4  # Steps at an episode's start, whose earlier commands nobody knows.


class Stretch(NamedTuple):
    """Real steps in a row.

    Attributes:
        states: One more than there are actions.
        backups: For each action, whether it is in the backup's units.
        known: How many of the steps were sent before, and are here only as the next ones' past.
        start: "episode" or "resumed" if the agent got control at the first new state, or else "".
        agent_steps: How many of the new steps, from the first on, were the agent's.
    """

    states: Sequence[np.ndarray]
    actions: Sequence[Any]
    backups: Sequence[bool]
    known: int = 0
    start: str = ""
    agent_steps: int = 0


class Window(NamedTuple):
    """(steps + 1, state size) states, the (LEAD + steps, size) commands up to them, and their use."""

    states: np.ndarray
    commands: np.ndarray
    held_out: bool = False


def motion(states: np.ndarray, scale: np.ndarray) -> np.ndarray:
    """Return how far each entry moves over (..., steps + 1, state size) states, in units of `scale`."""
    return np.abs(difference(states[..., -1, :], states[..., 0, :])) / scale


def window_starts(stretch: Stretch, states: np.ndarray, scale: np.ndarray, most: int) -> list[int]:
    """Return the steps at which the `most` liveliest windows of a stretch begin, in order."""
    steps = len(stretch.actions)
    first = stretch.known or (_UNSETTLED if steps >= 4 * WINDOW else 0)
    # One window spans the hand-over, where the commands jump: nothing shows lag and delay better.
    handover = max(stretch.known + stretch.agent_steps - 2, first) if stretch.agent_steps else first
    starts = np.arange(first + (handover - first) % WINDOW, steps, WINDOW)
    if len(starts) > most:
        ends = np.stack([states[starts], states[np.minimum(starts + WINDOW, steps)]], axis=1)
        liveliness = np.nan_to_num(motion(ends, scale).mean(axis=1))
        if stretch.agent_steps:
            liveliness[(starts == handover) | (starts == handover - WINDOW)] = np.inf
        starts = np.sort(starts[np.argsort(-liveliness)[:most]])
    unreadable = ~np.isfinite(states).all(axis=1)
    return [at for at in starts.tolist() if not unreadable[at : at + WINDOW + 1].any()]


def thinned(windows: list[Window], scale: np.ndarray) -> list[Window]:
    """Cut a full memory back. The newest stay, and of the rest the liveliest, which teach the most."""
    if len(windows) <= CAPACITY:
        return windows
    old, new = windows[: -CAPACITY // 3], windows[-CAPACITY // 3 :]
    ends = np.array([window.states[[0, -1]] for window in old])
    kept = np.sort(np.argsort(-motion(ends, scale).mean(axis=1))[: CAPACITY // 2])
    return [old[index] for index in kept] + new
