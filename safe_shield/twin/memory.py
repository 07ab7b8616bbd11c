"""The real steps that the twin keeps: short windows to fit to, and whole recoveries to be tested on."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from safe_shield.twin.model import LEAD, difference

WINDOW = 5  # Steps. Over several, a wrong model shows above a sensor's noise.
DECISIVE = 60  # The steps of a recovery in which it is won or lost. The rest is settling.
CAPACITY = 360


class Stretch(NamedTuple):
    """Real steps in a row.

    Attributes:
        states: One more than there are actions.
        backups: For each action, whether it is in the backup's units.
        known: How many of the steps were sent before, and are here only as the next ones' past.
        start: "episode" or "resumed" if the agent got control at the first new state, or else "".
        agent_steps: How many of the new steps, from the first on, were the agent's.
        recovered: If the others are one whole recovery, whether it succeeded.
        foreseen: Whether the look-ahead had allowed the agent's last step.
    """

    states: Sequence[np.ndarray]
    actions: Sequence[Any]
    backups: Sequence[bool]
    known: int = 0
    start: str = ""
    agent_steps: int = 0
    recovered: bool | None = None
    foreseen: bool = False


class Window(NamedTuple):
    """(steps + 1, state size) states, the (LEAD + steps, size) commands up to them, and their use."""

    states: np.ndarray
    commands: np.ndarray
    held_out: bool = False


def single_steps(windows: Sequence[Window]) -> list[Window]:
    """Split windows into windows of one step."""
    return [
        Window(states[at : at + 2], commands[at : at + LEAD + 1])
        for states, commands, _ in windows
        for at in range(len(states) - 1)
    ]


def motion(windows: Sequence[Window], scale: np.ndarray) -> np.ndarray:
    """Return how far each entry moves in each window, in units of `scale`."""
    ends = np.array([window.states[[0, -1]] for window in windows])
    return np.abs(difference(ends[:, 1], ends[:, 0])) / scale


def violence(moves: np.ndarray) -> np.ndarray:
    """Return by how much errors may grow with (..., state size) motions. Drag goes with the square."""
    return 1 + (moves**2).max(axis=-1)


def pick_windows(stretch: Stretch, scale: np.ndarray, most: int, seed: int) -> list[int]:
    """Return the steps at which up to `most` windows of a stretch begin: lively ones, and a few calm."""
    states, steps = np.array(stretch.states), len(stretch.actions)
    # Nobody knows what the actuators held before a first step.
    first = stretch.known or (WINDOW - 1) * (steps >= 4 * WINDOW)
    handover = max(stretch.known + stretch.agent_steps - 2, first)
    starts = np.arange(first + (handover - first) % WINDOW, steps, WINDOW)
    unreadable = np.cumsum(np.append(0, ~np.isfinite(states).all(axis=1)))
    ends = np.minimum(starts + WINDOW, steps)
    starts, ends = (each[unreadable[ends + 1] == unreadable[starts]] for each in (starts, ends))
    if len(starts) > most:
        liveliness = (np.abs(difference(states[ends], states[starts])) / scale).mean(axis=1)
        odds = np.minimum(liveliness, 1) + 0.1
        if stretch.recovered is not None:
            odds[starts > handover + DECISIVE] /= 20
            odds[starts == handover] *= 10  # There the commands jump, which shows lag and delay best.
        starts = np.sort(np.random.default_rng(seed).choice(starts, most, False, odds / odds.sum()))
    return starts.tolist()


def reach(window: Window, rest: np.ndarray, side: int) -> float:
    """Return how far a window's commands go below `rest` (side -1), or above it (side 1)."""
    return float((side * (window.commands[LEAD:] - rest)).max())


def furthest(windows: Sequence[Window], rest: np.ndarray, side: int) -> list[int]:
    """Return the indices of the few windows with the most `reach`, the furthest last."""
    return np.argsort([reach(each, rest, side) for each in windows], kind="stable")[-24:].tolist()


def thinned(windows: list[Window], scale: np.ndarray, rest: np.ndarray) -> list[Window]:
    """Cut a full memory back. The newest stay, and of the others the lively ones, which teach the most.

    So do those with the furthest commands. They alone show a saturation, and once the twin knows of
    one the shield keeps the plant away from it, so that there are no new ones.
    """
    if len(windows) <= CAPACITY:
        return windows
    old, new = windows[: -CAPACITY // 3], windows[-CAPACITY // 3 :]
    worth = np.minimum(motion(old, scale).mean(axis=1), 0.5)
    worth[furthest(old, rest, -1) + furthest(old, rest, 1)] = np.inf
    return [old[i] for i in np.sort(np.argsort(worth, kind="stable")[-CAPACITY // 2 :])] + new
