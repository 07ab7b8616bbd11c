"""Where the quadcopter is asked to be, and what it sees of that."""

import math

import numpy as np

from safe_shield.envs.quadcopter import room as indoors
from safe_shield.envs.quadcopter.physics import (
    CONTROL_PERIOD,
    HOVER_HEIGHT,
    advance,
    attitude,
    kernel,
    to_body,
)

TASKS = ("waypoint", "trajectory")
OBSERVATION_SIZE = 16
LAP_STEPS = 500


def draw_route(task: str, rng: np.random.Generator, room: bool = False) -> np.ndarray:
    """Return (steps, 6) goal positions and velocities, which repeat after the last row."""
    if task == "waypoint":
        route = np.zeros((1, 6))
        route[0, :3] = (
            indoors.draw_goal(rng)
            if room
            else rng.uniform(-1, 1, 3) * (1.0, 1.0, 0.5) + (0.0, 0.0, HOVER_HEIGHT)
        )
        return route
    pace = 2 * math.pi / (LAP_STEPS * CONTROL_PERIOD)
    phase = np.linspace(0, 2 * math.pi, LAP_STEPS, endpoint=False)[:, None]
    amplitude = np.array([1.0, 0.5, 0.3]) * rng.choice([-1.0, 1.0], 3)
    harmonic = np.array([1.0, 2.0, 1.0])
    position = amplitude * np.sin(harmonic * phase) + (0.0, 0.0, HOVER_HEIGHT)
    if room:  # The figure of eight stays clear of the pillar.
        amplitude, position = amplitude[[1, 0, 2]], position[:, [1, 0, 2]]
        harmonic = harmonic[[1, 0, 2]]
    return np.hstack([position, amplitude * harmonic * pace * np.cos(harmonic * phase)])


@kernel
def has_hit(state: np.ndarray, room: bool) -> bool:
    """Tell whether the craft has hit the ground or, in the room, anything."""
    return indoors.touches(state) if room else state[2] <= 0


@kernel
def observe(state: np.ndarray, route: np.ndarray, step: int, out: np.ndarray) -> float:
    """Write the observation to `out`, and return the reward."""
    goal, turn = route[step % len(route)], attitude(state)
    dx, dy, dz = goal[0] - state[0], goal[1] - state[1], goal[2] - state[2]
    out[0], out[1], out[2] = to_body(turn, dx, dy, dz)
    out[3], out[4], out[5] = to_body(turn, 0.0, 0.0, 1.0)
    for axis in range(3):
        out[6 + axis] = state[6 + axis]
        out[9 + axis] = state[9 + axis]
    out[12], out[13], out[14] = to_body(turn, goal[3], goal[4], goal[5])
    out[15] = state[2] - HOVER_HEIGHT
    if len(out) > OBSERVATION_SIZE:
        indoors.sense(state, out[OBSERVATION_SIZE:])
    return math.exp(-math.sqrt(dx * dx + dy * dy + dz * dz))


@kernel
def fly(
    state: np.ndarray,
    speeds: np.ndarray,
    mass: float,
    max_lift: float,
    route: np.ndarray,
    step: int,
    reached: np.ndarray,
    observation: np.ndarray,
) -> tuple[float, bool]:
    """Do all of an env step in one compiled call. Fills the last two, and returns reward and crash."""
    if len(speeds) != 4 or not math.isfinite(speeds[0] + speeds[1] + speeds[2] + speeds[3]):
        raise ValueError("the quadcopter's action must be 4 finite numbers")
    advance(state, speeds, mass, max_lift, reached)
    return (
        observe(reached, route, step, observation),
        has_hit(reached, len(observation) > OBSERVATION_SIZE),
    )
