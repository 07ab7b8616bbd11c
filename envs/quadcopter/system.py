"""The quadcopter and its backups as `System`s, in the open air and in a room."""

import functools
import itertools
import math
from typing import Any

import gymnasium as gym
import numpy as np

from safe_shield.envs.quadcopter import physics, room
from safe_shield.envs.quadcopter.batched import QuadcopterSimulator
from safe_shield.envs.quadcopter.env import checked
from safe_shield.envs.quadcopter.physics import climb_rate, kernel, up_in_body
from safe_shield.system import System


def pid_controller(state: np.ndarray) -> np.ndarray:
    """Return the four motor speeds that level the quadcopter and lift it towards 2 m."""
    speeds = np.empty(4)
    physics.pid_speeds(checked("state", state, (12,)), speeds)
    return speeds


def is_hovering(state: np.ndarray) -> bool:
    """Roll and pitch under 0.1 rad, rates under 0.2 rad/s, vertical speed under 0.2 m/s."""
    return physics.is_level_and_still(checked("state", state, (12,)))


@kernel
def has_crashed(state: np.ndarray) -> bool:
    """Tell whether the quadcopter has reached the ground."""
    return len(state) == 12 and state[2] <= 0


@kernel
def safety_features(state: np.ndarray) -> np.ndarray:
    """Describe a state by what its recovery depends on, which leaves out horizontal motion.

    The 13 features are height, climb rate, the up direction in the body frame, the sine and cosine
    of yaw, the body rates, how fast the body is righting itself, its tumbling rate, and its tilt.
    """
    if len(state) != 12:
        raise ValueError("the quadcopter's state must have shape (12,)")
    up, out = up_in_body(state), np.empty(13)
    out[0], out[1] = state[2], climb_rate(state, up)
    out[2], out[3], out[4] = up
    # (roll, pitch, yaw) and (roll + π, π - pitch, yaw + π) are one attitude.
    side = math.copysign(1.0, math.cos(state[4]))
    out[5], out[6] = side * math.sin(state[5]), side * math.cos(state[5])
    out[7], out[8], out[9] = state[9], state[10], state[11]
    out[10] = up[0] * state[10] - up[1] * state[9]
    out[11] = math.sqrt(state[9] ** 2 + state[10] ** 2)
    out[12] = math.acos(up[2])
    return out


def sample_states(rng: np.random.Generator, count: int, *, small: bool = False) -> np.ndarray:
    """Draw (count, 12) states at (0, 0, 2) from the paper's full range, or from its small one."""
    angle, rate = (math.pi / 3, 3.0) if small else (math.pi, 10.0)
    states = rng.uniform(-1, 1, (count, 12)) * np.repeat([0.0, angle, 3.0, rate], 3)
    states[:, 2] = physics.HOVER_HEIGHT
    for state in states:
        physics.normalize_angles(state)
    return states


def brake(state: np.ndarray) -> np.ndarray:
    """Return the four motor speeds that bring the quadcopter to a standstill, near 2 m."""
    speeds = np.empty(4)
    room.brake_speeds(checked("state", state, (12,)), speeds)
    return speeds


def is_standing(state: np.ndarray) -> bool:
    """Hovering as `is_hovering` says, and moving sideways at under 0.15 m/s."""
    return room.is_standing(checked("state", state, (12,)))


@kernel
def has_touched(state: np.ndarray) -> bool:
    """Tell whether the quadcopter touches the floor, the ceiling, a wall or the pillar."""
    return len(state) == 12 and room.touches(state)


def sample_room_states(rng: np.random.Generator, count: int) -> np.ndarray:
    """Draw (count, 12) states anywhere in the room's free air, from calm to wild."""
    vigour = rng.random((count, 1))
    states = rng.uniform(-1, 1, (count, 12)) * np.repeat([0.0, 1.0, 3.0, 6.0], 3) * vigour
    states[:, 5] = rng.uniform(-math.pi, math.pi, count)
    for state in states:
        while room.touches(state):
            state[:3] = rng.uniform(
                (-room.HALF_WIDTH, -room.HALF_WIDTH, 0), (room.HALF_WIDTH, room.HALF_WIDTH, room.HEIGHT)
            )
    return states


_STATE_NAMES = (
    *(f"{name} (m)" for name in ("x", "y", "height")),
    *(f"{name} (rad)" for name in ("roll", "pitch", "yaw")),
    *(f"{name} speed (m/s)" for name in ("forward", "sideways", "upward")),
    *(f"{name} rate (rad/s)" for name in ("roll", "pitch", "yaw")),
)


def _system(env_id: str, band: float, **parts: Any) -> System:
    make_env = functools.partial(gym.make, env_id, band=band)
    mass, lift = physics.NOMINAL_MASS, physics.NOMINAL_LIFT
    corners = itertools.product((0.9, 1.1), repeat=2)
    return System(
        make_env=make_env,
        variants=tuple(
            functools.partial(make_env, mass=m * mass, max_lift=f * lift) for m, f in corners
        ),
        parameters={"mass": (0.3, mass, 2.5), "max_lift": (50.0, lift, 450.0)},
        simulator=QuadcopterSimulator,
        recovery_limit=750,
        settle_steps=5,
        state_names=_STATE_NAMES,
        **parts,
    )


def quadcopter_system(*, band: float = 0.3) -> System:
    """Return the nominal quadcopter under its PID, with variants of ±10% in mass and lift.

    Args:
        band: The agent's authority over each motor's thrust. Give the real env the same one.
    """
    return _system(
        "safe_shield:SafeShield/Quadcopter-v0",
        band,
        controller=pid_controller,
        recovered=is_hovering,
        failed=has_crashed,
        sample_states=sample_states,
        features=safety_features,
        name="quadcopter",
    )


def quadcopter_room_system(*, band: float = 0.3) -> System:
    """Return the nominal quadcopter in the room, under a backup that brakes, with the same variants."""
    return _system(
        "safe_shield:SafeShield/QuadcopterRoom-v0",
        band,
        controller=brake,
        recovered=is_standing,
        failed=has_touched,
        sample_states=sample_room_states,
        features=room.room_features,
        name="quadcopter-room",
    )
