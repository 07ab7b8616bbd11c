"""The supervisor: the one place that decides who is in control."""

import gc
from collections import deque
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from safe_shield.beliefs.dsaf import VOUCHED_STATES
from safe_shield.core.feedback import Event
from safe_shield.core.learning import LearningShield
from safe_shield.errors import BadSystemError, is_finite, require_choice, warn
from safe_shield.simulation.recovery import OUTCOMES, RECOVERED, Attempt
from safe_shield.supervision.lookout import Lookout
from safe_shield.supervision.trail import Trail, kept
from safe_shield.twin.predictor import Predictor
from safe_shield.twin.twin import warn_of_change

_STALE: Any = None  # In place of rules, so that the next decision fetches them.
_STOPPED_EPISODES = 20  # So many in a row without one step for the agent earn a warning.


class Decision(NamedTuple):
    """What to do in one control period.

    Attributes:
        action: What to apply: the agent's own action, or the backup's, in the backup's units.
        backup: Which of the two it is.
        safety: Γ_d of the state.
        recovery: "", or on the call at which a recovery ends, "recovered", "crashed" or "timeout".
    """

    action: Any
    backup: bool
    safety: float
    recovery: str


class Driver(NamedTuple):
    """How a loop of the library's own, such as the wrapper's, differs from a user's.

    Attributes:
        send: Gets the events, in place of the shield and its background thread.
        resumes: Whether the agent goes on after a recovery. If not, that need not end in an open state.
    """

    send: Callable[[Event], None]
    resumes: bool


