"""The look-ahead: could the backup still recover after this action?

The map settles the clear cases, and a rollout on the twin the rest. Where there is no time for that,
the map decides.
"""

import contextlib
import math
from typing import Any, NamedTuple

import numpy as np

from safe_shield.core.rules import Rules
from safe_shield.found import is_learned
from safe_shield.map.screen import CLEAR_STEPS, Streak
from safe_shield.simulation.recovery import CRASHED, RECOVERED, TIMEOUT
from safe_shield.system import System
from safe_shield.twin.dynamics import OutOfTime
from safe_shield.twin.model import difference
from safe_shield.twin.predictor import Predictor

_WHOLE = 10**9  # Steps. With no deadline, only the system's `recovery_limit` ends a rollout.
_GLANCE = 40  # Steps. Nearly every quick rescue that fails has gone visibly wrong by then.
_HEADING = 15  # Steps. A case is not clear if the plant's present motion ends in a crash so soon.
# Steps times the state's size. Learning to cut rollouts short misses a few failures, which cheap ones
# are not worth.
_COSTLY = 600


class Verdict(NamedTuple):
    """Whether an action may be applied, and whether the twin, and not the map's cells, said so.

    Attributes:
        expected: The predicted state.
        rescue: If the twin decided, and not at a glance: the (steps, state size) states from the
            action's result on.
        repeat: If the backup fails after the action, but not after the action twice: that action, in
            the backup's units. A recovery from the next state must begin with it.
    """

    permitted: bool
    flown: bool = False
    expected: np.ndarray | None = None
    rescue: np.ndarray | None = None
    repeat: Any = None


def is_costly(predictor: Predictor, recovery_steps: float) -> bool:
    """Tell whether a screen should learn to end rollouts, if real recoveries take so many steps."""
    estimate = predictor.estimate
    steps = max(estimate.rollout_steps, recovery_steps)  # An agent's may be longer than the probes'.
    return predictor.stepped and steps > 2 * CLEAR_STEPS and steps * len(estimate.scale) > _COSTLY


def affordable_steps(predictor: Predictor, deadline: float | None) -> int:
    """Return how many of the backup's steps a rollout may take: none if a usual one takes more."""
    if deadline is None:
        return _WHOLE
    steps = deadline / predictor.step_seconds
    return 0 if predictor.estimate.rollout_steps > steps else math.ceil(min(steps, _WHOLE))


def _is_clear(rules: Rules, state: np.ndarray, motion: np.ndarray, ahead: float) -> bool:
    """Tell whether the map's word will do. It can be wrong where an agent moves as no explorer did."""
    deep = min(rules.score(state), ahead) > rules.levels.gate
    return deep and not rules.system.has_failed(state + _HEADING * motion, False)


def _saving_repeat(
    system: System,
    predictor: Predictor,
    state: np.ndarray,
    commands: np.ndarray,
    steps: int,
    until: float,
) -> Any:
    """Return the last action, if the backup recovers after two steps of it.

    Between two of its ways to stop, such as breaking off a hop and finishing it, a learned backup does
    neither. Such a gap is about a step wide, so only an exact twin can steer across it.
    """
    if not is_learned(system.controller) or predictor.estimate.hold > 1:
        return None
    with contextlib.suppress(OutOfTime):
        if predictor.fly(state, np.vstack([commands, commands[-1]]), steps, until)[0] == RECOVERED:
            return predictor.translator.codec.decode(commands[-1])
    return None


def judge(
    rules: Rules,
    predictor: Predictor,
    state: np.ndarray,
    commands: np.ndarray,
    resuming: bool,
    steps: int,
    until: float,
    costly: bool = False,
    audit: bool = False,
) -> Verdict:
    """Judge the last of `commands`. The others came before `state`.

    Args:
        resuming: Whether the episode goes on after recoveries, so that the map keeps its reserve.
        steps, until: The most steps of the backup's, and the `time.perf_counter()` at which to stop.
        costly: Whether rollouts are, so that a screen learns from them how they really end.
        audit: Fly a whole rollout even in a clear case, so that the map hears of its own mistakes.
    """
    estimate, levels = predictor.estimate, rules.levels
    reserve = rules.resume_threshold if resuming else 0.0
    is_open = rules.score(state) > max(levels.threshold, reserve)
    try:
        outcome, (*_, expected) = predictor.fly(state, commands, 0, until)
    except OutOfTime:
        return Verdict(is_open)
    ahead = rules.watch(expected)
    if outcome == CRASHED or ahead <= 0:  # The state may not show a crash. Γ_d 0 is an unknown one.
        return Verdict(False, False, expected, expected[None] if outcome == CRASHED else None)
    motion, late, held = difference(expected, state), state, commands
    if not (audit or rules.screen) and _is_clear(rules, state, motion, ahead):
        return Verdict(True, False, expected)
    streak = Streak(rules.screen, rules.system) if rules.screen and not audit else None
    if margin := estimate.hold - 1:
        harm = rules.downhill(state, motion, estimate.error)
        late, held = estimate.worsened(state, motion, commands, margin, harm)
    # A tumble can pass through open states, so those end only a rescue that also began in one.
    hopeful = levels.gate < math.inf and is_open and ahead > levels.threshold and not costly
    try:
        glances = [_GLANCE] * (hopeful and steps > 2 * _GLANCE)
        for most in [*glances, steps - sum(glances)] if steps else ():
            outcome, path = predictor.fly(late, held, most, until, streak)
            rescue = path[1 + len(held) - estimate.model.lead :]
            ended = outcome != TIMEOUT or len(rescue) >= rules.system.recovery_limit
            sure = (streak and streak.complete) or (hopeful and rules.watch(path[-1]) > levels.threshold)
            if sure and not ended and len(rescue) <= CLEAR_STEPS:
                return Verdict(True, True, expected)  # The screen has nothing to learn from it.
            if ended or sure:
                whole = np.vstack([state + estimate.hold * motion, rescue])
                if outcome == RECOVERED or not ended:
                    return Verdict(True, True, expected, whole)
                repeat = _saving_repeat(rules.system, predictor, state, commands, steps, until)
                return Verdict(repeat is not None, True, expected, whole, repeat)
    except OutOfTime:
        pass
    # The predicted step, with the margin, can only add to what the map allows by itself.
    beyond = late + motion * (len(held) - len(commands) + 1)
    return Verdict(
        is_open or min(ahead, rules.score(beyond)) > max(levels.step_threshold, reserve), False, expected
    )
