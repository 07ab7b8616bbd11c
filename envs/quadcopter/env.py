"""The quadcopter as a Gymnasium env."""

from typing import Any

import gymnasium as gym
import numpy as np

from safe_shield.envs.quadcopter import physics, tasks
from safe_shield.envs.quadcopter import room as indoors
from safe_shield.envs.quadcopter.effects import GUSTS, READING_NOISE, Motors
from safe_shield.errors import require_choice, require_number

_FLOAT32, _FLOAT64 = np.dtype(np.float32), np.dtype(np.float64)
_LARGEST = float(np.finfo(np.float32).max)


def checked(name: str, value: Any, shape: tuple[int]) -> np.ndarray:
    """Return `value` as float64 if it has this shape, since the kernels check no bounds."""
    if type(value) is np.ndarray and value.shape == shape and value.dtype is _FLOAT64:
        return value
    numbers = np.asarray(value, np.float64)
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

    **The room.** With `room`, the craft is in a room of 6 m × 6 m × 4 m with a pillar, and touching
    anything is a crash. Goals lie up to 2.3 m away, some behind the pillar. The observation gains 8
    numbers: which way the pillar and the walls are, weighted by nearness, and their clearances (m).

    **End.** A crash, z ≤ 0, terminates. The registered ids truncate after 250 steps.

    Args:
        mass: In kg.
        max_lift: Total thrust at full speed, in N. It scales the force at every motor speed.
        task: "waypoint" or "trajectory".
        render_mode: None or "rgb_array".
        lag: Time constant, in s, with which the motors follow their commands.
        delay: Steps by which commands arrive late.
        noise: At 1, each step adds N(0, 0.02²) to each velocity and rate, and the state is read with
            noise of 0.01 m, 0.01 rad, 0.03 m/s and 0.05 rad/s. Crash and reward go by `true_state`.
    """

    metadata = {"render_modes": ["rgb_array"], "render_fps": 50}  # noqa: RUF012

    def __init__(
        self,
        mass: float = physics.NOMINAL_MASS,
        max_lift: float = physics.NOMINAL_LIFT,
        task: str = "waypoint",
        render_mode: str | None = None,
        *,
        room: bool = False,
        lag: float = 0.0,
        delay: int = 0,
        noise: float = 0.0,
    ) -> None:
        require_choice("room", room, (False, True))
        require_number("noise", noise, 0)
        self.room, self.lag, self.delay, self.noise = bool(room), lag, delay, float(noise)
        self.motors = Motors(lag, delay)
        self._observed = tasks.OBSERVATION_SIZE + indoors.SENSED * self.room
        require_number("mass", mass, 0, ends="()")
        require_number("max_lift", max_lift, 0, ends="()")
        require_choice("task", task, tasks.TASKS)
        require_choice("render_mode", render_mode, (None, "rgb_array"))
        self.mass, self.max_lift = float(mass), float(max_lift)
        self.task, self.render_mode = task, render_mode
        self.action_space = gym.spaces.Box(0.0, physics.MAX_SPEED, (4,), np.float64)
        self.observation_space = gym.spaces.Box(-_LARGEST, _LARGEST, (self._observed,), np.float32)
        self.backup_active = False  # The supervisor sets it, and `render` shows it.
        self._state = self.true_state = hover_state()
        self._route = tasks.draw_route(task, np.random.default_rng(0), self.room)
        self._steps = 0

    @property
    def state(self) -> np.ndarray:
        """The (12,) state, as the sensors read it."""
        return self._state

    @state.setter
    def state(self, value: Any) -> None:
        state = checked("state", value, (12,)).copy()
        physics.normalize_angles(state)
        self._state = self.true_state = state

    @property
    def goal(self) -> np.ndarray:
        """Where the quadcopter should be now, in m."""
        return self._route[self._steps % len(self._route), :3].copy()

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[np.ndarray, dict[str, Any]]:
        super().reset(seed=seed)
        self.state = options["state"] if options and "state" in options else hover_state()
        self._route = tasks.draw_route(self.task, self.np_random, self.room)
        self._steps, self.backup_active = 0, False
        if self.lag or self.delay:
            self.motors = Motors(self.lag, self.delay)
        if self.noise:
            self._read()
        observation = np.empty(self._observed, np.float32)
        tasks.observe(self._state, self._route, 0, observation)
        return observation, {}

    def step(self, action: Any) -> tuple[np.ndarray, float, bool, bool, dict[str, Any]]:
        speeds, observation = checked("action", action, (4,)), np.empty(self._observed, np.float32)
        if self.lag or self.delay:
            speeds = self.motors.turn(speeds)
        state = np.empty(12)
        reward, crashed = tasks.fly(
            self.true_state,
            speeds,
            self.mass,
            self.max_lift,
            self._route,
            self._steps + 1,
            state,
            observation,
        )
        self._state = self.true_state = state
        self._steps += 1
        if self.noise:
            state += self.noise * GUSTS * self.np_random.standard_normal(12)
            self._read()
            tasks.observe(self._state, self._route, self._steps, observation)
        return observation, reward, crashed, False, {}

    def _read(self) -> None:
        self._state = self.true_state + self.noise * READING_NOISE * self.np_random.standard_normal(12)
        if tasks.has_hit(self._state, self.room) != tasks.has_hit(self.true_state, self.room):
            self._state[:3] = self.true_state[:3]  # A contact is felt, whatever the sensors say.

    def render(self) -> Any:
        if self.render_mode is None:
            return None
        from safe_shield.envs.quadcopter.rendering import draw_frame

        seconds = self._steps * physics.CONTROL_PERIOD
        return draw_frame(
            self.true_state, self._route[:, :3], self.goal, seconds, self.backup_active, self.room
        )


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
        usual = type(action) is np.ndarray and action.dtype is _FLOAT32 and action.shape == (4,)
        physics.band_speeds(action if usual else checked("action", action, (4,)), self.band, speeds)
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
