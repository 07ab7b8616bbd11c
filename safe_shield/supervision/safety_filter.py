"""The look-ahead: could the backup still recover after this action?

The map settles the clear cases, and a rollout on the twin the rest. Where there is no time for that,
the map decides.
"""

import math
from typing import NamedTuple

import numpy as np

from safe_shield.core.rules import Rules
from safe_shield.simulation.recovery import RECOVERED, TIMEOUT
from safe_shield.twin.dynamics import OutOfTime
from safe_shield.twin.model import difference
from safe_shield.twin.predictor import Predictor

# With no deadline, a rollout gets the steps that take this long, or else this many. They are counted
# and not timed, so that a busy machine decides as an idle one does.
_USUAL_SECONDS, _FEWEST_STEPS = 0.03, 15
_GLANCE = 40  # Steps. Nearly every rescue that fails has gone visibly wrong by then.


class Verdict(NamedTuple):
    """Whether an action may be applied, whether a rollout said so, and the predicted state."""

    permitted: bool
    flown: bool = False
    expected: np.ndarray | None = None


def affordable_steps(predictor: Predictor, deadline: float | None) -> int:
    """Return how many of the backup's steps a rollout may take: none if a usual one takes more."""
    estimate = predictor.estimate
    seconds = deadline or max(_USUAL_SECONDS, _FEWEST_STEPS * estimate.step_seconds)
    return 0 if estimate.rollout_seconds > seconds else math.ceil(seconds / estimate.step_seconds)


def judge(
    rules: Rules,
    predictor: Predictor,
    state: np.ndarray,
    commands: np.ndarray,
    is_open: bool,
    steps: int,
    until: float,
) -> Verdict:
    """Judge the last of `commands`. The others came before `state`.

    Args:
        is_open: Whether the map alone would let the agent act.
        steps, until: The most steps of the backup's, and the `time.perf_counter()` at which to stop.
    """
    estimate, levels = predictor.estimate, rules.levels
    try:
        expected = predictor.fly(state, commands, 0, until)[1][-1]
    except OutOfTime:
        return Verdict(is_open)
    ahead = rules.watch(expected)
    if ahead <= 0 or min(rules.score(state), ahead) > levels.gate:  # Unknown or crashed, or deep inside.
        return Verdict(ahead > 0, False, expected)
    motion, late, held = difference(expected, state), state, commands
    if margin := estimate.hold - 1:
        harm = rules.downhill(state, motion, estimate.error)
        late, held = estimate.worsened(state, motion, commands, margin, harm)
    try:
        # A tumble can pass through open states, so only a rescue that also begins in one may end early.
        hopeful = levels.gate < math.inf and is_open and ahead > levels.threshold
        glances = [_GLANCE] * (hopeful and steps > 2 * _GLANCE)
        for most in [*glances, steps - sum(glances)] if steps else ():
            outcome, path = predictor.fly(late, held, most, until)
            flown = len(path) - 1 - (len(held) - estimate.model.lead)  # By the backup.
            if outcome != TIMEOUT or flown >= rules.system.recovery_limit:
                return Verdict(outcome == RECOVERED, True, expected)
            if hopeful and rules.watch(path[-1]) > levels.threshold:
                return Verdict(True, True, expected)
    except OutOfTime:
        pass
    # The predicted step, with the margin, can only add to what the map allows by itself.
    beyond = late + motion * (len(held) - len(commands) + 1)
    return Verdict(is_open or min(ahead, rules.score(beyond)) > levels.step_threshold, False, expected)
