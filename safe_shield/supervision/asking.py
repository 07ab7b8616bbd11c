"""One supervisor's questions to the twin, and what the answers leave for the screen to learn."""

import contextlib
import dataclasses
import functools
from typing import Any, NamedTuple

import numpy as np

from safe_shield.map.screen import Rollout, Screen
from safe_shield.supervision.candidates import Actions
from safe_shield.supervision.correction import Choice, Test, backups_choice, choose, own_choice
from safe_shield.supervision.drift import Drift
from safe_shield.supervision.look_ahead import Verdict, judge
from safe_shield.supervision.lookout import Lookout
from safe_shield.supervision.stints import LEAD, Stints
from safe_shield.supervision.trail import Trail, kept
from safe_shield.twin.predictor import Predictor

# One action in so many gets a whole rollout, so that the screen learns of clear ones.
_AUDIT_EVERY = 128
_BATCHED_COST = 0.005  # A step of a batched simulator, in steps of an env.
_LONGEST_STRAIN = 0.2  # Of `recovery_limit`. If no action passes for so long, the backup takes over.


class Question(NamedTuple):
    """Where a supervisor stands at one decision.

    Attributes:
        adapt: Whether the screen may learn from it.
        deadline, until: The seconds that it may take, and the `time.perf_counter()` at which they end.
    """

    lookout: Lookout
    trail: Trail
    state: np.ndarray
    adapt: bool
    deadline: float | None
    until: float


