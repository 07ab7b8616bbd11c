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
# A rescue from the edge takes several times as long as a usual one, and gets that unless a usual one
# already takes these seconds.
_FROM_THE_EDGE, _SLOWEST_USUAL = 4, 0.1
_GLANCE = 40  # Steps. Nearly every rescue that fails has gone visibly wrong by then.


class Verdict(NamedTuple):
    """Whether an action may be applied, and whether the twin, and not the map's cells, said so.

    Attributes:
        expected: The predicted state.
        label: If a rollout decided: about where its rescue began, followed by `permitted`.
    """

    permitted: bool
    flown: bool = False
    expected: np.ndarray | None = None
    label: np.ndarray | None = None


def affordable_steps(predictor: Predictor, deadline: float | None) -> int:
    """Return how many of the backup's steps a rollout may take: none if a usual one takes more."""
    estimate = predictor.estimate
    edge = _FROM_THE_EDGE * estimate.rollout_seconds * (estimate.rollout_seconds <= _SLOWEST_USUAL)
    seconds = deadline or max(_USUAL_SECONDS, _FEWEST_STEPS * estimate.step_seconds, edge)
    return 0 if estimate.rollout_seconds > seconds else math.ceil(seconds / estimate.step_seconds)


def judge(
    rules: Rules,
    predictor: Predictor,
    state: np.ndarray,
    commands: np.ndarray,
    is_open: bool,
    steps: int,
    until: float,
    audit: bool = False,
) -> Verdict:
    """Judge the last of `commands`. The others came before `state`.

    Args:
        is_open: Whether the map alone would let the agent act.
        steps, until: The most steps of the backup's, and the `time.perf_counter()` at which to stop.
        audit: Fly a rollout even in a clear case, so that the map hears of its own mistakes.
    """
    estimate, levels = predictor.estimate, rules.levels
    try:
        expected = predictor.fly(state, commands, 0, until)[1][-1]
    except OutOfTime:
        return Verdict(is_open)
    ahead = rules.watch(expected)
    if ahead <= 0:  # Unknown or crashed.
        return Verdict(False, False, expected)
    if not audit and min(rules.score(state), ahead) > levels.gate:
        return Verdict(True, False, expected)
    motion, late, held = difference(expected, state), state, commands
    screen, begins = rules.screen, state + estimate.hold * motion
    if not audit and screen and screen.clears(rules.system, begins):
        return Verdict(True, True, expected)
    if margin := estimate.hold - 1:
        harm = rules.downhill(state, motion, estimate.error)
        late, held = estimate.worsened(state, motion, commands, margin, harm)
    # A tumble can pass through open states, so those end only a rescue that also began in one.
    hopeful = levels.gate < math.inf and is_open and ahead > levels.threshold

    def is_over(end: np.ndarray) -> bool:
        if hopeful and rules.watch(end) > levels.threshold:
            return True
        return screen is not None and screen.clears(rules.system, end)

    try:
        glances = [_GLANCE] * ((hopeful or screen is not None) and steps > 2 * _GLANCE)
        for most in [*glances, steps - sum(glances)] if steps else ():
            outcome, path = predictor.fly(late, held, most, until)
            flown = len(path) - 1 - (len(held) - estimate.model.lead)  # By the backup.
            ended = outcome != TIMEOUT or flown >= rules.system.recovery_limit
            if ended or is_over(path[-1]):
                permitted = outcome == RECOVERED or not ended
                return Verdict(permitted, True, expected, np.append(begins, permitted))
    except OutOfTime:
        pass
    # The predicted step, with the margin, can only add to what the map allows by itself.
    beyond = late + motion * (len(held) - len(commands) + 1)
    return Verdict(is_open or min(ahead, rules.score(beyond)) > levels.step_threshold, False, expected)
