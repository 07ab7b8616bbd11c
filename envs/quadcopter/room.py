"""A room with a pillar: where its surfaces are, and a backup that brakes before them.

The room is 6 m × 6 m × 4 m, with the origin in the middle of its floor.
"""

import math

import numpy as np

from safe_shield.compiling import compiled
from safe_shield.envs.quadcopter import physics
from safe_shield.envs.quadcopter.physics import ARM, GRAVITY, attitude, kernel, to_body, to_ground

HALF_WIDTH, HEIGHT = 3.0, 4.0
PILLAR_X, PILLAR_Y, PILLAR_RADIUS = 1.3, 0.0, 0.25
REACH = ARM  # The craft touches a wall or the pillar when its centre is this near.
SENSED = 8  # Numbers that the room adds to the observation.

_BRAKING = 2.0  # Deceleration asked for, in m/s² for each m/s.
_ELBOW_ROOM = 0.5  # m
_HARDEST = 5.0  # m/s², which is a tilt of 27°.
_TILT_GAIN, _RATE_GAIN, _YAW_DAMPING = 60.0, 12.0, 3.0


@kernel
def touches(state: np.ndarray) -> bool:
    """Tell whether the craft touches the floor, the ceiling, a wall or the pillar."""
    x, y, z = state[0], state[1], state[2]
    walls = max(abs(x), abs(y)) >= HALF_WIDTH - REACH
    return (
        z <= 0 or z >= HEIGHT or walls or math.hypot(x - PILLAR_X, y - PILLAR_Y) <= PILLAR_RADIUS + REACH
    )


@kernel
def brake_speeds(state: np.ndarray, out: np.ndarray) -> None:
    """Write to `out` the motor speeds that lean against the motion. They assume the nominal plant."""
    turn = attitude(state)
    vx, vy, vz = to_ground(turn, state[6], state[7], state[8])
    # It backs away from whatever is near, since no agent may fly on from a standstill at a wall.
    x, y = state[0], state[1]
    way = max(math.hypot(PILLAR_X - x, PILLAR_Y - y), 1e-9)
    crowded, inner = (
        max(PILLAR_RADIUS + REACH + _ELBOW_ROOM - way, 0.0) / way,
        HALF_WIDTH - REACH - _ELBOW_ROOM,
    )
    vx += crowded * (PILLAR_X - x) + math.copysign(max(abs(x) - inner, 0.0), x)
    vy += crowded * (PILLAR_Y - y) + math.copysign(max(abs(y) - inner, 0.0), y)
    braking = min(_BRAKING, _HARDEST / max(math.hypot(vx, vy), 1e-9))
    ax, ay = -braking * vx, -braking * vy
    # The direction in which thrust is wanted, seen from the body, and the angle to turn through.
    bx, by, bz = to_body(turn, ax, ay, GRAVITY)
    sideways = max(math.hypot(bx, by), 1e-9)
    per_unit = _TILT_GAIN * min(math.atan2(sideways, bz), 1.0) / sideways
    upright = physics.up_in_body(state)[2]
    demand = GRAVITY + max(-3.5 * vz + 2.0 * (physics.HOVER_HEIGHT - state[2]), -0.7 * GRAVITY)
    physics.mix(
        demand / max(upright, 0.5) if upright > 0 else 0.3 * GRAVITY,
        -per_unit * by - _RATE_GAIN * state[9],
        per_unit * bx - _RATE_GAIN * state[10],
        -_YAW_DAMPING * state[11],
        out,
    )


@kernel
def is_standing(state: np.ndarray) -> bool:
    """Tell whether the craft hovers, and moves at under 0.15 m/s."""
    return physics.is_level_and_still(state) and math.hypot(state[6], state[7]) < 0.15