class Asking:
    """Keeps the rollouts that the shield has not been told of yet.

    Attributes:
        steps: The twin's, for all the questions so far.
    """

    def __init__(self) -> None:
        self._asked, self._strain, self._rollouts = 0, 0, list[Rollout]()
        self._drift, self._stints, self.steps = Drift(), Stints(), 0
        self._was_safe = False  # Whether some action recovered at the last step.
        self._previous: tuple[Any, Any] = None, None  # The last action, after its space.
        self._stint_start: np.ndarray | None = None  # Of those under way, if the screen may learn.

    def judge(
        self, asked: Question, predictor: Predictor, command: np.ndarray, resuming: bool
    ) -> Verdict:
        """Tell whether a command may be applied. While `resuming`, the map keeps its reserve."""
        rules, steps = asked.lookout.rules, predictor.affordable_steps(asked.deadline)
        commands = np.array([*asked.trail.commands(predictor, predictor.estimate.model.lead), command])
        screen, reserve = self._screen(asked, steps), rules.resume_threshold if resuming else 0.0
        with predictor.flights(steps, asked.until) as twin:
            verdict = judge(rules, twin, screen, asked.state, commands, reserve, rules.downhill)
        self.steps += sum(twin.spent)
        self._heed(asked, verdict)
        return verdict

    def correct(self, asked: Question, actions: Actions, action: Any) -> Choice:
        """Return what to apply in place of an action, which may be that very one."""
        rules, first, stints = asked.lookout.rules, asked.lookout.judges[0], self._stints
        drift = self._drift.follow(first.estimate, asked.state)
        choice = None if stints.is_under_way else self._tested(asked, actions, action, drift)
        stints.steps = 0 if choice else stints.steps + 1
        if stints.steps <= 1:
            self._stint_start = asked.state if stints.steps and asked.adapt else None
        if choice:
            stints.follow(choice.verdict)
        choice = choice or backups_choice(first, actions, asked.state)
        if stints.steps > rules.system.recovery_limit:  # They should long have led back out.
            choice, stints.steps, self._was_safe = choice._replace(verdict=Verdict(False)), 0, False
        lost = not choice.verdict.permitted
        if lost and self._was_safe:
            # One reading may be wrong. The choice is the backup's action, as a hand-over's would be.
            choice = choice._replace(verdict=Verdict(True, True), strained=True)
        self._previous, self._was_safe = (actions.space, kept(choice.action)), not lost
        self._drift.expect(asked.state, choice.verdict.expected if choice.verdict.permitted else None)
        self._strain = self._strain + 1 if choice.strained else 0
        if self._strain > _LONGEST_STRAIN * rules.system.recovery_limit + 1:
            self._strain, self._was_safe = 0, False
            return choice._replace(verdict=Verdict(False))
        return choice

    def _tested(
        self, asked: Question, actions: Actions, action: Any, drift: np.ndarray
    ) -> Choice | None:
        """Return the choice that rollouts make, or None if they leave the step to a stint."""
        rules, predictors, stints = asked.lookout.rules, asked.lookout.judges, self._stints
        steps = [each.affordable_steps(asked.deadline) for each in predictors]
        pasts = [asked.trail.commands(each, each.estimate.model.lead) for each in predictors]
        screen = self._screen(asked, most := steps[0])
        screen, steps[0], weight, longer = stints.terms(screen, most, self._asked)
        with contextlib.ExitStack() as stack:
            twins = [  # The drift is from the first one's predictions.
                stack.enter_context(
                    each.flights(steps[at], asked.until, drift=(at == 0) * drift, hold_longer=longer)
                )
                for at, each in enumerate(predictors)
            ]
            heed = functools.partial(self._heed, asked, weight=weight)
            test = Test(rules, twins, pasts, screen, asked.state, heed)
            choice: Choice | None = (own := own_choice(test, actions, action))
            if stints.are_used:
                choice = own if own.verdict.permitted and own.verdict.foreseen else None
                if choice is None and screen and stints.outruns_its_rollout:
                    whole = [each._replace(steps=most) for each in twins]
                    heed = functools.partial(self._heed, asked, weight=0)
                    test = Test(rules, whole, pasts, screen, asked.state, heed)
                    choice = self._way_out(test, actions, own)
            elif not own.verdict.permitted:
                space, previous = self._previous
                choice = choose(test, actions, own, previous if space is actions.space else None)
        self.steps += sum(spent := [steps for twin in twins for steps in twin.spent])
        if predictors[0].stepped:  # A batched simulator can afford any search.
            stints.hear(max(spent, default=0))
        return choice

    def _way_out(self, test: Test, actions: Actions, own: Choice) -> Choice | None:
        """Fly the stint's rescue on. If the screen ended it in error, search for an action without it.

        A gait goes wrong long before it falls, and a nudge can often still mend it.
        """
        test.heed(alone := test.backup_alone(LEAD))
        if alone.permitted:
            self._stints.follow(alone)
            return None
        choice = choose(dataclasses.replace(test, screen=None), actions, own)
        return choice if choice.verdict.permitted and choice.verdict.foreseen else None

    def _screen(self, asked: Question, steps: int) -> Screen | None:
        self._asked += 1
        audit = asked.adapt and steps > 0 and self._asked % _AUDIT_EVERY == 0
        return None if audit or not asked.lookout.predictor else asked.lookout.rules.screen

    def _heed(self, asked: Question, verdict: Verdict, weight: int = 1) -> None:
        path, predictor = verdict.rescue, asked.lookout.predictor
        weight = weight if verdict.permitted else 1
        if asked.adapt and predictor and path is not None and weight:
            cost = weight * len(path) * (1 if predictor.stepped else _BATCHED_COST)
            self._rollouts.append(Rollout(path, verdict.permitted, cost).thinned())

    def hear_of_miss(self, trajectory: np.ndarray) -> None:
        """Take in a real recovery that failed from a state which the look-ahead had allowed."""
        self._rollouts.append(Rollout(trajectory, False, real=True))

    def hear_of_failure(self) -> None:
        """Take in a failure with no hand-over. In a stint, that is a rescue which has failed."""
        if self._stint_start is not None:
            self.hear_of_miss(self._stint_start[None])
        self._stint_start = None

    def cut(self) -> list[Rollout]:
        """Give up the rollouts so far, at the end of an episode or within one."""
        rollouts, self._rollouts = self._rollouts, []
        return rollouts

    def reset(self) -> None:
        """Begin an episode."""
        self._strain, self._previous, self._drift, self._was_safe = 0, (None, None), Drift(), False
        self._stints.steps, self._stints.flown, self._stint_start = 0, 0, None
