"""The latest real steps of one plant, on their way to the twin."""

import copy
from typing import Any

import numpy as np

from safe_shield.twin.memory import Stretch
from safe_shield.twin.model import LEAD
from safe_shield.twin.predictor import Predictor

_LENGTH = 100  # Steps after which a stretch is sent on, even in the middle of an episode.


def kept(action: Any) -> Any:
    """Return a copy of an action, which its owner may write over."""
    if type(action) is np.ndarray:
        return action.copy()
    return action if isinstance(action, int | float | np.generic) else copy.deepcopy(action)


class Trail:
    """States and the actions between them, since an episode began.

    Attributes:
        age: Steps in the episode so far.
    """

    def __init__(self, state: np.ndarray, start: str = "episode") -> None:
        self.states, self.age = [state], 0
        self._steps: list[tuple[Any, bool, bool]] = []  # The action, `backups`, and whether the agent's.
        self._commands: dict[int, np.ndarray] = {}
        self._known, self._start = 0, start

    def add(self, step: tuple[Any, bool, bool], state: np.ndarray) -> bool:
        """Add (action, in the backup's units?, the agent's?), and tell whether to `cut` now."""
        self._steps.append(step)
        self.states.append(state)
        self.age += 1
        return len(self._steps) >= _LENGTH

    def cut(self, start: str = "") -> Stretch | None:
        """Return the new steps, if any, and keep only the latest. `start` names the next ones."""
        stretch = None
        if len(self._steps) > self._known:
            actions, backups, agents = zip(*self._steps, strict=True)
            stretch = Stretch(
                self.states, actions, backups, self._known, self._start, sum(agents[self._known :])
            )
        self.states, self._steps, self._commands = self.states[-LEAD - 1 :], self._steps[-LEAD:], {}
        self._known, self._start = len(self._steps), start
        return stretch

    def skip(self, but: int) -> None:
        """Withhold all `but` the last steps from the twin: the others were another plant's."""
        self._known, self._start = max(len(self._steps) - but, self._known), ""

    def commands(self, predictor: Predictor, count: int) -> list[np.ndarray]:
        """Return the last `count` commands. Before the episode, the actuators were at rest."""
        commands, last = self._commands, len(self._steps)
        for step in range(last - count, last):
            if step not in commands:
                commands[step] = (
                    predictor.command(*self._steps[step][:2]) if step >= 0 else predictor.findings.rest
                )
        return [commands[step] for step in range(last - count, last)]