class Supervisor:
    """Decides, once each control period, whether the agent or the backup acts. It has no env in it.

    The agent acts until Γ_d ≤ p_t, or until its action is not finite. The backup then acts until the
    state is recovered and open. After a crash or a timeout it keeps control until `reset`.

    All is compiled here, and the shield learns in a background thread, so no decision waits.
    Use one supervisor for each plant, from one thread at a time.

    Args:
        adapt: Whether steps and outcomes go to the shield.
        look_ahead: Once the twin is trusted, veto an action only if the backup could not recover
            after it. Until then the rule stays Γ_d ≤ p_t.
        driver: For the wrapper, whose agent's actions arrive in the backup's units.

    Attributes:
        safety: Γ_d of the latest state.
        crashed: Whether the plant has crashed since `reset`.
        crash_count: Crashes in all.

    Example:
        >>> supervisor = ss.Supervisor(shield)
        >>> supervisor.reset()
        >>> decision = supervisor.decide(state, action)
        >>> (send_to_motors if decision.backup else send_through_wrappers)(decision.action)
    """

    def __init__(
        self,
        shield: LearningShield,
        adapt: bool = True,
        look_ahead: bool = False,
        *,
        driver: Driver | None = None,
    ) -> None:
        require_choice("adapt", adapt, (False, True))
        self.adapt, self._driver, self._look_ahead = adapt, driver, False
        self.crash_count = self._stopped = 0
        self._unfinished = False  # Whether the episode has steps, and has not been counted.
        self.shield, self.look_ahead = shield, look_ahead
        self.reset()

    @property
    def shield(self) -> LearningShield:
        """It may be replaced by another for the same system, from the next decision on."""
        return self._shield

    @shield.setter
    def shield(self, shield: LearningShield) -> None:
        if not isinstance(shield, LearningShield):
            raise TypeError(f"shield must come from fit_shield or Shield.load, got {shield!r}")
        if self._look_ahead:
            shield.need_twin("look_ahead")
        resumed = shield.report and shield.report.resumed
        if resumed and resumed.concern and (self._driver is None or self._driver.resumes):
            warn(f"in simulation, {resumed.concern}")
        shield.prepare(again=self._driver is None)
        if self._driver is None:
            shield.wake()  # Starts its threads.
        self._shield, self._lookout, self._rules = shield, Lookout(shield), _STALE
        self._offered: Predictor | None = None  # The twin, as the shield last had it.
        self._doubted: Predictor | None = None  # The twin that this plant has stopped matching.

    @property
    def look_ahead(self) -> bool:
        return self._look_ahead

    @look_ahead.setter
    def look_ahead(self, value: bool) -> None:
        require_choice("look_ahead", value, (False, True))
        twin = self._shield.need_twin("look_ahead") if value else None
        if twin is not None and not twin.trusted and (twin.problem or not self.adapt):
            warn(f"look_ahead has no effect, since the twin is {twin.status}. The rule stays Γ_d ≤ p_t")
        self._look_ahead, self._rules = value, _STALE

    def reset(self) -> None:
        """Begin an episode, with the agent in control. A recovery that had not ended is dropped."""
        self.end_episode()
        self.safety, self.crashed, self._rules = 0.0, False, _STALE
        memory = max(self._shield.settings.data.margins) + VOUCHED_STATES
        self._history: deque[np.ndarray] = deque(maxlen=memory)  # The states that the agent reached.
        self._trail: Trail = None  # type: ignore[assignment]  # It begins with the first state.
        self._attempt: Attempt | None = None  # There is one for as long as the backup is in control.
        self._handover: Event | None = None  # There is one until the recovery has ended.
        self._applied: tuple[Any, bool, bool] | None = None  # The last step, as a `Trail` takes it.
        self._foreseen = False  # Whether a rollout had vouched for the latest state.
        self._resuming = self._driver is not None and self._driver.resumes  # Or else after a hand-over.
        self._lookout.forget()

    def decide(self, state: Any, action: Any, *, crashed: bool = False) -> Decision:
        """Take in the plant's state and the agent's action, and say what to apply.

        Args:
            crashed: Tells of a crash that the system's `failed` cannot see in the state.
        """
        collects = gc.isenabled()
        gc.disable()  # A collection of the whole program's garbage can wait until the action is out.
        try:
            return self._decide(self.checked(state), action, crashed)
        finally:
            if collects:
                gc.enable()

    def _decide(self, state: np.ndarray, action: Any, crashed: bool) -> Decision:
        recovery = self.observe(state, crashed)
        if self.permits(action):
            return Decision(action, False, self.safety, recovery)
        if (rescue := self.backup_action()) is None:
            raise BadSystemError("no state since reset() has been finite, so the backup cannot steer")
        return Decision(rescue, True, self.safety, recovery)

    def wait(self) -> None:
        """Block until the shield has learned from all steps so far. It can take seconds."""
        self._send_steps()
        self._shield.wake(wait=True)

    # `decide` in its parts, for a driver that must act between them.

    @property
    def backup_in_control(self) -> bool:
        return self._attempt is not None

    @property
    def recovering(self) -> bool:
        """Whether a recovery has begun, and not ended."""
        return self._handover is not None

    def checked(self, state: Any) -> np.ndarray:
        """Return a state as an array of our own, or refuse its size."""
        state = np.array(state, np.float64)
        if state.shape != (self._shield.state_size,):
            raise ValueError(
                f"the state has shape {state.shape}, but the shield was fitted on "
                f"{self._shield.state_size} numbers; it is an observation, or for another system"
            )
        return state

    def observe(self, state: np.ndarray, crashed: bool = False, finished: bool = False) -> str:
        """Take in the state that the last action led to. Return the outcome if a recovery ends there."""
        crashed = self._assess(state) or crashed
        if self._trail is None:  # The episode's first state, which no action led to.
            self._trail, self.safety = Trail(state), 0.0 if crashed else self.safety
            self._history.append(state)
            return ""
        self._follow(state)
        if self._attempt is not None:
            return self._judge(self._attempt, state, crashed, finished)
        self._history.append(state)
        if crashed:
            self.report_crash()
        return ""

    def look(self, state: np.ndarray) -> None:
        """Take in the present state again, with no step since. It, or the shield, may have changed."""
        if self._shield.rules is self._rules and self.has_seen(state):
            return
        self._assess(state := state.copy())
        if self._attempt is not None:
            self._attempt.show(state)
        else:
            self._history[-1] = state

    def has_seen(self, state: np.ndarray) -> bool:
        """Tell whether this is the latest state."""
        return state.tobytes() == self._state.tobytes()

    def review(self) -> bool:
        """Hand over if the state alone calls for it. Tell whether the agent is still in control."""
        if self._attempt is None and self.safety <= self._limit:
            self._hand_over()
        return self._attempt is None

    def permits(self, action: Any) -> bool:
        """Tell whether the agent's action may be applied now. If not, the backup is in control."""
        if not self.review():
            return False
        if not is_finite(action):
            self._hand_over()
            warn("the agent's action is not finite; it was not applied, and the backup took over")
            return False
        if self._foresees and not self._twin_permits(action):
            self._hand_over()
            return False
        self._applied = (kept(action), self._driver is not None, True)
        self._foreseen, self._stopped = self._foresees and self._lookout.vouched, 0
        return True

    def backup_action(self) -> Any:
        """Return the backup's action, or None if no state has been readable to steer by."""
        action = self._attempt.action()  # type: ignore[union-attr]
        self._applied = None if action is None else (kept(action), True, False)
        return action

    def give_up(self) -> str:
        """End a recovery that cannot go on, as a timeout."""
        return self._end(self._attempt) if self._attempt is not None and self.recovering else ""

    def report_crash(self) -> None:
        """Count a crash under the agent. The backup steers what is left, but that is no recovery."""
        if self._attempt is None:
            self.crashed, self.crash_count = True, self.crash_count + 1
            self._attempt = Attempt(self._shield.system, self._state)
            self._send(Event(np.array(self._history), foreseen=self._foreseen))

    def end_episode(self) -> None:
        """Count the episode, once, and pass its last steps on."""
        if self._unfinished:
            self._unfinished = False
            self._send(Event(ends_episode=True, steps=self._trail.cut()))

    # The rules.

    def _assess(self, state: np.ndarray) -> bool:
        """Score a state by the shield as it is now, and tell whether `failed` holds there."""
        twin = self._shield.twin
        if self._shield.rules is not self._rules or (twin and twin.predictor) is not self._offered:
            self._take_rules()
        self._state, self.safety = state, self._rules.watch(state)
        if failed := self.safety < 0:
            self.safety = self._rules.score(state)
        return failed

    def _take_rules(self) -> None:
        """Work out what holds now. Call it when the shield, the twin or the phase changes."""
        rules, twin = self._shield.rules, self._shield.twin
        offered = twin.predictor if twin else None
        doubted = offered is not None and offered is self._doubted
        usable = offered is not None and (self._driver is not None or not offered.translator.problem)
        self._rules, self._offered = rules, offered
        self._predictor: Any = offered if usable and not doubted else None
        self._foresees = self._look_ahead and self._predictor is not None
        self._threshold = max(
            rules.wary_threshold if doubted else rules.threshold,
            rules.resume_threshold if self._resuming else 0.0,
        )
        # With a look-ahead the action decides, unless the state is unknown.
        self._limit = 0.0 if self._foresees else self._threshold

    def _twin_permits(self, action: Any) -> bool:
        place = (self._trail, self._state, self.safety)
        try:
            return self._lookout.permits(
                self._predictor, self._rules, *place, action, self._driver is not None
            )
        except Exception as error:
            self._doubt()
            warn(f"the look-ahead failed ({error!r}), so the action was vetoed; the map decides now")
            return False

    def _doubt(self) -> None:
        self._doubted, self._foreseen = self._predictor, False
        self._take_rules()

    def _hand_over(self) -> None:
        readable = next((state for state in reversed(self._history) if is_finite(state)), None)
        self._attempt = Attempt(self._shield.system, self._state, readable)
        self._handover = Event(np.array(self._history), safety=self.safety, foreseen=self._foreseen)
        self._resuming = self._driver is None or self._driver.resumes
        self._take_rules()
        self._lookout.forget()
        self._stopped += not self._unfinished
        self._unfinished = True
        if self._stopped == _STOPPED_EPISODES:
            self._stopped += 1
            warn(
                f"the shield has stopped {_STOPPED_EPISODES} episodes in a row at their first step: "
                f"the start state's Γ_d is {self.safety:.4g}, and the threshold is "
                f"{self._threshold:.4g}. Lower it, or fit on starts and plants like these"
            )

    def _judge(self, attempt: Attempt, state: np.ndarray, crashed: bool, finished: bool) -> str:
        """Take one step of the backup's, and end the recovery or give control back if it is time."""
        recovering, lost = self._handover is not None, self.crashed
        if crashed and not lost:
            self.crashed, self.crash_count = True, self.crash_count + 1
        if lost or not (recovering or attempt.outcome == RECOVERED):  # Only `reset` gives control back.
            attempt.show(state)
            return ""
        attempt.arrive(state, crashed, finished)
        resumes = self._resuming and not finished
        released = attempt.settled and (not resumes or self.safety > self._threshold)
        over = recovering and (crashed or released or attempt.out_of_time)
        outcome = self._end(attempt, "resumed" if released and resumes else "") if over else ""
        if released:
            self._attempt, self._foreseen = None, False
            self._history.clear()
            self._history.append(state)
        return outcome

    def _end(self, attempt: Attempt, start: str = "") -> str:
        event: Any = self._handover
        self._handover, trajectory = None, np.array(attempt.states)
        self._send(
            event._replace(outcome=attempt.outcome, trajectory=trajectory, steps=self._trail.cut(start))
        )
        return OUTCOMES[attempt.outcome]

    # What the shield and the twin are told.

    def _follow(self, state: np.ndarray) -> None:
        """Add a step to the trail, and check that the plant still matches its twin."""
        applied, self._applied, self._unfinished, trail = self._applied, None, True, self._trail
        if applied is None:  # Whatever moved the plant here, it was not our decision.
            self._send_steps()
            self._trail = Trail(state, start="")
            self._lookout.forget()
            return
        full = trail.add(applied, state)
        if self._predictor is not None and trail.age >= self._lookout.due and not self.crashed:
            self._check_twin(trail)
        if full:
            self._send_steps()

    def _check_twin(self, trail: Trail) -> None:
        try:
            changed = self._lookout.notices_change(self._predictor, trail)
        except Exception as error:
            self._doubt()
            warn(f"the twin's simulator failed ({error!r}); the map decides from here")
            return
        if changed:
            self._doubt()
            trail.skip(but=2)
            self._send(Event(mismatch=True))
            warn_of_change()

    def _send_steps(self) -> None:
        if self._trail is not None and (steps := self._trail.cut()) is not None:
            self._send(Event(steps=steps))

    def _send(self, event: Event) -> None:
        if not self.adapt:
            return
        if self._driver is not None:
            self._driver.send(event)
        else:
            self._shield.submit(event)
            self._shield.wake()
