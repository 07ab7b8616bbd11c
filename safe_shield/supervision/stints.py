"""Correction where a rescue fails only late, as a gait's does: the backup takes a few steps.

Every candidate of a search would cost a long rollout there, and one step's action decides little.
"""

from safe_shield.map.screen import Screen
from safe_shield.supervision.look_ahead import Verdict

_LATE = 75  # Steps of the usual rescue that fails, from which on there is no search.
_MEMORY = 30  # Such rescues, over which that is averaged.
# Shares of its steps: for a stint, and for the rollout of an action to look clear.
_LENGTH, _PATIENCE = 0.04, 0.2
_WHOLE_EVERY = 8  # One rollout in so many may go on, or else no failure would be seen again.


class Stints:
    """One supervisor's measure of how late failures show, and the backup's present stint.

    Attributes:
        steps: The backup's since the agent's last.
    """

    def __init__(self) -> None:
        self._lateness, self._failures, self._asked = 0.0, 0, 0
        self._left, self.steps = 0, 0

    @property
    def are_used(self) -> bool:
        return self._lateness >= _LATE

    @property
    def is_under_way(self) -> bool:
        return self._left > 0

    def hear(self, verdict: Verdict) -> None:
        """Take in the verdict of a rollout that was free to run to its end."""
        if verdict.rescue is not None and not verdict.permitted:
            self._failures = min(self._failures + 1, _MEMORY)
            self._lateness += (len(verdict.rescue) - self._lateness) / self._failures

    def terms(self, screen: Screen | None, steps: int) -> tuple[Screen | None, int]:
        """Return the screen and the most steps for the rollouts of the next action."""
        if screen is None or not self.are_used:
            return screen, steps
        patience, self._asked = round(_PATIENCE * self._lateness), self._asked + 1
        most = min(steps, patience) if self._asked % _WHOLE_EVERY else steps
        return screen._replace(patience=patience), most

    def take_step(self) -> None:
        """Count a step of the backup's, which begins a stint if none is under way."""
        self._left = (self._left or round(_LENGTH * self._lateness)) - 1
        self.steps += 1

    def end(self) -> None:
        """Give the next step to the agent."""
        self._left = self.steps = 0
