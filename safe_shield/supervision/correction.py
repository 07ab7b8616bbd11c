"""Replacing a vetoed action by the nearest one that passes the look-ahead."""

import contextlib
import time
import zlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from safe_shield.core.rules import Rules
from safe_shield.map.screen import Screen, Watch
from safe_shield.simulation.recovery import CRASHED, RECOVERED, TIMEOUT
from safe_shield.supervision.candidates import Actions
from safe_shield.supervision.look_ahead import Verdict, judge, watching
from safe_shield.twin.dynamics import OutOfTime
from safe_shield.twin.predictor import GRAZED, Flights, Predictor

_CLOSER = 0.25  # The share of a correction that one more try takes back.


class Choice(NamedTuple):
    """What is to be applied. If the verdict is against it, nothing is, and the backup takes over.

    Attributes:
        action: In the units of the action that was asked about.
        backups: The backup's own action, if that is applied. `action` is then only the nearest to it.
        strained: Whether it is only the best of some that all lose a rollout.
    """

    action: Any
    command: np.ndarray
    verdict: Verdict
    corrected: bool = False
    backups: Any = None
    strained: bool = False


@dataclass
class Test:
    """The look-ahead in one state, on each of the twins that an action must pass.

    Attributes:
        pasts: For each twin, the commands before this state that it can still feel.
        heed: Is told each verdict that the screen should learn from.
    """

    rules: Rules
    twins: Sequence[Flights]
    pasts: Sequence[Sequence[np.ndarray]]
    screen: Screen | None
    state: np.ndarray
    heed: Callable[[Verdict], None]
    _failed: tuple[Flights, np.ndarray, np.ndarray] | None = None  # The latest rollout that did.
    _harm: np.ndarray | None = None

    @cached_property
    def in_known_state(self) -> bool:
        return self.twins[0].predictor.knows(self.rules.watch, self.state)

    def verdict(self, command: np.ndarray) -> Verdict:
        """Return the first twin's verdict, unless another is against the command."""
        verdicts, reserve = [], self.rules.resume_threshold
        for twin, past in zip(self.twins, self.pasts, strict=True):
            commands = np.array([*past, command])
            verdict = judge(self.rules, twin, self.screen, self.state, commands, reserve, self._downhill)
            if not verdict.permitted:
                self._failed = (twin, *verdict.flight) if verdict.flight else self._failed
                return verdict
            verdicts.append(verdict)
        return verdicts[0]

    def _downhill(self, *where: np.ndarray) -> np.ndarray:
        if self._harm is None:  # One action's will do for all.
            self._harm = self.rules.downhill(*where)
        return self._harm

    def backup_alone(self, after: int) -> Verdict:
        """Fly the backup from this state with no margin, for more than `after` steps unless it ends.

        If time runs out first, nothing speaks against it.
        """
        twin, system = self.twins[0], self.rules.system
        action = twin.predictor.backup_action(self.state)
        commands = np.array([*self.pasts[0], twin.predictor.command(action, True)])
        watch = self.screen and Watch(self.screen, system, after)
        with contextlib.suppress(OutOfTime):
            outcome, path = twin.rescue(self.state, commands, watch)
            if outcome != TIMEOUT or len(path) > system.recovery_limit:
                return Verdict(outcome == RECOVERED, True, rescue=path)
        return Verdict(True)

    def rules_out(self, command: np.ndarray) -> bool:
        """Fly the rollout that the last refusal rested on with this command. Most fail there too."""
        if self._failed is None:
            return False
        twin, start, commands = self._failed
        commands[twin.estimate.model.lead :] = command
        with contextlib.suppress(OutOfTime):
            outcome, _ = twin.wary_rescue(
                start, commands, watching(self.screen, self.rules.system, twin)
            )
            return outcome in (CRASHED, GRAZED)
        return False

    def passes(self, command: np.ndarray, to_beat: int) -> int:
        """Count the rollouts that recover with no margin in time: an unpushed one, and then the pushed.

        It gives up as soon as the count cannot be above `to_beat`.
        """
        left, count = self.rollouts, 0
        for twin, past in zip(self.twins, self.pasts, strict=True):
            commands = np.array([*past, command])
            for push in twin.pushes if count else [0.0, *twin.pushes]:
                count += (twin.wary_rescue if count else twin.rescue)(self.state + push, commands)[
                    0
                ] == RECOVERED
                left -= 1
                if not count or count + left <= to_beat:
                    return count
        return count

    @property
    def rollouts(self) -> int:
        """The most that `passes` counts."""
        return 1 + sum(len(twin.pushes) for twin in self.twins)


def backups_choice(twin: Predictor, actions: Actions, state: np.ndarray) -> Choice:
    """Return the backup's own action, as one that an earlier rollout has vouched for."""
    command = twin.command(backups := twin.backup_action(state), True)
    return Choice(
        actions.action(actions.nearest_to(command)), command, Verdict(True, True), True, backups
    )


def own_choice(test: Test, actions: Actions, action: Any) -> Choice:
    """Return the agent's action, with its verdict."""
    command, verdict = actions.command(action), Verdict(False)
    if test.in_known_state:
        test.heed(verdict := test.verdict(command))
    return Choice(action, command, verdict)


def choose(test: Test, actions: Actions, own: Choice, previous: Any = None) -> Choice:
    """Return the nearest action that passes to one that does not, or else the safest.

    Args:
        previous: The last step's action. Its rollouts held it for longer, so it may be the one way out.
    """
    last, known = backups_choice(test.twins[0].predictor, actions, test.state), test.in_known_state
    wanted, nearest = actions.point(own.action), actions.point(last.action)
    rng, failed = np.random.default_rng(zlib.crc32(test.state.tobytes())), list[Choice]()

    def tried(point: np.ndarray) -> Choice:
        command = actions.command(other := actions.action(point))
        return Choice(
            other, command, Verdict(False) if test.rules_out(command) else test.verdict(command), True
        )

    hints = [nearest] if previous is None else [nearest, actions.point(previous)]
    for point in actions.around(wanted, hints, rng) if known else ():
        if time.perf_counter() >= test.twins[0].until:
            break
        if (choice := tried(point)).verdict.permitted:
            test.heed(choice.verdict)
            closer = tried(point + _CLOSER * (wanted - point)) if actions.continuous else choice
            return closer if closer.verdict.permitted else choice
        failed.append(choice)
    # The agent's own can be the one way out too: the last step's rollouts may have held that very one.
    return _safest(test, [last, own, *failed] if known else [last], own.verdict)


def _safest(test: Test, choices: list[Choice], refusal: Verdict) -> Choice:
    """Return the choice that passes the most rollouts. The backup's is first, and wins a tie."""
    best, most, expected = choices[0], -1, None
    with contextlib.suppress(OutOfTime):
        for choice in choices:
            if (count := test.passes(choice.command, most)) > most:
                best, most = choice, count
            if most == test.rollouts:
                break
    if not most:
        return best._replace(verdict=Verdict(False, expected=refusal.expected))
    with contextlib.suppress(OutOfTime):
        expected = test.twins[0].predict(test.state, np.array([*test.pasts[0], best.command]))[1][-1]
    return best._replace(verdict=Verdict(True, most > 0, expected), strained=most < test.rollouts)
