"""The look-ahead: could the backup still recover after this action?"""

from typing import Any, NamedTuple

import numpy as np

from safe_shield.core.rules import Rules
from safe_shield.map.screen import Screen, Watch
from safe_shield.simulation.recovery import CRASHED, RECOVERED, TIMEOUT
from safe_shield.system import System
from safe_shield.twin.dynamics import OutOfTime
from safe_shield.twin.estimate import Downhill
from safe_shield.twin.predictor import GRAZED, Flights

# A corrected agent tries lost actions by the thousand, and finds any blind spot of the screen's. So each
# of its actions gets a rollout, which the screen cannot end within so many of the backup's steps.
_UNSCREENED = 6


class Verdict(NamedTuple):
    """Whether an action may be applied, and whether the twin, and not the map's cells, said so.

    Attributes:
        expected: The predicted state.
        rescue: If a rollout decided: the (steps, state size) states from where the backup took over.
        flight: The start and the commands of that rollout.
    """

    permitted: bool
    foreseen: bool = False
    expected: np.ndarray | None = None
    rescue: np.ndarray | None = None
    flight: tuple[np.ndarray, np.ndarray] | None = None


def watching(screen: Screen | None, system: System, twin: Flights) -> Watch | None:
    """Return what ends one rollout early."""
    return screen and Watch(screen, system, _UNSCREENED if twin.guarded else 0)


def _in_doubt(screen: Screen | None, system: System, late: np.ndarray, pushes: list[Any]) -> list[int]:
    """Return the pushes that take a state where it is not clear, or else the one that comes nearest."""
    if screen is None or len(pushes) == 1:
        return [*range(len(pushes))]
    looks = [screen.looks(system, late + push) for push in pushes]
    return [at for at, each in enumerate(looks) if each <= screen.level] or [looks.index(min(looks))]


def judge(
    rules: Rules,
    twin: Flights,
    screen: Screen | None,
    state: np.ndarray,
    commands: np.ndarray,
    reserve: float,
    downhill: Downhill,
) -> Verdict:
    """Judge the last of `commands`. The others came before `state`.

    Args:
        reserve: The Γ_d that the map keeps closed in any case, where it has to decide.
    """
    estimate, system, expected = twin.estimate, rules.system, None
    try:
        outcome, (*_, expected) = twin.predict(state, commands)
        # The state may not show a crash.
        if outcome == CRASHED or not twin.predictor.knows(rules.watch, expected):
            return Verdict(False, False, expected)
        late = estimate.carried_on(state, expected)
        if screen and not twin.guarded and screen.clears(system, late):
            return Verdict(True, True, expected)
        start, held = estimate.worsened(state, expected, commands, downhill)
        for at in _in_doubt(screen, system, late, twin.pushes):
            begin = start + twin.pushes[at]
            outcome, path = twin.wary_rescue(begin, held, watching(screen, system, twin))
            if outcome != RECOVERED:
                twin.pushes.insert(0, twin.pushes.pop(at))  # The next action is likely to fail it too.
                break
        if outcome == GRAZED:  # Its states are no failures for the screen to learn.
            return Verdict(False, True, expected, None, (begin, held))
        # Later is not always worse: a roll that is held can become a full flip, and recover.
        if (
            outcome == RECOVERED
            and estimate.hold > 1
            and not (screen and screen.clears(system, expected))
        ):
            begin, held = state, commands
            outcome, path = twin.rescue(begin, held, watching(screen, system, twin))
        rescue = path[min(len(held) - estimate.model.lead, len(path) - 1) :]
        if outcome != TIMEOUT or len(rescue) > system.recovery_limit:
            return Verdict(outcome == RECOVERED, True, expected, rescue, (begin, held))
    except OutOfTime:
        pass
    is_open = rules.score(state) > max(rules.levels.threshold, reserve)
    if expected is None:
        return Verdict(is_open)
    # The predicted step, with the margin, can only add to what the map allows by itself.
    ahead = min(rules.score(expected), rules.score(late))
    return Verdict(is_open or ahead > max(rules.levels.step_threshold, reserve), False, expected)
