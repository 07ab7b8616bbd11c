"""The quadcopter as a Gymnasium env."""

from typing import Any

import gymnasium as gym
import numpy as np

from safe_shield.envs.quadcopter import physics, tasks
from safe_shield.errors import require_choice, require_number

_LARGEST = float(np.finfo(np.float32).max)


def checked(name: str, value: Any, shape: tuple[int]) -> np.ndarray:
    """Return `value` as float64 if it has this shape, since the kernels check no bounds."""
    numbers = np.asarray(value, dtype=np.float64)
    if numbers.shape != shape:
        raise ValueError(f"the quadcopter's {name} must have shape {shape}, got {numbers.shape}")
    return numbers


class QuadcopterEnv(gym.Env):
    """A 12-state quadcopter, controlled at 50 Hz.

    **Actions.** Four motor speeds, from 0 to 4096 rad/s. The registered ids wrap this env in
    `ThrustBand`, so their actions are in [-1, 1].

    **Observations.** 16 numbers, with vectors in the body frame: the way to the goal (m), the
    ground's up direction, velocity (m/s), angular velocity (rad/s), the goal's velocity (m/s), and
    the height above 2 m. `state` holds the 12-vector that `physics` describes.

    **Reward.** exp(-distance to the goal in m). In the `waypoint` task the goal is fixed, within
    ±1 m across and ±0.5 m up. In `trajectory` it flies a 3-D figure of eight, 2 m by 1 m by 0.6 m,
    in 10 s.

    **Start.** At rest at (0, 0, 2), or anywhere with `reset(options={"state": x})`.

    **End.** A crash, z ≤ 0, terminates. The registered ids truncate after 250 steps.

    Args:
        mass: In kg.
        max_lift: Total thrust at full speed, in N. It scales the force at every motor speed.
        task: "waypoint" or "trajectory".
        render_mode: None or "rgb_array".
    """

    metadata = {"render_modes": ["rgb_array"], "render_fps": 50}  # noqa: RUF012

    def __init__(
        self,
        mass: float = physics.NOMINAL_MASS,
        max_lift: float = physics.NOMINAL_LIFT,
        task: str = "waypoint",
        render_mode: str | None = None,
    ) -> None:
        require_number("mass", mass, 0, ends="()")
        require_number("max_lift", max_lift, 0, ends="()")
        require_choice("task", task, tasks.TASKS)
        require_choice("render_mode", render_mode, (None, "rgb_array"))
        self.mass, self.max_lift = float(mass), float(max_lift)
        self.task, self.render_mode = task, render_mode
        self.action_space = gym.spaces.Box(0.0, physics.MAX_SPEED, (4,), np.float64)
        self.observation_space = gym.spaces.Box(
            -_LARGEST, _LARGEST, (tasks.OBSERVATION_SIZE,), np.float32
        )
        self.backup_active = False  # The supervisor sets it, and `render` shows it.
        self._state = hover_state()
        self._route = tasks.draw_route(task, np.random.default_rng(0))
        self._steps = 0

    @property
    def state(self) -> np.ndarray:
        """The (12,) state."""
        return self._state

    @state.setter
    def state(self, value: Any) -> None:
        state = checked("state", value, (12,)).copy()
        physics.normalize_angles(state)
        self._state = state

    @property
    def goal(self) -> np.ndarray:
        """Where the quadcopter should be now, in m."""
        return self._route[self._steps % len(self._route), :3].copy()

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[np.ndarray, dict[str, Any]]:
        super().reset(seed=seed)
        self.state = options["state"] if options and "state" in options else hover_state()
        self._route = tasks.draw_route(self.task, self.np_random)
        self._steps, self.backup_active = 0, False
        observation = np.empty(tasks.OBSERVATION_SIZE, np.float32)
        tasks.observe(self._state, self._route, 0, observation)
        return observation, {}

    def step(self, action: Any) -> tuple[np.ndarray, float, bool, bool, dict[str, Any]]:
        observation = np.empty(tasks.OBSERVATION_SIZE, np.float32)
        self._state, reward, crashed = tasks.fly(
            self._state,
            checked("action", action, (4,)),
            self.mass,
            self.max_lift,
            self._route,
            self._steps + 1,
            observation,
        )
        self._steps += 1
        return observation, reward, crashed, False, {}

    def render(self) -> Any:
        if self.render_mode is None:
            return None
        from safe_shield.envs.quadcopter.rendering import draw_frame

        seconds = self._steps * physics.CONTROL_PERIOD
        return draw_frame(self._state, self._route[:, :3], self.goal, seconds, self.backup_active)


class ThrustBand(gym.ActionWrapper, gym.utils.RecordConstructorArgs):
    """Gives the agent actions in [-1, 1]: each motor's nominal hover thrust × (1 + band × action).

    Full thrust is 20 times the weight, which is too coarse for an agent to learn from.
    """

    def __init__(self, env: gym.Env, band: float = 0.3) -> None:
        require_number("band", band, 0, ends="()")
        gym.utils.RecordConstructorArgs.__init__(self, band=band)
        gym.ActionWrapper.__init__(self, env)
        self.band = float(band)
        self.action_space = gym.spaces.Box(-1.0, 1.0, (4,), np.float32)

    def action(self, action: Any) -> np.ndarray:
        speeds = np.empty(4)
        physics.band_speeds(checked("action", action, (4,)), self.band, speeds)
        return speeds


def hover_state() -> np.ndarray:
    """Return the state at rest at (0, 0, 2)."""
    state = np.zeros(12)
    state[2] = physics.HOVER_HEIGHT
    return state


def make_quadcopter(band: float = 0.3, **keywords: Any) -> gym.Env:
    """Build what the registered ids give: a `QuadcopterEnv` inside a `ThrustBand`."""
    return ThrustBand(QuadcopterEnv(**keywords), band)


make_quadcopter.metadata = QuadcopterEnv.metadata  # type: ignore[attr-defined]
