"""Comparing real steps with the twin's, to notice within a few steps that the plant has changed."""

import math

import numpy as np

from safe_shield.compiling import compiled
from safe_shield.supervision.trail import Trail
from safe_shield.twin.memory import WINDOW
from safe_shield.twin.predictor import Predictor

# A wrong reading errs one way and then the other, and a jolt fades. A changed plant's error lasts.
ALARM_STEPS = 3
_CHECK_EVERY = 32  # Steps, unless the look-ahead has a prediction anyway, or a check has just failed.
_PROBATION = 250  # Steps without an alarm that show one to be false, for each time that this was so.


@compiled()
def _extend_runs(runs: np.ndarray, states: np.ndarray, limits: np.ndarray) -> int:
    """Return the most steps in a row for which one entry's error has lasted.

    Args:
        runs: Each entry's count of such steps, and its last error. It is updated.
        states: Before the step, after it, and as predicted.
        limits: An estimate's `limits`.
    """
    (before, real, expected), (noise, growing, scale, low, high) = states, limits
    violence, familiar, longest = 1.0, True, 0
    for i in range(len(real)):
        violence = max(violence, 1 + (WINDOW * _short_way(expected[i] - before[i]) / scale[i]) ** 2)
        familiar = familiar and low[i] <= before[i] <= high[i]  # Elsewhere a model errs with no change.
    for i in range(len(real)):
        error, last = _short_way(real[i] - expected[i]), runs[1, i]
        wrong = familiar and abs(error) > noise[i] + growing[i] * violence
        runs[0, i], runs[1, i] = wrong * (runs[0, i] + 1 if error * last > 0.9 * last**2 else 1), error
        longest = max(longest, int(runs[0, i]))
    return longest


@compiled()
def _short_way(gap: float) -> float:
    return gap - math.copysign(2 * math.pi, gap) if abs(abs(gap) - 2 * math.pi) < 1 else gap


class Monitor:
    """Watches one plant.

    Attributes:
        due: The episode's step at which `alarmed` is to be asked next.
    """

    def __init__(self, state_size: int) -> None:
        self._runs = np.zeros((2, state_size))
        _extend_runs(self._runs, np.zeros((3, state_size)), np.ones((5, state_size)))  # Compiles it.
        self._matched = self._pardons = 0
        self.check_next()

    def check_next(self, expected: np.ndarray | None = None) -> None:
        """Have the next step checked, against the look-ahead's prediction if it has made one."""
        self._expected, self.due = expected, 0

    def alarmed(self, predictor: Predictor, trail: Trail) -> bool:
        """Compare the trail's last step with the twin's, and tell whether the plant has changed."""
        estimate, expected, self._expected = predictor.estimate, self._expected, None
        (before, real), lead = trail.states[-2:], estimate.model.lead
        if trail.age <= lead + 1:
            self._runs[:] = 0
        if trail.age <= lead:  # Nobody knows what the actuators held before the episode.
            return False
        if expected is None:
            commands = np.array(trail.commands(predictor, lead + 1))
            with predictor.flights() as twin:  # Whatever the deadline.
                expected = twin.predict(before, commands)[1][-1]
        run = _extend_runs(self._runs, np.array([before, real, expected]), estimate.limits)
        self.due = 0 if run or trail.age < lead + ALARM_STEPS else trail.age + _CHECK_EVERY
        self._matched *= run < ALARM_STEPS
        return run >= ALARM_STEPS

    def pardons(self, predictor: Predictor, trail: Trail) -> bool:
        """Check a step after an alarm, and tell whether so many have matched that it was a false one."""
        before, (*_, low, high) = trail.states[-2], predictor.estimate.limits
        if not self.alarmed(predictor, trail):
            self._matched += bool(((low <= before) & (before <= high)).all())  # No other step can alarm.
        pardoned = self._matched >= _PROBATION * (1 + self._pardons)
        self._pardons += pardoned
        return pardoned
