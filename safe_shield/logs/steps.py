"""A log's steps as arrays, and what the simulator makes of them."""

from typing import NamedTuple

import numpy as np

from safe_shield.twin.memory import Window
from safe_shield.twin.model import LEAD, difference
from safe_shield.twin.simulators import Simulators


class Steps(NamedTuple):
    """The (n, state size) states before and after each of (n, command size) commands."""

    before: np.ndarray
    commands: np.ndarray
    after: np.ndarray

    def pick(self, rows: np.ndarray) -> "Steps":
        """Return some of the steps, by index or by mask."""
        return Steps(self.before[rows], self.commands[rows], self.after[rows])

    @property
    def change(self) -> np.ndarray:
        """How far each entry moves in each step."""
        return difference(self.after, self.before)


def follows(before: np.ndarray, after: np.ndarray) -> np.ndarray:
    """Tell for each step whether it begins where the one before it ended."""
    return np.append(False, (before[1:] == after[:-1]).all(axis=1))


def predicted_states(simulators: Simulators, before: np.ndarray, commands: np.ndarray) -> np.ndarray:
    """Return the state that the nominal simulator reaches in one step from each row."""
    steps = [
        Window(np.array([state, state]), np.broadcast_to(command, (LEAD + 1, len(command))).copy())
        for state, command in zip(before, commands, strict=True)
    ]
    return simulators.predict(simulators.nominal, steps)[:, 0]


def predicted_change(simulators: Simulators, before: np.ndarray, commands: np.ndarray) -> np.ndarray:
    """Return how far the nominal simulator moves in one step from each row, or 0 where it blows up."""
    return np.nan_to_num(difference(predicted_states(simulators, before, commands), before))
