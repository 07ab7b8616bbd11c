"""The Gymnasium wrapper. It drives a `Supervisor`, and tells the agent what came of each step."""

import copy
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import gymnasium as gym

from safe_shield.access import find_layer, layers_of
from safe_shield.core.feedback import Event
from safe_shield.core.rules import Decisions, Guidance
from safe_shield.errors import is_finite, require_choice, require_number
from safe_shield.found import counts_cost
from safe_shield.simulation.recovery import BackupStep
from safe_shield.supervision.control import Driver
from safe_shield.supervision.messages import checked_state
from safe_shield.supervision.supervisor import Supervisor
from safe_shield.taps import Step
from safe_shield.view import PlantView, has_ended
from safe_shield.wrappers.correcting import Correcting
from safe_shield.wrappers.filming import Cameras, show_backup
from safe_shield.wrappers.layers import (
    check_arguments,
    check_penalty,
    harmless,
    innermost_logger,
    tap_layer,
    warn_of_stray_step,
)
from safe_shield.wrappers.link import Link
from safe_shield.wrappers.rescue import Rescue, fly_rescue
from safe_shield.wrappers.settable import Settable

if TYPE_CHECKING:
    from safe_shield.shield import Shield

_QUIET: dict[str, Any] = {
    "safety": 0.0,
    "intervened": False,
    "vetoed": False,
    "recovery": "",
    "recovery_steps": 0,
    "cost": 0.0,
}
_MOST_REPEATS = 1000  # Of a refused action, by a wrapper that waits for the plant to move.


class _Turn:
    """What happens to the plant during one step of the agent's."""

    action: Any = None  # The agent's own, if it is not finite.
    refused = False  # Whether it is.
    calls = 0  # How often the wrappers asked the plant to step.
    applied = False  # Whether the supervisor let any of those through.
    over = False  # Whether the supervisor has ended the episode.
    correcting: Correcting | None = None
    safety = 0.0
    earlier_crashes = 0
    rescues: tuple[Rescue, ...] = ()
    told: int | None = None  # How many of the rescues have been charged for.
    shown: Any = None  # The observation to end on, if the agent's action never moved the plant.