@kernel
def sense(state: np.ndarray, out: np.ndarray) -> None:
    """Write the body-frame ways to the pillar's surface and to the nearest wall, and their nearness."""
    turn, x, y = attitude(state), state[0], state[1]
    distance = max(math.hypot(PILLAR_X - x, PILLAR_Y - y), 1e-9)
    pillar = distance - PILLAR_RADIUS - REACH
    near = math.exp(-max(pillar, 0.0))
    out[0], out[1], out[2] = to_body(
        turn, near * (PILLAR_X - x) / distance, near * (PILLAR_Y - y) / distance, 0.0
    )
    near_x = math.exp(min(x + REACH - HALF_WIDTH, 0.0)) - math.exp(min(REACH - x - HALF_WIDTH, 0.0))
    near_y = math.exp(min(y + REACH - HALF_WIDTH, 0.0)) - math.exp(min(REACH - y - HALF_WIDTH, 0.0))
    out[3], out[4], out[5] = to_body(turn, near_x, near_y, 0.0)
    out[6], out[7] = pillar, HALF_WIDTH - REACH - max(abs(x), abs(y))


@compiled(error_model="numpy")
def room_features(state: np.ndarray) -> np.ndarray:
    """Describe a state by what braking in the room depends on.

    The 20 features are height, climb rate, tilt, its rate of change, the tumbling and yaw rates, and
    horizontal speed; the height at which a climb or a fall would stop; and for the wall and for the
    pillar, the clearance now, the speed and the lean towards it, and the least clearance on the way
    to a stop, for a strong craft and for a weak one. The last two are the least of all those.
    """
    if len(state) != 12:
        raise ValueError("the quadcopter's state must have shape (12,)")
    turn, out = attitude(state), np.empty(20)
    x, y = state[0], state[1]
    vx, vy, vz = to_ground(turn, state[6], state[7], state[8])
    nx, ny, nz = to_ground(turn, 0.0, 0.0, 1.0)  # Where thrust points, and how that moves.
    dx, dy, dz = to_ground(turn, state[10], -state[9], 0.0)
    tilt = math.acos(min(max(nz, -1.0), 1.0))
    out[0], out[1], out[2], out[3] = state[2], vz, tilt, -dz
    out[4], out[5], out[6] = math.hypot(state[9], state[10]), abs(state[11]), math.hypot(vx, vy)
    out[7] = state[2] + 0.3 * vz - 0.1 * tilt**2
    way = max(math.hypot(PILLAR_X - x, PILLAR_Y - y), 1e-9)
    px, py = (PILLAR_X - x) / way, (PILLAR_Y - y) / way
    out[13], out[14], out[15] = way - PILLAR_RADIUS - REACH, vx * px + vy * py, nx * px + ny * py
    for weak in range(2):
        # The craft gathers speed until it has turned, and then brakes along a straight line.
        late = 0.22 + 0.1 * weak
        ux, uy = vx + GRAVITY * late * (nx + 0.08 * dx), vy + GRAVITY * late * (ny + 0.08 * dy)
        lasts = 1 / _BRAKING + max(math.hypot(ux, uy) - 2.0, 0.0) * (0.07 + 0.03 * weak)
        sx, sy = ux * lasts, uy * lasts
        along = min(max((sx * px + sy * py) * way / max(sx * sx + sy * sy, 1e-9), 0.0), 1.0)
        out[11 + weak] = HALF_WIDTH - REACH - max(abs(x + sx), abs(y + sy))
        out[16 + weak] = math.hypot(px * way - along * sx, py * way - along * sy) - PILLAR_RADIUS - REACH
        out[18 + weak] = min(out[11 + weak], out[16 + weak], 1.0)
    if abs(x + sx) > abs(y + sy):
        side, place, speed, lean = math.copysign(1.0, x + sx), x, vx, nx
    else:
        side, place, speed, lean = math.copysign(1.0, y + sy), y, vy, ny
    out[8], out[9], out[10] = HALF_WIDTH - REACH - side * place, side * speed, side * lean
    return out


def draw_goal(rng: np.random.Generator) -> np.ndarray:
    """Return a goal in free air. About one in five is behind the pillar, as seen from the start."""
    while True:
        goal = rng.uniform((-1.0, -1.2, 1.5), (2.3, 1.2, 2.5))
        if rng.random() < 0.1:
            goal[:2] = rng.uniform((2.0, -0.4), (2.3, 0.4))
        if math.hypot(goal[0] - PILLAR_X, goal[1] - PILLAR_Y) > PILLAR_RADIUS + REACH + 0.3:
            return goal
