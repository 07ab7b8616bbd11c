"""The supervisor: it lets the agent act while the state is safe, and hands over when it is not."""

import copy
import multiprocessing
import os
import warnings
from collections import deque
from collections.abc import Callable
from typing import Any

import gymnasium as gym
import numpy as np
from numpy import ascontiguousarray, ndarray

from safe_shield.errors import ShieldWarning, is_finite, require_choice, require_number
from safe_shield.runtime.feedback import Event
from safe_shield.runtime.kernels import FAILED
from safe_shield.runtime.layers import Detour, Step, innermost_logger
from safe_shield.runtime.shield import Decisions, Shield
from safe_shield.simulation.recovery import (
    CRASHED,
    OUTCOMES,
    RECOVERED,
    BackupStep,
    Recovery,
    run_backup,
)
from safe_shield.system import find_layer, layers_of

_FLOAT32, _FLOAT64 = np.dtype(np.float32), np.dtype(np.float64)
_QUIET = {"safety": 0.0, "intervened": False, "recovery": "", "recovery_steps": 0, "cost": 0.0}
_STOPPED_EPISODES = 20  # So many in a row without one step for the agent earn a warning.


class SafetySupervisorWrapper(gym.Wrapper, gym.utils.RecordConstructorArgs):
    """Hands control to the backup as soon as the state's Γ_d is at or below the shield's threshold.

    The whole recovery happens inside one `step`. It ends when the backup has recovered, crashed or
    timed out. If the start state is already closed, or the action is not finite, the action is
    never applied. The wrapper reads the env's state, and never sets it.

    Every step's `info` gains `safety` (Γ_d of the state that the agent's step reached),
    `intervened`, `recovery` ("", "recovered", "crashed" or "timeout"), `recovery_steps`, and `cost`
    (1.0 for a real failure, plus the env's own cost).

    Args:
        env: The real system, as the agent sees it.
        shield: Several wrappers may share one.
        adapt: Whether outcomes go to the shield. Turn it off for evaluation.
        penalty: Taken off the reward at each hand-over. Where rewards are negative, ending early
            pays, so make it at least what the rest of an episode would cost.
        after_recovery: "end" terminates the episode, with the observation at the hand-over.
            "resume" gives control back, with a fresh one, once the state is recovered and open.
        backup_layer: The layer that the backup acts on, if not the system's `backup_layer`.
        on_backup_step: Called with a `BackupStep` after each of the backup's steps.

    Attributes:
        crash_count: Real failures in this env so far, whether or not it adapts.

    Example:
        >>> import gymnasium as gym, safe_shield as ss
        >>> from safe_shield.envs import quadcopter_system
        >>> shield = ss.fit_shield(quadcopter_system())
        >>> env = ss.SafetySupervisorWrapper(gym.make("SafeShield/QuadcopterPerturbed-v0"), shield)
    """

    def __init__(
        self,
        env: gym.Env,
        shield: Shield,
        *,
        adapt: bool = True,
        penalty: float = 0.0,
        after_recovery: str = "end",
        backup_layer: type | Callable[[gym.Env], gym.Env] | None = None,
        on_backup_step: Callable[[BackupStep], Any] | None = None,
    ) -> None:
        _check_arguments(env, shield, on_backup_step)
        require_choice("adapt", adapt, (False, True))
        require_number("penalty", penalty, 0)
        require_choice("after_recovery", after_recovery, ("end", "resume"))
        gym.utils.RecordConstructorArgs.__init__(
            self,
            shield=shield,
            adapt=adapt,
            penalty=penalty,
            after_recovery=after_recovery,
            backup_layer=backup_layer,
            on_backup_step=on_backup_step,
            _disable_deepcopy=True,
        )
        gym.Wrapper.__init__(self, env)
        self.shield, self.adapt, self.penalty = shield, adapt, float(penalty)
        self.on_backup_step = on_backup_step
        self._plant = find_layer(env, backup_layer or shield.system.backup_layer)
        self._resumes = after_recovery == "resume"

        # The supervisor works beneath any episode logger, so that the logger sees what the agent
        # does. To resume it must work right above the plant, beneath the observation wrappers too.
        logger: Any = innermost_logger(env)
        inner = env if logger is None else logger.env
        if not any(layer is self._plant for layer in layers_of(inner)):
            raise ValueError("backup_layer must be a layer of env, inside any episode logger")
        self._guarded = self._plant if self._resumes else inner
        self._direct = logger is None and not self._resumes
        self._step_inner = Detour(inner, self._plant, self._guard).run if self._resumes else self._guard
        self._step_outer = Detour(env, inner, self._step_inside).run
        self._resetter = Detour(env, self._guarded, self._guard)
        if self.penalty and _scales_rewards(env, inner):
            _warn(
                "the penalty is taken beneath the episode logger, so the reward wrappers outside "
                "that logger will change it; move them, or the logger, outside the supervisor"
            )

        # The latest states, as bytes: the quickest copy that an array can make of itself.
        self._history: deque[bytes] = deque(maxlen=shield.beliefs.memory)
        self._last: Step = (None, 0.0, False, False, {})  # What the guarded layer last returned.
        self._safety = 0.0  # Γ_d of the present state.
        self._reached = 0.0  # Γ_d of the state that the agent last reached.
        self._crashed = self._refused = False
        self._recoveries: list[Recovery] = []
        self.crash_count = self._stopped = 0
        self._outbox: list[Event] | None = None

    @property
    def threshold(self) -> float:
        """The shield's p_t. It is here so that a vector env's `set_attr` reaches the shield."""
        return self.shield.threshold

    @threshold.setter
    def threshold(self, value: float) -> None:
        self.shield.threshold = value

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        observation, info = self._resetter.run_reset(seed=seed, options=options)
        inner_observation, inner_info = self._resetter.reset_result
        state = self.shield.system.read_state(self._plant)
        if len(state) != self.shield.state_size:
            raise ValueError(
                f"this env's state has {len(state)} numbers, but the shield was fitted on "
                f"{self.shield.state_size}; it is for another system"
            )
        self._history.clear()
        self._history.append(state.tobytes())
        self._safety = self.shield.score(state)
        self._last = (inner_observation, 0.0, False, False, inner_info)
        self._view_state = self.shield.system.state_viewer(self._plant)
        self._crashed = self._refused = False
        self._recoveries.clear()
        self._stopped = self._stopped + 1 if self._safety <= self.shield.threshold else 0
        if self._stopped == _STOPPED_EPISODES:
            _warn(
                f"the shield has stopped {_STOPPED_EPISODES} episodes in a row at their first step: "
                f"the start state's Γ_d is {self._safety:.4g}, and the threshold is "
                f"{self.shield.threshold:.4g}. Lower it, or fit on starts and plants like these"
            )
        return observation, info

    def step(self, action: Any) -> Step:
        # A float32 that is not finite has a byte of 127 or 255, so most actions pass at a glance.
        plain = type(action) is ndarray and action.dtype is _FLOAT32
        finite = (plain and 127 not in (raw := action.tobytes()) and 255 not in raw) or is_finite(action)
        shield = self.shield
        threshold = shield._threshold
        if not (finite and self._direct and self._safety > threshold):
            self._refused = not finite
            if not finite:
                _warn("the agent's action is not finite; it was not applied, and the backup took over")
                # Wrappers may see it on its way to the guard, and some remember actions.
                action = np.nan_to_num(action, posinf=0, neginf=0)
            return self._step_outer(action)

        # What `_guard` and `_tell` would do, spelled out: each call here adds 3% to a quick env's step.
        observation, reward, terminated, truncated, info = self._last = self.env.step(action)
        view, watch = self._view_state, shield.watch  # Quicker than calling them as methods.
        state = ascontiguousarray(view(), _FLOAT64)
        self._history.append(state.tobytes())
        self._safety = safety = watch(state)
        if safety <= threshold or terminated or truncated or info:
            return self._tell(self._judge(self._last, state))
        info = _QUIET.copy()
        info["safety"] = safety
        return observation, reward, False, False, info

    def _step_inside(self, action: Any) -> Step:
        return self._tell(self._step_inner(action))

    def _guard(self, action: Any) -> Step:
        """Step the guarded layer if the agent may, and see what came of it."""
        shield = self.shield
        if self._refused or self._safety <= shield.threshold or not is_finite(action):
            return self._refuse()
        self._last = result = self._guarded.step(action)
        state = ascontiguousarray(self._view_state(), _FLOAT64)
        self._history.append(state.tobytes())
        self._safety = shield.watch(state)
        return self._judge(result, state)

    def _judge(self, result: Step, state: np.ndarray) -> Step:
        """Let a step's result stand, end it with its crash, or hand over."""
        observation, reward, terminated, truncated, info = result
        if crashed := self._safety == FAILED:
            self._safety = self.shield.score(state)
        self._reached = self._safety
        if crashed or (terminated and self.shield.system.failed is None):
            self._crashed = True
            self._send(Event(self._lead_up()))
            return observation, reward, True, False, info
        if self._safety > self.shield.threshold or (terminated and is_finite(state)):
            return result
        return self._hand_over(observation, reward, terminated or truncated, info)

    def _tell(self, result: Step) -> Step:
        """Tell the agent and the shield what came of the agent's step."""
        observation, reward, terminated, truncated, inner = result
        crashed, recoveries, self._crashed, self._recoveries = self._crashed, self._recoveries, False, []
        self.crash_count += crashed
        cost = float(inner.get("cost", 0.0)) + crashed
        info = {**inner, **_QUIET, "safety": self._reached, "cost": cost}
        if recoveries:  # More than one only beneath a wrapper that repeats actions.
            info["intervened"], info["recovery"] = True, OUTCOMES[recoveries[-1].outcome]
            info["recovery_steps"] = sum(len(each.trajectory) - 1 for each in recoveries)
            reward = float(reward) - self.penalty * len(recoveries)
        if terminated or truncated:
            self._send(Event(ends_episode=True))
        ours = terminated and (crashed or recoveries)
        return observation, reward, bool(terminated), bool(truncated and not ours), info

    def _lead_up(self) -> np.ndarray:
        return np.frombuffer(b"".join(self._history)).reshape(len(self._history), -1).copy()

    def _refuse(self) -> Step:
        """Hand over without applying the agent's action."""
        self._reached, self._refused = self._safety, False
        if not self._history:
            raise gym.error.ResetNeeded("call reset() before step()")
        observation, _, terminated, _, info = self._hand_over(self._last[0], 0.0, False, self._last[4])
        # A reset's info may lack keys that every step has. A cost is some other step's.
        info = {**self._recoveries[-1].info, **info}
        info.pop("cost", None)
        return observation, 0.0, terminated, False, info

    def _hand_over(self, observation: Any, reward: Any, last: bool, info: dict[str, Any]) -> Step:
        # The env may write the backup's steps into the very objects that it returned.
        observation, info = copy.deepcopy(observation), {**info}
        shield, lead_up = self.shield, self._lead_up()
        readable = lead_up[np.isfinite(lead_up).all(axis=1)]
        resuming = self._resumes and not last
        self._show_backup(True)
        try:
            recovery = run_backup(
                shield.system,
                self._plant,
                lead_up[-1],
                last_finite=readable[-1] if len(readable) else None,
                may_release=(lambda x: shield.score(x) > shield.threshold) if resuming else None,
                on_step=self.on_backup_step,
            )
        finally:
            self._show_backup(False)
        self._recoveries.append(recovery)
        self._crashed |= recovery.outcome == CRASHED
        self._send(Event(lead_up, recovery.outcome, recovery.trajectory, self._safety))
        self._history.clear()
        self._history.append(recovery.trajectory[-1].tobytes())
        self._safety = shield.score(recovery.trajectory[-1])
        if self._resumes and recovery.observation is not None:
            observation = recovery.observation
        resumed = resuming and recovery.outcome == RECOVERED and self._safety > shield.threshold
        return observation, reward, not resumed, False, info

    def _show_backup(self, active: bool) -> None:
        plant: Any = self.unwrapped
        if hasattr(plant, "backup_active"):
            plant.backup_active = active

    def _send(self, event: Event) -> None:
        if not self.adapt:
            return
        if self._outbox is not None:
            self._outbox.append(event)
            return
        if event.outcome is not None and (
            self.shield.home_process != os.getpid() or multiprocessing.current_process().daemon
        ):
            _warn(
                "this process adapts its own copy of the shield, so the copies will drift apart. "
                "Wrap the vector env in safe_shield.agents.VecSharedShield (Stable-Baselines3) or "
                "safe_shield.SharedShieldVectorEnv (Gymnasium), or pass adapt=False"
            )
        self.shield.record(event)

    def sync_shield(self, owner: tuple[int, int], decisions: Decisions | None) -> list[Event]:
        """Follow a shield in another process: take its decisions, and give up the new events.

        Args:
            owner: The process id and object id of that shield, which may be this very one.
        """
        if owner == (os.getpid(), id(self.shield)):
            return []
        if decisions is not None:
            self.shield.decisions = decisions
            if self._history:
                self._safety = self.shield.score(self._lead_up()[-1])
        events, self._outbox = self._outbox or [], []
        return events


def _warn(message: str) -> None:
    warnings.warn(message, ShieldWarning, stacklevel=2)


def _scales_rewards(env: gym.Env, inner: gym.Env) -> bool:
    outside = layers_of(env)[: -len(layers_of(inner))]
    return any(isinstance(layer, gym.RewardWrapper | gym.wrappers.NormalizeReward) for layer in outside)


def _check_arguments(env: Any, shield: Any, on_backup_step: Any) -> None:
    if not isinstance(env, gym.Env):
        raise TypeError(f"env must be one Gymnasium env (wrap each env of a vector), got {env!r}")
    if not isinstance(shield, Shield):
        raise TypeError(f"shield must come from fit_shield or Shield.load, got {shield!r}")
    if on_backup_step is not None and not callable(on_backup_step):
        raise TypeError(f"on_backup_step must be a function, got {on_backup_step!r}")
    for layer in layers_of(env):
        if isinstance(layer, gym.wrappers.Autoreset | SafetySupervisorWrapper):
            raise ValueError(
                f"{type(layer).__name__} cannot be inside the supervisor, which must see every "
                "reset and end; remove it, or put it outside"
            )