class SafetySupervisorWrapper(Settable, gym.Wrapper, gym.utils.RecordConstructorArgs):
    """Hands control to the backup as soon as the state's Γ_d is at or below the shield's threshold.

    The whole recovery happens inside one `step`. It ends when the backup has recovered, crashed or
    timed out, or when the plant ends its own episode. If the start state is already closed, or the
    action is not finite, the action is never applied. The wrapper reads the env's state, and never sets
    it. The twin learns in `reset`.

    Every step's `info` gains `safety` (Γ_d of the state that the agent's step reached),
    `intervened`, `vetoed` (the agent's action was not applied), `recovery` ("", "recovered",
    "crashed" or "timeout"), `recovery_steps`, and `cost` (1.0 for a real failure, plus the env's own
    cost, that of the backup's steps included).

    Args:
        env: The real system, as the agent sees it.
        shield: Several wrappers may share one.
        adapt: Whether steps and outcomes go to the shield. Turn it off for evaluation.
        look_ahead: Veto an action only if the backup could not recover after it; see `Supervisor`.
        correct: Apply the nearest action that passes, in place of a vetoed one, and go on. It implies
            `look_ahead`. Every `info` then has `corrected`, and `applied_action` in the agent's units.
        correction_penalty: Times the squared change of the action, it is taken off the reward.
        deadline: Seconds that the decision on an action may take, after which the map decides.
        penalty: Taken off the reward at each hand-over. Where rewards are negative, ending early
            pays, so make it at least what the rest of an episode would cost.
        after_recovery: "end" terminates the episode, with the observation at the hand-over.
            "resume" gives control back, with a fresh one, once the state is recovered and open.
        backup_layer: The layer that the backup acts on, if not the system's `backup_layer`.
        on_backup_step: Called with a `BackupStep` after each of the backup's steps.

    Example:
        >>> import gymnasium as gym, safe_shield as ss
        >>> from safe_shield.envs import quadcopter_system
        >>> shield = ss.fit_shield(quadcopter_system())
        >>> env = ss.SafetySupervisorWrapper(gym.make("SafeShield/QuadcopterPerturbed-v0"), shield)
    """

    def __init__(
        self,
        env: gym.Env,
        shield: "Shield",
        *,
        adapt: bool = True,
        look_ahead: bool = False,
        correct: bool = False,
        correction_penalty: float = 0.0,
        deadline: float | None = None,
        penalty: float = 0.0,
        after_recovery: str = "end",
        backup_layer: type | Callable[[gym.Env], gym.Env] | None = None,
        on_backup_step: Callable[[BackupStep], Any] | None = None,
    ) -> None:
        check_arguments(env, on_backup_step)
        require_number("penalty", penalty, 0)
        require_number("correction_penalty", correction_penalty, 0)
        require_choice("after_recovery", after_recovery, ("end", "resume"))
        gym.utils.RecordConstructorArgs.__init__(
            self,
            shield=shield,
            adapt=adapt,
            look_ahead=look_ahead,
            correct=correct,
            correction_penalty=correction_penalty,
            deadline=deadline,
            penalty=penalty,
            after_recovery=after_recovery,
            backup_layer=backup_layer,
            on_backup_step=on_backup_step,
            _disable_deepcopy=True,
        )
        gym.Wrapper.__init__(self, env)
        self.penalty, self.on_backup_step = float(penalty), on_backup_step
        self.correction_penalty = float(correction_penalty)
        self._resumes, self._link = after_recovery == "resume", Link(shield)
        self._supervisor = Supervisor(
            shield,
            adapt,
            look_ahead,
            correct=correct,
            deadline=deadline,
            driver=Driver(self._link.send, self._resumes, self._link.warn),
        )

        # Every step of the plant is supervised, whichever wrapper asks for it. The agent's step is
        # settled beneath any episode logger, so that the logger sees what the agent does.
        plant = find_layer(env, backup_layer or shield.system.backup_layer)
        logger: Any = innermost_logger(env)
        logged = env if logger is None else logger.env
        if not any(layer is plant for layer in layers_of(logged)):
            raise ValueError("backup_layer must be a layer of env, inside any episode logger")
        if self.penalty or self.correction_penalty:
            check_penalty(env, logged)
        self._view = PlantView(shield.system, plant)
        self._plant = tap_layer(env, plant)
        self._logged = None if logger is None else tap_layer(env, logged)
        self._cameras = Cameras()
        self._correcting = Correcting(env, plant) if correct else None
        self._shown: Any = None  # The last observation, as the logger or the agent got it.
        self._turn: _Turn = None  # type: ignore[assignment]  # Until the first reset.

    @property
    def shield(self) -> "Shield":
        return self._link.shield

    @shield.setter
    def shield(self, shield: "Shield") -> None:
        self._supervisor.shield = shield
        self._link.shield, self._view = shield, PlantView(shield.system, self._plant.layer)

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        self._turn = None  # type: ignore[assignment]
        self._supervisor.reset()
        if self.adapt:
            self._link.learn()
        self.shield.prepare()  # Nothing to do, unless this wrapper was closed, copied or unpickled.
        taps = [tap for tap in (self._plant, self._logged) if tap is not None]
        # Of two taps on one layer, only the later one shows.
        if not all(tap.in_place for tap in {id(tap.layer): tap for tap in taps}.values()):
            self._plant = tap_layer(self.env, self._plant.layer)
            self._logged = self._logged and tap_layer(self.env, self._logged.layer)
        if self._view.system is not self.shield.system:
            self._view = PlantView(self.shield.system, self._plant.layer)
        result = self.env.reset(seed=seed, options=options)
        self._supervisor.observe(checked_state(self.shield, self._view.state()))
        self._turn, self._plant.on_stray = _Turn(), warn_of_stray_step
        self._shown = result[0] if self._logged is None else self._logged.observation
        return result

    def step(self, action: Any) -> Step:
        if self._turn is None:
            raise gym.error.ResetNeeded("call reset() before step()")
        self._turn = turn = _Turn()
        turn.earlier_crashes = self._supervisor.crash_count
        if not is_finite(action):
            turn.refused, turn.action, action = True, action, harmless(action, self.action_space)
        plant, logged = self._plant, self._logged
        if self._supervisor.correct:
            turn.correcting = self._correcting = self._correcting or Correcting(self.env, plant.layer)
            action = turn.correcting.begin(
                action, None if turn.refused else self._supervisor, self._view
            )
        plant.handler = self._supervise
        if logged is not None:
            logged.handler = self._settle
        try:
            result = self.env.step(action)
            if turn.told is None:  # There is no logger, or a wrapper went round it.
                result = self._tell(result)
        except BaseException:
            if self._supervisor.recovering and not turn.rescues:  # A wrapper raised after the hand-over.
                self._fly(Rescue())
            raise
        finally:
            plant.handler = None
            if logged is not None:
                logged.handler = None
        if not turn.calls:
            self._require_plant_still()
        if result[2] or result[3]:
            self._supervisor.end_episode()
        if turn.rescues or turn.over:
            self._link.catch_up()
            for rescue in turn.rescues:
                if rescue.error is not None:
                    raise rescue.error
        return result

    def render(self) -> Any:
        """Render the env. A `RecordVideo` that calls this also gets the frames of each recovery."""
        self._cameras.note_callers()
        if self._turn is None or not (self._turn.over and self._turn.rescues):
            return self.env.render()
        show_backup(self._plant.layer, True)  # The agent never got control back.
        try:
            return self.env.render()
        finally:
            show_backup(self._plant.layer, False)

    def close(self) -> None:
        self._supervisor.close()
        super().close()

    def _supervise(self, action: Any) -> Step:
        """Stand in for one step of the plant."""
        supervisor, plant, view, turn = self._supervisor, self._plant, self._view, self._turn
        turn.calls += 1
        if turn.over or (turn.refused and turn.calls > 1):  # A wrapper repeats the action.
            return self._stand_still(terminated=turn.over or turn.calls > _MOST_REPEATS)
        supervisor.start_clock()
        supervisor.look(state := view.peek())
        if turn.correcting and not turn.refused:
            granted, action = turn.correcting.at_plant(supervisor, state, action)
        else:
            granted = supervisor.permits(turn.action if turn.refused else action)
        if not granted:
            return self._veto(turn)
        result = plant.forward(action)
        supervisor.start_clock()
        state, ended = view.state(), has_ended(result)
        if view.only_costs(result):
            supervisor.observe(state)
            supervisor.report_cost()
        else:
            supervisor.observe(state, view.reports_crash(result) or (result[2] and not is_finite(state)))
        turn.applied, turn.safety = True, supervisor.safety
        if supervisor.crashed:
            turn.over = True
        elif not ended and not supervisor.review():
            # To end the episode, the wrappers first finish this step on the plant as it is now.
            turn.over = not self._resumes
            return self._resume(turn, result) if self._resumes else result
        return result

    def _stand_still(self, terminated: bool) -> Step:
        info = {key: value for key, value in self._plant.info.items() if key != "cost"}
        return self._plant.observation, 0.0, terminated, False, info

    def _veto(self, turn: _Turn) -> Step:
        """Let the backup act in place of the agent."""
        result = self._stand_still(terminated=False)
        if not turn.applied:
            turn.safety = self._supervisor.safety
        if self._resumes:
            return self._resume(turn, result)
        if not turn.applied:
            turn.shown = copy.deepcopy(self._shown)
        turn.over = True
        return self._recover(turn, result)

    def _resume(self, turn: _Turn, result: Step) -> Step:
        """Recover, and show the agent where that has left the plant."""
        _, reward, terminated, truncated, info = self._recover(turn, result)
        rescue = turn.rescues[-1]
        ended = rescue.terminated or rescue.truncated
        turn.over = self._supervisor.crashed if ended else self._supervisor.backup_in_control
        if ended:
            info |= {key: value for key, value in rescue.info.items() if key != "cost"}
        ends = terminated or rescue.terminated
        return self._plant.observation, reward, ends, (truncated or rescue.truncated) and not ends, info

    def _recover(self, turn: _Turn, result: Step) -> Step:
        """Fly the recovery. Return `result` as it was, with keys that only the backup's steps had."""
        # The env may write the backup's steps into the very objects that it returned.
        observation, info, rescue = copy.deepcopy(result[0]), dict(result[4]), Rescue()
        turn.rescues += (rescue,)
        self._fly(rescue)
        if not turn.applied:  # A reset's info may lack keys that every step has.
            info = {key: value for key, value in rescue.info.items() if key != "cost"} | info
        return observation, result[1], result[2], result[3], info

    def _fly(self, rescue: Rescue) -> None:
        film = self._cameras.rolling(self.env, self._plant.layer)
        fly_rescue(self._supervisor, self._view, self._plant, self.on_backup_step, film, rescue)

    def _settle(self, action: Any) -> Step:
        """Stand in for the agent's whole step, and tell the agent what came of it."""
        return self._tell(self._logged.forward(action))  # type: ignore[union-attr]

    def _tell(self, result: Step) -> Step:
        supervisor, turn = self._supervisor, self._turn
        if turn.over and supervisor.recovering:
            result = self._recover(turn, result)
        observation, reward, terminated, truncated, inner = result
        if terminated and not turn.rescues and self.shield.system.any_ending_fails:
            supervisor.report_crash()
        info = inner | _QUIET
        info["safety"] = turn.safety if turn.calls else supervisor.safety
        if "cost" in inner:
            info["cost"] = float(inner["cost"])
        for rescue in turn.rescues:
            info["cost"] += rescue.cost
        charged = info["cost"] and counts_cost(self.shield.system)  # The env has, for this very failure.
        if supervisor.crash_count > turn.earlier_crashes and not charged:
            info["cost"] += 1
        if turn.correcting:
            reward = turn.correcting.tell(info, reward, self.correction_penalty)
        rescues, told, turn.told = turn.rescues, turn.told or 0, len(turn.rescues)
        if rescues:  # More than one only beneath a wrapper that repeats actions.
            info["intervened"], info["vetoed"] = True, not turn.applied
            info["recovery"] = rescues[-1].outcome
            info["recovery_steps"] = sum(rescue.steps for rescue in rescues)
            if turn.shown is not None:
                observation, reward = turn.shown, 0.0
            reward = float(reward) - self.penalty * (len(rescues) - told)
        self._shown = observation
        if turn.over:
            return observation, reward, True, False, info
        return observation, reward, bool(terminated), bool(truncated), info

    def _require_plant_still(self) -> None:
        if not self._supervisor.has_seen(self._view.state()):
            self._turn = None  # type: ignore[assignment]
            raise RuntimeError(
                "a wrapper moved the plant without calling the step of the backup's layer, so the "
                "supervisor cannot guard it; step that layer, or name the wrapper as backup_layer"
            )

    def sync_shield(
        self,
        owner: tuple[int, int],
        decisions: Decisions | None,
        guidance: Guidance | None = None,
        fingerprint: str | None = None,
    ) -> list[Event] | None:
        """Follow a shield in another process: take its decisions, and give up the new events.

        Args:
            owner: The process id and object id of that shield, which may be this very one.
            fingerprint: That shield's. If it is not this one's, the answer is None.
        """
        return self._link.sync(owner, decisions, guidance, fingerprint)
