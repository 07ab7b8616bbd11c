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

from safe_shield.errors import ShieldWarning, require_choice, require_number
from safe_shield.runtime.feedback import Event
from safe_shield.runtime.layers import Detour, Step, innermost_logger
from safe_shield.runtime.shield import Decisions, Shield
from safe_shield.simulation.recovery import (
    CRASHED,
    OUTCOMES,
    RECOVERED,
    BackupStep,
    Recovery,
    is_finite,
    run_backup,
)
from safe_shield.system import find_layer, layers_of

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
        self._step_inner = Detour(inner, self._plant, self._guard).run if self._resumes else self._guard
        self._step_outer = self._step if logger is None else Detour(env, inner, self._step).run

        self._history: deque[np.ndarray] = deque(maxlen=shield.beliefs.memory)
        self._observation: Any = None
        self._inner_info: dict[str, Any] = {}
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
        observation, info = self.env.reset(seed=seed, options=options)
        state = self.shield.system.read_state(self._plant)
        if len(state) != self.shield.state_size:
            raise ValueError(
                f"this env's state has {len(state)} numbers, but the shield was fitted on "
                f"{self.shield.state_size}; it is for another system"
            )
        self._history.clear()
        self._history.append(state)
        self._safety = self.shield.score(state)
        self._observation, self._inner_info = observation, info
        self._stopped = self._stopped + 1 if self._safety <= self.shield.threshold else 0
        if self._stopped == _STOPPED_EPISODES:
            _warn(
                f"the shield has stopped {_STOPPED_EPISODES} episodes in a row at their first step: "
                f"the start state's Γ_d is {self._safety:.4g}, and the threshold is "
                f"{self.shield.threshold:.4g}. Lower it, or fit on starts like these"
            )
        return observation, info

    def step(self, action: Any) -> Step:
        if not self._history:
            raise gym.error.ResetNeeded("call reset() before step()")
        self._refused = not is_finite(action)
        if self._refused:
            _warn("the agent's action is not finite; it was not applied, and the backup took over")
        return self._step_outer(action)

    def _step(self, action: Any) -> Step:
        """Take the agent's step, and tell the agent and the shield what came of it."""
        self._crashed = False
        observation, reward, terminated, truncated, inner = self._step_inner(action)
        self._observation, self._inner_info = observation, inner
        info = {
            **inner,
            "safety": self._reached,
            "intervened": False,
            "recovery": "",
            "recovery_steps": 0,
            "cost": float(inner.get("cost", 0.0)) + self._crashed,
        }
        if self._recoveries:
            recoveries, self._recoveries = self._recoveries, []
            info["intervened"], info["recovery"] = True, OUTCOMES[recoveries[-1].outcome]
            info["recovery_steps"] = sum(len(each.trajectory) - 1 for each in recoveries)
            reward = float(reward) - self.penalty * len(recoveries)
        if terminated or truncated:
            self.crash_count += self._crashed
            self._send(Event(ends_episode=True))
            truncated = truncated and not (terminated and (info["intervened"] or self._crashed))
        return observation, reward, bool(terminated), bool(truncated), info

    def _guard(self, action: Any) -> Step:
        """Step the guarded layer if the agent may, then hand over if the new state calls for it."""
        shield, history = self.shield, self._history
        if self._refused or self._safety <= shield.threshold:
            # Running costs belong to the step that they came from, not to this one.
            info = {key: value for key, value in self._inner_info.items() if key != "cost"}
            self._reached, self._refused = self._safety, False
            return self._hand_over(self._observation, 0.0, False, info)
        result = observation, reward, terminated, truncated, info = self._guarded.step(action)
        state = shield.system.read_state(self._plant)
        history.append(state)
        self._reached = self._safety = shield.score(state)
        if shield.system.has_failed(state, terminated):
            self._crashed = True
            self._send(Event(np.array(history)))
            return observation, reward, True, False, info
        if self._safety > shield.threshold or (terminated and is_finite(state)):
            return result
        return self._hand_over(observation, reward, terminated or truncated, info)

    def _hand_over(self, observation: Any, reward: Any, last: bool, info: dict[str, Any]) -> Step:
        # The env may write the backup's steps into the very objects that it returned.
        observation, info = copy.deepcopy(observation), {**info}
        shield, lead_up = self.shield, np.array(self._history)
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
        self._history.append(recovery.trajectory[-1])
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
                self._safety = self.shield.score(self._history[-1])
        events, self._outbox = self._outbox or [], []
        return events


def _warn(message: str) -> None:
    warnings.warn(message, ShieldWarning, stacklevel=2)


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
