"""The supervisor: the one place that decides who is in control."""

import math
import time
from collections import deque
from typing import TYPE_CHECKING, Any

import numpy as np

from safe_shield.core.feedback import Event
from safe_shield.errors import BadSystemError, is_finite, warn
from safe_shield.map.dsaf import VOUCHED_STATES
from safe_shield.simulation.recovery import OUTCOMES, RECOVERED, Attempt
from safe_shield.supervision.asking import Question
from safe_shield.supervision.candidates import Actions
from safe_shield.supervision.control import Decision, Driver, Phase
from safe_shield.supervision.correction import Choice
from safe_shield.supervision.look_ahead import Verdict
from safe_shield.supervision.messages import checked_state
from safe_shield.supervision.monitor import ALARM_STEPS
from safe_shield.supervision.options import Options
from safe_shield.supervision.trail import Applied, Trail, kept
from safe_shield.twin.twin import CHANGED
from safe_shield.view import within

if TYPE_CHECKING:
    from safe_shield.shield import Shield

_STRETCH = 100  # Steps after which the twin gets them, even in the middle of an episode.


class Supervisor(Options):
    """Decides, once each control period, whether the agent or the backup acts. It has no env in it.

    The agent acts until Γ_d ≤ p_t, or until its action is not finite. The backup then acts until the
    state is recovered and open. After a crash or a timeout it keeps control until `reset`.

    All is compiled here, and the shield learns in a background thread, so no decision waits.
    Use one supervisor for each plant, from one thread at a time.

    Args:
        adapt: Whether steps and outcomes go to the shield.
        look_ahead: Once the twin is trusted, veto an action only if the backup could not recover
            after it. Until then the rule stays Γ_d ≤ p_t.
        correct: Apply the nearest action that passes, in place of a vetoed one, and go on. It implies
            `look_ahead`. Until the twin is trusted, the nominal simulator and its variants judge.
        deadline: Seconds that a decision may take. When they are spent the map decides, so that it
            overruns by one call of the simulator. The check for a changed plant is made in any case.
            A rare decision takes about 1 ms more.
        driver: For the wrapper, whose agent's actions arrive in the backup's units.

    Attributes:
        phase: Who is in control.
        safety: Γ_d of the latest state.
        crashed: Whether the plant has crashed since `reset`.
        crash_count: Crashes in all.

    Example:
        >>> supervisor = ss.Supervisor(shield)
        >>> supervisor.reset()
        >>> decision = supervisor.decide(state, action)
        >>> (send_to_motors if decision.backup else send_through_wrappers)(decision.action)
    """

    _state: np.ndarray  # From the first `observe` on.
    _trail: Trail
    _attempt: Attempt  # From the first hand-over on.
    _handover: Event

    def __init__(
        self,
        shield: "Shield",
        adapt: bool = True,
        look_ahead: bool = False,
        *,
        correct: bool = False,
        deadline: float | None = None,
        driver: Driver | None = None,
    ) -> None:
        super().__init__(shield, adapt, look_ahead, correct, deadline, driver)
        self.crash_count = 0
        self._unfinished = False  # Whether the episode has steps, and has not been counted.
        self._until = math.inf  # When the decision under way is due.
        self.reset()

    def reset(self) -> None:
        """Begin an episode, with the agent in control. A recovery that had not ended is dropped."""
        self.end_episode()
        self._messenger.make_way(self.adapt)
        self._messenger.note_mode(self._mode)
        self._shield.users.add(self)
        if not self._driven and self._shield.rules.predictor is None:
            self._shield.wake()  # After a fork or `close`, the background builds the simulators again.
        if self._correct:
            self._shield.prepare_stand_ins()  # Nothing to do, unless the simulators were closed.
        self._asking.reset()
        self._lookout.take(new_episode=True)
        if self._lookout.doubts.are_about(epoch := self._lookout.offered.epoch):
            self._send(Event(alarm=epoch))  # In case `adapt` was off at the alarm.
        self.phase, self.safety, self.crashed = Phase.STARTING, 0.0, False
        memory = max(self._shield.settings.data.margins) + VOUCHED_STATES
        self._history: deque[np.ndarray] = deque(maxlen=memory)  # The states that the agent reached.
        self._failed = False  # Whether the episode began in a crash.
        self._costly = False
        self._applied: Applied | None = None  # The last decision, until its step has been seen.
        self._foreseen = False  # Whether a rollout had vouched for the latest state.
        self._vouched = None
        self._resuming = self._driven and self._resumes  # Or else after a hand-over.
        self._lookout.monitor.check_next()

    def decide(self, state: Any, action: Any, *, crashed: bool = False) -> Decision:
        """Take in the plant's state and the agent's action, and say what to apply.

        Args:
            crashed: Tells of a crash that the system's `failed` cannot see in the state.
        """
        if self._deadline is None:
            self._messenger.make_way(self.adapt)
        self.start_clock()
        recovery = self.observe(checked_state(self._shield, state), crashed)
        if choice := self.propose(action):
            backups = choice.backups is not None
            action = within(self._shield.identity.limits, choice.backups) if backups else choice.action
            if self.adopt(choice, action):
                return Decision(action, backups, self.safety, recovery, choice.corrected)
        elif self.permits(action):
            return Decision(action, False, self.safety, recovery)
        if (rescue := self.backup_action()) is None:
            raise BadSystemError("no state since reset() has been finite, so the backup cannot steer")
        return Decision(within(self._shield.identity.limits, rescue), True, self.safety, recovery)

    def wait(self) -> None:
        """Block until the shield has learned from all steps so far. It can take seconds."""
        self._send_steps()
        self._shield.wake(wait=True)

    def close(self) -> None:
        """Let go of the twin's simulators. They are closed with the last supervisor of the shield."""
        self._shield.release(self)
        self._lookout.take()

    # `decide` in its parts, for a driver that must act between them.

    @property
    def backup_in_control(self) -> bool:
        return self.phase not in (Phase.AGENT, Phase.STARTING)

    @property
    def recovering(self) -> bool:
        """Whether a recovery has begun, and not ended."""
        return self.phase is Phase.RECOVERING

    def start_clock(self) -> None:
        """Count the deadline from now."""
        self._until = time.perf_counter() + self._deadline if self._deadline else math.inf

    def observe(self, state: np.ndarray, crashed: bool = False, finished: bool = False) -> str:
        """Take in the state that the last action led to. Return the outcome if a recovery ends there."""
        crashed = self._assess(state) or crashed
        if self.phase is Phase.STARTING:  # No action led to this state.
            self.phase, self._trail = Phase.AGENT, Trail(state)
            self.safety, self._failed = 0.0 if crashed else self.safety, crashed
            self._history.append(state)
            return ""
        self._follow(state, crashed)
        if self.phase is not Phase.AGENT:
            return self._judge(state, crashed, finished)
        self._history.append(state)
        if crashed:
            self.report_crash()
        return ""

    def look(self, state: np.ndarray) -> None:
        """Take in the present state again, with no step since. It, or the shield, may have changed."""
        if self._shield.rules is self._lookout.offered and self.has_seen(state):
            return
        self._assess(state := state.copy())
        if self.phase is Phase.AGENT:
            self._history[-1] = state
        else:
            self._attempt.show(state)

    def has_seen(self, state: np.ndarray) -> bool:
        """Tell whether this is the latest state."""
        return state.tobytes() == self._state.tobytes()

    def review(self) -> bool:
        """Hand over if the state alone calls for it. Tell whether the agent is still in control."""
        if self.phase is Phase.AGENT and self.safety <= self._threshold and not self._action_decides():
            self._hand_over()
        return self.phase is Phase.AGENT

    def permits(self, action: Any) -> bool:
        """Tell whether the agent's action may be applied now. If not, the backup is in control."""
        if not self.review():
            return False
        if not is_finite(action):
            self._hand_over()
            warn("the agent's action is not finite; it was not applied, and the backup took over")
            return False
        return self._grant(action, self._driven, self._ask(action))

    def propose(self, action: Any, actions: Actions | None = None) -> Choice | None:
        """Return an action's correction, for `adopt`. If there is None, `permits` must decide.

        Args:
            actions: Those of which it is one, if not the simulator's.
        """
        if not (self._correct and self._lookout.judges and self.review() and is_finite(action)):
            return None
        try:
            return self._asking.correct(self._question, actions or self._lookout.actions, action)
        except Exception as error:
            self._lose_twin(f"the look-ahead failed ({error!r}), so the action was vetoed")
            self._hand_over()
            return None

    def adopt(self, choice: Choice, action: Any) -> bool:
        """Tell whether a choice may be applied, as this `action`. If not, the backup is in control."""
        return self._grant(action, self._driven or choice.backups is not None, choice.verdict)

    def backup_action(self) -> Any:
        """Return the backup's action, or None if no state has been readable to steer by."""
        action = self._attempt.action()
        self._applied = None if action is None else Applied(kept(action), True, False)
        return action

    def give_up(self) -> str:
        """End a recovery that cannot go on, as a timeout."""
        return self._end(Phase.LOST) if self.recovering else ""

    def cut_short(self) -> str:
        """End a recovery with the plant's episode. Unless it had succeeded, it has no outcome."""
        if self._attempt.outcome == RECOVERED:
            return self._end(Phase.HOLDING)
        self._send_steps()
        self.phase = Phase.LOST
        return ""

    def report_crash(self) -> None:
        """Count a crash under the agent. The backup steers what is left, but that is no recovery."""
        if self.phase is Phase.AGENT:
            self.phase, self.crashed, self.crash_count = Phase.LOST, True, self.crash_count + 1
            self._attempt = Attempt(self._shield.system, self._state)
            self._send_failure()

    def report_cost(self) -> None:
        """Count a failure after which the plant goes on. An episode has at most one."""
        if self.phase is Phase.AGENT and not self._costly:
            self._costly, self.crash_count = True, self.crash_count + 1
            self._send_failure()

    def _send_failure(self) -> None:
        self._asking.hear_of_failure()
        steps = self._trail.cut("", False)
        self._send(Event(np.array(self._history), foreseen=self._foreseen, steps=steps))

    def end_episode(self) -> None:
        """Count the episode, once, and pass its last steps on."""
        if self._unfinished:
            self._unfinished = False
            self._send(Event(ends_episode=True, steps=self._trail.cut(), rollouts=self._asking.cut()))

    def _action_decides(self) -> bool:
        looks = self._look_ahead and not self._failed
        return looks and self._lookout.can_judge(self._state, self.safety, self._correct)

    @property
    def _threshold(self) -> float:
        rules = self._lookout.rules
        return rules.resume_threshold if self._resuming else rules.levels.threshold

    def _assess(self, state: np.ndarray) -> bool:
        """Score a state by the shield as it is now, and tell whether `failed` holds there."""
        if self._shield.rules is not self._lookout.offered:
            self._lookout.take()
        self._state, self.safety = state, self._lookout.rules.watch(state)
        if failed := self.safety < 0:
            self.safety = self._lookout.rules.score(state)
        return failed

    @property
    def _question(self) -> Question:
        return Question(self._lookout, self._trail, self._state, self.adapt, self._deadline, self._until)

    def _ask(self, action: Any) -> Verdict | None:
        if not (self._look_ahead and (predictor := self._lookout.predictor)):
            return None
        try:
            command = predictor.command(action, self._driven)
            return self._asking.judge(self._question, predictor, command, self._resuming)
        except Exception as error:
            self._lose_twin(f"the look-ahead failed ({error!r}), so the action was vetoed")
            return Verdict(False)

    def _grant(self, action: Any, backups: bool, verdict: Verdict | None) -> bool:
        """Let an action be applied, unless there is a verdict against it."""
        if verdict and not verdict.permitted:
            self._hand_over(verdict.expected)
            return False
        self._applied = Applied(kept(action), backups, True)
        self._messenger.note_step()
        self._foreseen, self._vouched = bool(verdict and verdict.foreseen), self._lookout.rules.system
        if verdict:
            self._lookout.monitor.check_next(verdict.expected if self._lookout.predictor else None)
        return True

    def _lose_twin(self, cause: str) -> None:
        self._lookout.do_without_twin(cause)
        self._foreseen = False
        self._assess(self._state)
        self._messenger.warn(f"{cause}; the map decides this episode")

    def _hand_over(self, refused: np.ndarray | None = None) -> None:
        readable = next((state for state in reversed(self._history) if is_finite(state)), None)
        # After `expand`, a state that was permitted for the old backup is still that backup's to save.
        system, self._vouched = self._vouched or self._shield.system, None
        self.phase, self._attempt = Phase.RECOVERING, Attempt(system, self._state, readable)
        from_start, self._unfinished, self._resuming = not self._unfinished, True, self._resumes
        self._handover = Event(
            np.array(self._history),
            safety=self.safety,
            foreseen=self._foreseen,
            from_start=from_start,
            refused=refused,
        )
        self._lookout.monitor.check_next()
        if from_start:
            self._messenger.note_stop_at_start(self.safety, self._threshold)
        if self._look_ahead:
            self._messenger.note_sight(self._lookout, self._deadline, self._correct)

    def _judge(self, state: np.ndarray, crashed: bool, finished: bool) -> str:
        """Take one step of the backup's, and end the recovery or give control back if it is time."""
        if crashed and not self.crashed:
            self.crashed, self.crash_count = True, self.crash_count + 1
        attempt, outcome = self._attempt, ""
        if self.phase is Phase.LOST:
            attempt.show(state)
            return ""
        attempt.arrive(state, crashed, finished)
        resumes = self._resuming and not finished
        if attempt.settled and (not resumes or self.safety > self._threshold):
            phase = Phase.AGENT
        elif crashed or attempt.out_of_time:
            phase = Phase.HOLDING if attempt.outcome == RECOVERED else Phase.LOST
        else:
            return ""
        if self.phase is Phase.RECOVERING:
            outcome = self._end(phase, "resumed" if resumes and phase is Phase.AGENT else "")
        self.phase, self._foreseen, self._failed = phase, False, False
        self._history.clear()
        self._history.append(state)
        return outcome

    def _end(self, phase: Phase, start: str = "") -> str:
        self.phase, outcome = phase, self._attempt.outcome
        foreseen, trajectory = self._handover.foreseen, np.array(self._attempt.states)
        steps = self._trail.cut(start, outcome == RECOVERED, foreseen)
        if foreseen and self.adapt and outcome != RECOVERED:
            self._asking.hear_of_miss(trajectory)
        self._send(self._handover._replace(outcome=outcome, trajectory=trajectory, steps=steps))
        return OUTCOMES[outcome]

    def _follow(self, state: np.ndarray, crashed: bool) -> None:
        """Add a step to the trail, and check that the plant still matches its twin."""
        applied, self._applied, self._unfinished, trail = self._applied, None, True, self._trail
        if applied is None:  # Whatever moved the plant here, it was not our decision.
            self._send_steps()
            self._trail = Trail(state, start="")
            self._lookout.monitor.check_next()
            return
        trail.add(applied, state)
        if not (crashed or self.crashed):
            self._check_twin()
        if trail.unsent >= _STRETCH and not self.recovering:  # A recovery goes to the twin whole.
            self._send_steps()

    def _check_twin(self) -> None:
        try:
            change = self._lookout.check(self._trail, self.adapt)
        except Exception as error:
            self._lose_twin(f"the twin's simulator failed ({error!r})")
            return
        if change:
            self._assess(self._state)
        if change == "alarm":
            self._foreseen = False
            self._trail.skip(but=ALARM_STEPS)
            if self.adapt:  # The shield warns, once for all who share it.
                self._send(Event(alarm=self._lookout.doubts.alarm))
            else:
                self._messenger.warn(CHANGED)

    def _send_steps(self) -> None:
        if self.phase is not Phase.STARTING and (steps := self._trail.cut()) is not None:
            self._send(Event(steps=steps, rollouts=self._asking.cut()))

    def _send(self, event: Event) -> None:
        self._messenger.send(event._replace(correcting=True) if self._correct else event, self.adapt)
