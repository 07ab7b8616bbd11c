"""A supervisor's questions to the twin: does the plant still match it, and is this action safe?"""

from typing import Any

import numpy as np

from safe_shield.core.learning import LearningShield
from safe_shield.core.rules import Rules
from safe_shield.supervision.trail import Trail
from safe_shield.twin.model import difference, mismatch
from safe_shield.twin.predictor import Findings, Predictor

DEVIATIONS = 4.75  # A rescue must succeed from so many of the twin's errors off the predicted state.
SLOWEST_ROLLOUT = 0.02  # Seconds. Beyond it, the look-ahead predicts one step and asks the map.
SHORT_ROLLOUT = 15  # Steps. An exact twin needs only one rollout, and may always run one so short.
_SLOWEST_CHECK = 3e-4  # Seconds. A slower twin is compared with the plant only when it studies.
_CHECK_EVERY = 32  # Steps, unless the look-ahead has a prediction anyway, or a check has just failed.
_ALARM = 3.0  # Of suspicion: one step far out of tolerance gives 2, and one just out gives 1.


def _is_slow(findings: Findings) -> bool:
    short = 0.0 if findings.margin.any() else SHORT_ROLLOUT * findings.step_seconds
    return findings.rollout_seconds > max(SLOWEST_ROLLOUT, short)


class Lookout:
    """Puts one supervisor's questions to the twin.

    Attributes:
        due: The episode's step at which `notices_change` is to be called next.
        vouched: Whether the last answer of `permits` came from rollouts, and not from the map.
    """

    def __init__(self, shield: LearningShield) -> None:
        self.shield, self.due, self._suspicion = shield, 0, 0.0
        self.vouched = False
        self._expected: np.ndarray | None = None

    def forget(self) -> None:
        """Drop the prediction, since its action is not applied after all, and check the next step."""
        self._expected, self.due = None, 0

    def notices_change(self, predictor: Predictor, trail: Trail) -> bool:
        """Compare the trail's last step with the twin's, and tell whether the plant has changed."""
        expected, self._expected, findings = self._expected, None, predictor.findings
        lead = findings.model.lead
        self.due = trail.age + (_CHECK_EVERY if trail.age >= 2 + lead // 2 else 1)
        if trail.age <= lead // 2:  # Nobody knows what the actuators held before the episode.
            return False
        if expected is None:
            if findings.step_seconds > _SLOWEST_CHECK:
                return False
            expected = predictor.step(trail.states[-2], np.array(trail.commands(predictor, lead + 1)))
        error = mismatch(
            trail.states[-2], trail.states[-1], expected, findings.tolerance, findings.scale
        )
        self._suspicion = max(self._suspicion + (min(error, 2.0) if error > 1 else -0.5), 0.0)
        if alarmed := self._suspicion >= _ALARM:
            self._suspicion = 0.0
        self.due = 0 if self._suspicion else self.due
        return alarmed

    def permits(
        self,
        predictor: Predictor,
        rules: Rules,
        trail: Trail,
        state: np.ndarray,
        safety: float,
        action: Any,
        backups: bool,
    ) -> bool:
        """Tell whether the backup could still recover after the action."""
        findings = predictor.findings
        commands = np.array(
            [*trail.commands(predictor, findings.model.lead), predictor.command(action, backups)]
        )
        self._expected = expected = predictor.step(state, commands)
        self.due, self.vouched, ahead = 0, False, rules.watch(expected)
        if ahead <= 0:
            return False
        if self._suspicion and min(safety, ahead) <= rules.wary_threshold:
            return False  # The twin was just wrong, so it is in no position to vouch for anything.
        if min(safety, ahead) > rules.gate:
            return True
        slow = _is_slow(findings)
        if slow and safety > rules.threshold:
            return True  # One predicted step can only add to what the map allows by itself.
        offsets = self._offsets(state, expected, findings.margin)
        if slow:
            return all(rules.score(expected + offset) > rules.step_threshold for offset in offsets)
        if findings.hold > 1:
            commands = np.vstack([commands, np.tile(commands[-1], (findings.hold - 1, 1))])
        self.vouched = True
        # A tumble can pass through open states, so only a rescue that also begins in one may end early.
        hopeful = rules.gate < np.inf and min(safety, ahead) > rules.threshold
        is_clear = (lambda end: rules.watch(end) > rules.threshold) if hopeful else None
        return all(predictor.recovers(state + offset, commands, is_clear) for offset in offsets)

    def _offsets(self, state: np.ndarray, expected: np.ndarray, margin: np.ndarray) -> list[Any]:
        """Return the errors of the twin's that would do most harm, and then no error at all.

        There are two guesses at them: down the map's scale of safety, and further along the motion.
        """
        if not margin.any():
            return [0.0]
        directions = [np.divide(difference(expected, state), margin)]
        if self.shield.settings.network.label_weight and self.shield.landmarks is not None:
            places = self.shield.project(expected + np.vstack([0 * margin, np.diag(margin)]))[:, 0]
            directions.insert(0, np.nan_to_num(places[0] - places[1:]))
        lengths = [float(np.linalg.norm(direction)) for direction in directions]
        return [
            *(DEVIATIONS * margin * d / n for d, n in zip(directions, lengths, strict=True) if n),
            0.0,
        ]
