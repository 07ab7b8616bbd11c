"""Correction by a learned backup whose rescues are long, as a gait's are: it takes a few steps.

Each candidate of a search would cost a long rollout there. Such a backup has also been taught to go on
as the task does, so its steps lose little, where a brake's would lose the task.
"""

from safe_shield.map.screen import Screen

# Searches end for good once this share of about the last so many decisions had so long a rollout.
_SHARE, _MEMORY, _LONG = 0.1, 30, 75
_LENGTH, _PATIENCE = 6, 32  # Steps of a stint, and within which an action's rescue must look clear.
_WHOLE_EVERY = 8  # One rollout in so many may go on, or else the screen would see no failure again.


class Stints:
    """Whether one supervisor corrects by stints, and how far the present one is.

    Attributes:
        steps: The backup's since the agent's last.
    """

    def __init__(self) -> None:
        self.are_used, self.steps = False, 0
        self._long, self._asked = 0.0, 0

    @property
    def is_under_way(self) -> bool:
        return self.steps % _LENGTH > 0

    def hear(self, longest: int) -> None:
        """Take in the steps of a decision's longest rollout."""
        self._long += ((longest >= _LONG) - self._long) / _MEMORY
        self.are_used |= self._long > _SHARE

    def terms(self, screen: Screen | None, steps: int) -> tuple[Screen | None, int]:
        """Return the screen and the most steps for the rollouts of the next action."""
        if screen is None or not self.are_used:
            return screen, steps
        self._asked += 1
        most = min(steps, _PATIENCE) if self._asked % _WHOLE_EVERY else steps
        return screen._replace(patience=_PATIENCE), most
