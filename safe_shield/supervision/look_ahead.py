"""The look-ahead: could the backup still recover after this action?"""

from typing import NamedTuple

import numpy as np

from safe_shield.core.rules import Rules
from safe_shield.map.screen import Rollout, Screen, Watch
from safe_shield.simulation.recovery import CRASHED, RECOVERED, TIMEOUT
from safe_shield.twin.dynamics import OutOfTime
from safe_shield.twin.predictor import Flights, Predictor

# One action in so many gets a whole rollout, so that the screen learns of clear ones.
_AUDIT_EVERY = 128
_BATCHED_COST = 0.005  # A step of a batched simulator, in steps of an env.


class Verdict(NamedTuple):
    """Whether an action may be applied, and whether the twin, and not the map's cells, said so.

    Attributes:
        expected: The predicted state.
        rescue: If a rollout decided: the (steps, state size) states from where the backup took over.
    """

    permitted: bool
    foreseen: bool = False
    expected: np.ndarray | None = None
    rescue: np.ndarray | None = None


class Terms(NamedTuple):
    """What a supervisor asks of one decision.

    Attributes:
        resuming: Whether the episode goes on after recoveries, so that the map keeps its reserve.
        adapt: Whether the screen may learn from it.
        deadline, until: The seconds that it may take, and the `time.perf_counter()` at which they end.
    """

    resuming: bool
    adapt: bool
    deadline: float | None
    until: float


def judge(
    rules: Rules,
    twin: Flights,
    screen: Screen | None,
    state: np.ndarray,
    commands: np.ndarray,
    reserve: float,
) -> Verdict:
    """Judge the last of `commands`. The others came before `state`.

    Args:
        reserve: The Γ_d that the map keeps closed in any case, where it has to decide.
    """
    estimate, system, expected = twin.estimate, rules.system, None
    try:
        outcome, (*_, expected) = twin.predict(state, commands)
        # The state may not show a crash. Γ_d 0 is an unknown one.
        if outcome == CRASHED or rules.watch(expected) <= 0:
            return Verdict(False, False, expected)
        late = estimate.carried_on(state, expected)
        if screen and screen.clears(system, late):
            return Verdict(True, True, expected)
        start, held = estimate.worsened(state, expected, commands, rules.downhill)
        outcome, path = twin.rescue(start, held, screen and Watch(screen, system))
        rescue = path[min(len(held) - estimate.model.lead, len(path) - 1) :]
        if outcome != TIMEOUT or len(rescue) > system.recovery_limit:
            return Verdict(outcome == RECOVERED, True, expected, rescue)
    except OutOfTime:
        pass
    is_open = rules.score(state) > max(rules.levels.threshold, reserve)
    if expected is None:
        return Verdict(is_open)
    # The predicted step, with the margin, can only add to what the map allows by itself.
    ahead = min(rules.score(expected), rules.score(late))
    return Verdict(is_open or ahead > max(rules.levels.step_threshold, reserve), False, expected)


class LookAhead:
    """One supervisor's look-ahead, with the rollouts that the shield has not been told of yet."""

    def __init__(self) -> None:
        self._asked, self._rollouts = 0, list[Rollout]()

    def ask(
        self, rules: Rules, predictor: Predictor, state: np.ndarray, commands: np.ndarray, terms: Terms
    ) -> Verdict:
        """As `judge`, on a supervisor's terms."""
        resuming, adapt, deadline, until = terms
        self._asked += 1
        steps = predictor.affordable_steps(deadline)
        audit = adapt and steps > 0 and self._asked % _AUDIT_EVERY == 0
        reserve = rules.resume_threshold if resuming else 0.0
        with predictor.flights(steps, until) as twin:
            verdict = judge(rules, twin, None if audit else rules.screen, state, commands, reserve)
        if adapt and (path := verdict.rescue) is not None:
            cost = len(path) * (1 if predictor.stepped else _BATCHED_COST)
            self._rollouts.append(Rollout(path, verdict.permitted, cost).thinned())
        return verdict

    def hear_of_miss(self, trajectory: np.ndarray) -> None:
        """Take in a real recovery that failed from a state which the look-ahead had allowed."""
        self._rollouts.append(Rollout(trajectory, False, real=True))

    def cut(self) -> list[Rollout]:
        """Give up the rollouts so far."""
        rollouts, self._rollouts = self._rollouts, []
        return rollouts
