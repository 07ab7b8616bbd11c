"""One supervisor's rollouts: how long each may be, and the labels that they leave for the screen."""

import numpy as np

from safe_shield.core.rules import Rules
from safe_shield.map.screen import Rollout
from safe_shield.supervision import safety_filter
from safe_shield.twin.predictor import Predictor

_AUDIT_EVERY = 64  # Of the actions that a screen learns from, one in so many gets a whole rollout.


class Rollouts:
    """Asks the look-ahead, and keeps what that has found until the shield is told.

    Attributes:
        recovery_steps: About the longest of the latest real recoveries.
    """

    def __init__(self) -> None:
        self.recovery_steps, self._asked, self._labels = 0.0, 0, list[Rollout]()

    def judge(
        self,
        rules: Rules,
        predictor: Predictor,
        state: np.ndarray,
        commands: np.ndarray,
        *,
        resuming: bool,
        adapt: bool,
        deadline: float | None,
        until: float,
    ) -> safety_filter.Verdict:
        """As `safety_filter.judge`, with the sizes that this supervisor's history calls for."""
        self._asked += 1
        steps = safety_filter.affordable_steps(predictor, deadline)
        costly = safety_filter.is_costly(predictor, self.recovery_steps)
        teaches = adapt and steps > 0 and costly
        audit = teaches and self._asked % _AUDIT_EVERY == 0
        verdict = safety_filter.judge(
            rules, predictor, state, commands, resuming, steps, until, costly, audit
        )
        if teaches and verdict.rescue is not None:
            self._labels.append(Rollout.of(verdict.rescue, verdict.permitted and verdict.repeat is None))
        return verdict

    def hear_recovery(self, trajectory: np.ndarray, missed: bool) -> None:
        """Take in a real recovery. It is `missed` if it failed where a screen had vouched for it."""
        self.recovery_steps = max(len(trajectory), 0.8 * self.recovery_steps)
        if missed:
            self._labels.append(Rollout.of(trajectory, False, real=True))

    def cut(self) -> list[Rollout]:
        """Give up the labels so far."""
        labels, self._labels = self._labels, []
        return labels
