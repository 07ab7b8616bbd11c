"""Correction by a backup whose rescues are long, as a gait's are: it takes a few steps.

Each candidate of a search would cost a long rollout there, and an agent could not train under that.
"""

from typing import NamedTuple

from safe_shield.map.screen import Screen
from safe_shield.supervision.look_ahead import Verdict

# Searches end for good once this share of about the last so many decisions had so long a rollout.
_SHARE, _MEMORY, _LONG = 0.1, 30, 75
_LENGTH, _PATIENCE = 6, 24  # Steps of a stint, and within which an action's rescue must look clear.
LEAD = 2 * _LENGTH  # Steps by which a rollout must stay ahead of a stint.
_WHOLE_EVERY = 8  # One rollout in so many may go on, or else the screen would see no failure again.


class Terms(NamedTuple):
    """How the rollouts of one action are flown.

    Attributes:
        steps: The most that one may take.
        weight: For how many a recovery stands when the screen learns. Were it taught all that end in
            time, it would hear only what it holds already, and would clear less and less.
        hold_longer: Whether the action is held for two steps even on an exact twin. A rescue that
            must look clear so soon has its margin in that.
    """

    screen: Screen | None
    steps: int
    weight: int = 1
    hold_longer: bool = True


class Stints:
    """Whether one supervisor corrects by stints, and how far the present one is.

    Attributes:
        steps: The backup's since the last action that passed.
        flown: For how many of those steps a rollout has shown the way.
    """

    def __init__(self) -> None:
        self.are_used, self.steps, self.flown, self._long = False, 0, 0, 0.0

    @property
    def is_under_way(self) -> bool:
        return self.steps % _LENGTH > 0

    @property
    def outruns_its_rollout(self) -> bool:
        """Whether the plant is near the state at which the last rollout of its rescue ended."""
        return self.steps + LEAD > self.flown

    def follow(self, verdict: Verdict) -> None:
        """Take in a rescue from the present state that has passed."""
        self.flown = self.steps + (0 if verdict.rescue is None else len(verdict.rescue) - 1)

    def hear(self, longest: int) -> None:
        """Take in the steps of a decision's longest rollout."""
        self._long += ((longest >= _LONG) - self._long) / _MEMORY
        self.are_used |= self._long > _SHARE

    def terms(self, screen: Screen | None, steps: int, number: int) -> Terms:
        """Return those for the action that is asked about as this `number`."""
        if screen is None or not self.are_used:
            return Terms(screen, steps)
        screen = screen._replace(patience=_PATIENCE)
        if number % _WHOLE_EVERY:
            return Terms(screen, min(steps, _PATIENCE), 0, False)
        return Terms(screen, steps, _WHOLE_EVERY, False)
