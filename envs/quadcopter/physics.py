"""Rigid-body dynamics of the quadcopter and its PID backup, compiled with numba.

The model and the PID follow Luukkonen, "Modelling and control of quadcopter" (2011), with the
gains of Zhou et al. A state is [x, y, z, roll, pitch, yaw, vx, vy, vz, p, q, r]: position and
Euler angles in the ground frame, then velocity and angular velocity in the body frame, in SI units.
The attitude is R = Rz(yaw) Ry(pitch) Rx(roll).
"""

import math

import numpy as np

from safe_shield.compiling import compiled

GRAVITY = 9.81
ARM = 0.225
THRUST_COEFFICIENT = 2.980e-6
YAW_COEFFICIENT = 1.140e-7
ROTOR_INERTIA = 3.357e-5
INERTIA_XY = 4.856e-3
INERTIA_Z = 8.801e-3
DRAG = 0.25

NOMINAL_MASS = 1.0
NOMINAL_LIFT = 200.0
MAX_SPEED = math.sqrt(NOMINAL_LIFT / (4 * THRUST_COEFFICIENT))
HOVER_SPEED = math.sqrt(NOMINAL_MASS * GRAVITY / (4 * THRUST_COEFFICIENT))
HOVER_HEIGHT = 2.0

CONTROL_PERIOD = 0.02
SUBSTEPS = 2

Vector = tuple[float, ...]

# Only long runs release the GIL: getting it back from another thread takes longer than a step.
kernel = compiled(error_model="numpy")
long_kernel = compiled(nogil=True, error_model="numpy")
_inlined = compiled(error_model="numpy", inline="always")


@_inlined
def attitude(state: np.ndarray) -> Vector:
    """Return the state's attitude as a unit quaternion (w, x, y, z)."""
    sr, cr = math.sin(state[3] / 2), math.cos(state[3] / 2)
    sp, cp = math.sin(state[4] / 2), math.cos(state[4] / 2)
    sy, cy = math.sin(state[5] / 2), math.cos(state[5] / 2)
    return (
        cr * cp * cy + sr * sp * sy,
        sr * cp * cy - cr * sp * sy,
        cr * sp * cy + sr * cp * sy,
        cr * cp * sy - sr * sp * cy,
    )


@_inlined
def to_ground(quaternion: Vector, a: float, b: float, c: float) -> Vector:
    """Turn a body-frame vector into the ground frame."""
    w, x, y, z = quaternion
    tx, ty, tz = 2 * (y * c - z * b), 2 * (z * a - x * c), 2 * (x * b - y * a)
    return a + w * tx + y * tz - z * ty, b + w * ty + z * tx - x * tz, c + w * tz + x * ty - y * tx


@_inlined
def to_body(quaternion: Vector, a: float, b: float, c: float) -> Vector:
    """Turn a ground-frame vector into the body frame."""
    w, x, y, z = quaternion
    return to_ground((w, -x, -y, -z), a, b, c)


@_inlined
def _wrap(angle: float) -> float:
    return angle - 2 * math.pi * np.floor(angle / (2 * math.pi) + 0.5)


@_inlined
def _euler_angles(quaternion: Vector) -> Vector:
    # Half-angle sums stay accurate at ±90° pitch, where the usual arcsine formulas lose the
    # attitude: there one of the two is arbitrary, and the other carries all that matters.
    w, x, y, z = quaternion
    difference, total = math.atan2(z - x, w + y), math.atan2(z + x, w - y)
    upward = math.sqrt((w + y) ** 2 + (z - x) ** 2)
    downward = math.sqrt((w - y) ** 2 + (z + x) ** 2)
    pitch = 2 * math.atan2(upward, downward) - math.pi / 2
    return _wrap(total - difference), pitch, _wrap(total + difference)


@_inlined
def _slope(s: Vector, drive: Vector) -> Vector:
    """Differentiate (position, quaternion, ground-frame velocity, body rates)."""
    _, _, _, w, x, y, z, vx, vy, vz, p, q, r = s
    thrust, drag, roll_drive, pitch_drive, yaw_drive, rotor_spin = drive
    coupling = (INERTIA_XY - INERTIA_Z) / INERTIA_XY * r - rotor_spin
    return (
        vx, vy, vz,
        -0.5 * (x * p + y * q + z * r),
        0.5 * (w * p + y * r - z * q),
        0.5 * (w * q + z * p - x * r),
        0.5 * (w * r + x * q - y * p),
        thrust * 2 * (x * z + w * y) - drag * vx,
        thrust * 2 * (y * z - w * x) - drag * vy,
        thrust * (1 - 2 * (x * x + y * y)) - drag * vz - GRAVITY,
        roll_drive + coupling * q,
        pitch_drive - coupling * p,
        yaw_drive,
    )  # fmt: skip


@_inlined
def _along(s: Vector, k: Vector, h: float) -> Vector:
    # Spelled out, because tuples stay in registers and small arrays do not.
    return (
        s[0] + h * k[0], s[1] + h * k[1], s[2] + h * k[2], s[3] + h * k[3], s[4] + h * k[4],
        s[5] + h * k[5], s[6] + h * k[6], s[7] + h * k[7], s[8] + h * k[8], s[9] + h * k[9],
        s[10] + h * k[10], s[11] + h * k[11], s[12] + h * k[12],
    )  # fmt: skip


