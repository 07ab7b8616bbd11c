"""The latest real steps of one plant, on their way to the twin."""

import copy
from typing import Any, NamedTuple

import numpy as np

from safe_shield.twin.memory import Stretch
from safe_shield.twin.model import LEAD
from safe_shield.twin.predictor import Predictor


class Applied(NamedTuple):
    """An action that went to the plant, whether it is in the backup's units, and whose it was."""

    action: Any
    backups: bool
    agents: bool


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
        self.states, self.age, self._steps = [state], 0, list[Applied]()
        self._commands: dict[int, np.ndarray] = {}
        self._known, self._start = 0, start

    @property
    def unsent(self) -> int:
        """How many steps the next `cut` would return."""
        return len(self._steps) - self._known

    def add(self, step: Applied, state: np.ndarray) -> None:
        """Add a step, and the state that it reached."""
        self._steps.append(step)
        self.states.append(state)
        self.age += 1

    def cut(
        self, start: str = "", recovered: bool | None = None, foreseen: bool = False
    ) -> Stretch | None:
        """Return the new steps, if any, and keep only the latest. `start` names the next ones."""
        stretch, known = None, self._known
        if self.unsent:
            actions, backups, agents = zip(*self._steps, strict=True)
            stretch = Stretch(
                self.states,
                actions,
                backups,
                known,
                self._start,
                sum(agents[known:]),
                recovered,
                foreseen,
            )
        self.states, self._steps, self._commands = self.states[-LEAD - 1 :], self._steps[-LEAD:], {}
        self._known, self._start = len(self._steps), start
        return stretch

    def skip(self, but: int) -> None:
        """Withhold all `but` the last steps from the twin: the others were another plant's."""
        self._known, self._start = max(len(self._steps) - but, self._known), ""

    def commands(self, predictor: Predictor, count: int) -> list[np.ndarray]:
        """Return the last `count` commands. Before the episode, the actuators were at rest."""
        commands, steps = self._commands, range(len(self._steps) - count, len(self._steps))
        for step in steps:
            if step not in commands:
                commands[step] = (
                    predictor.command(*self._steps[step][:2]) if step >= 0 else predictor.estimate.rest
                )
        return [commands[step] for step in steps]