@kernel
def _runge_kutta(s: Vector, drive: Vector, h: float) -> Vector:
    k1 = _slope(s, drive)
    k2 = _slope(_along(s, k1, h / 2), drive)
    k3 = _slope(_along(s, k2, h / 2), drive)
    k4 = _slope(_along(s, k3, h), drive)
    return _along(s, _along(_along(k1, k4, 1.0), _along(k2, k3, 1.0), 2.0), h / 6)


@_inlined
def _limit(value: float, low: float, high: float) -> float:
    return low if value < low else high if value > high else value


@kernel
def advance(
    state: np.ndarray, speeds: np.ndarray, mass: float, max_lift: float, out: np.ndarray
) -> None:
    """Write to `out` the state one control period later. Motor speeds are in rad/s."""
    w1, w2 = _limit(speeds[0], 0.0, MAX_SPEED), _limit(speeds[1], 0.0, MAX_SPEED)
    w3, w4 = _limit(speeds[2], 0.0, MAX_SPEED), _limit(speeds[3], 0.0, MAX_SPEED)
    lift = THRUST_COEFFICIENT * max_lift / NOMINAL_LIFT
    drive = (
        lift * (w1**2 + w2**2 + w3**2 + w4**2) / mass,
        DRAG / mass,
        ARM / INERTIA_XY * lift * (w4**2 - w2**2),
        ARM / INERTIA_XY * lift * (w3**2 - w1**2),
        YAW_COEFFICIENT / INERTIA_Z * (w2**2 + w4**2 - w1**2 - w3**2),
        ROTOR_INERTIA / INERTIA_XY * (w1 - w2 + w3 - w4),
    )
    before = attitude(state)
    velocity = to_ground(before, state[6], state[7], state[8])
    position, rates = (state[0], state[1], state[2]), (state[9], state[10], state[11])
    s = position + before + velocity + rates
    for _ in range(SUBSTEPS):
        s = _runge_kutta(s, drive, CONTROL_PERIOD / SUBSTEPS)
    unit = 1 / math.sqrt(s[3] ** 2 + s[4] ** 2 + s[5] ** 2 + s[6] ** 2)
    after = (s[3] * unit, s[4] * unit, s[5] * unit, s[6] * unit)
    out[0], out[1], out[2] = s[0], s[1], s[2]
    out[3], out[4], out[5] = _euler_angles(after)
    out[6], out[7], out[8] = to_body(after, s[7], s[8], s[9])
    out[9], out[10], out[11] = s[10], s[11], s[12]


@_inlined
def up_in_body(state: np.ndarray) -> Vector:
    """Return the ground frame's z axis, seen from the body."""
    level = math.cos(state[4])
    return -math.sin(state[4]), math.sin(state[3]) * level, math.cos(state[3]) * level


@_inlined
def climb_rate(state: np.ndarray, up: Vector) -> float:
    """Return the vertical speed in the ground frame, given `up_in_body(state)`."""
    return up[0] * state[6] + up[1] * state[7] + up[2] * state[8]


@kernel
def mix(lift: float, about_x: float, about_y: float, about_z: float, out: np.ndarray) -> None:
    """Write to `out` the motor speeds that give the nominal plant these accelerations (m/s², rad/s²)."""
    share = NOMINAL_MASS * lift / (4 * THRUST_COEFFICIENT)
    tilt_gain = INERTIA_XY / (2 * THRUST_COEFFICIENT * ARM)
    roll, pitch = tilt_gain * about_x, tilt_gain * about_y
    yaw = INERTIA_Z / (4 * YAW_COEFFICIENT) * about_z
    squares = (share - pitch - yaw, share - roll + yaw, share + pitch - yaw, share + roll + yaw)
    for motor in range(4):
        out[motor] = math.sqrt(_limit(squares[motor], 0.0, MAX_SPEED**2))


@kernel
def pid_speeds(state: np.ndarray, out: np.ndarray) -> None:
    """Write to `out` the backup's motor speeds. It knows only the nominal mass and lift."""
    up = up_in_body(state)
    upright = up[2] if abs(up[2]) > 1e-3 else math.copysign(1e-3, up[2])
    demand = GRAVITY - 2.5 * climb_rate(state, up) + 1.5 * (HOVER_HEIGHT - state[2])
    mix(
        demand / upright,
        -(1.75 * state[9] + 6 * _wrap(state[3])),
        -(1.75 * state[10] + 6 * _wrap(state[4])),
        -(1.75 * state[11] + 6 * _wrap(state[5])),
        out,
    )


@kernel
def band_speeds(action: np.ndarray, band: float, out: np.ndarray) -> None:
    """Write to `out` the speeds that command nominal hover thrust × (1 + band × action)."""
    for motor in range(4):
        thrust = 1 + band * _limit(np.float64(action[motor]), -1.0, 1.0)
        out[motor] = HOVER_SPEED * math.sqrt(_limit(thrust, 0.0, math.inf))


@kernel
def is_level_and_still(state: np.ndarray) -> bool:
    """Tell whether the quadcopter hovers, at any height: a weaker plant settles below 2 m."""
    return (
        max(abs(_wrap(state[3])), abs(_wrap(state[4]))) < 0.1
        and max(abs(state[9]), abs(state[10]), abs(state[11])) < 0.2
        and abs(climb_rate(state, up_in_body(state))) < 0.2
    )


@kernel
def normalize_angles(state: np.ndarray) -> None:
    """Rewrite the Euler angles in place as `advance` reports them, keeping the attitude."""
    if max(abs(state[3]), 2 * abs(state[4]), abs(state[5])) > math.pi:
        state[3], state[4], state[5] = _euler_angles(attitude(state))
