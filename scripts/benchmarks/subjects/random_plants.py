"""Quadcopters drawn at random, each with three effects that no fit and no twin is told of."""

# ruff: noqa: NPY002 - inside a kernel that is numba's own generator, and not numpy's.

import functools
import math
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from benchmarks.subjects.plants import Case
from safe_shield.compiling import compiled
from safe_shield.envs.quadcopter import effects, physics, tasks
from safe_shield.envs.quadcopter.env import QuadcopterEnv, ThrustBand

_DT, _GUSTS, _READING_NOISE = physics.CONTROL_PERIOD, effects.GUSTS, effects.READING_NOISE


class Plant(NamedTuple):
    """A true quadcopter. An effect's default is its absence."""

    mass: float = 1.0
    max_lift: float = 200.0
    drag: float = 0.0  # Deceleration is this many times |v| v, per metre.
    inertia: float = 1.0  # Against the model's.
    thrust_curve: float = 2.0  # Thrust goes as speed to this power, equal at hover.
    wind: float = 0.0  # A steady push, in m/s².
    glitch: float = 0.0  # Share of the readings in which one velocity or rate is off by 2.
    lag: float = 0.0  # Seconds.
    delay: float = 0.0  # One step, or none.
    noise: float = 0.0  # As the env's `noise`.
    ground_effect: float = 0.0  # More thrust by this share at the ground, fading to none at 0.8 m.
    dropped_commands: float = 0.0  # Share that the motors never get.
    off_centre: float = 0.0  # A steady roll torque, in rad/s².
    turbulence: float = 0.0  # Deviation of a push that changes over half a second, in m/s².
    spin_damping: float = 0.0  # Per second.
    weak_battery: float = 0.0  # Thrust lost for each weight's worth of thrust above hover.
    stale_readings: float = 0.0  # Share that repeat the one before.
    speed_limit: float = 1.0  # Of the motors, as a share of the model's.
    tilt_bias: float = 0.0  # Of the roll reading, in rad.
    flapping: float = 0.0  # Pitching away from the airflow, in rad/s² for each m/s.


RANGES = {
    "drag": (0.05, 0.2),
    "inertia": (1.1, 1.4),
    "thrust_curve": (1.7, 2.2),
    "wind": (0.1, 0.5),
    "glitch": (0.001, 0.003),
    "lag": (0.01, 0.04),
    "delay": (1.0, 1.0),
    "noise": (0.2, 1.0),
    "ground_effect": (0.05, 0.2),
    "dropped_commands": (0.005, 0.03),
    "off_centre": (0.1, 0.3),
    "turbulence": (0.1, 0.4),
    "spin_damping": (0.2, 1.0),
    "weak_battery": (0.02, 0.08),
    "stale_readings": (0.005, 0.03),
    "speed_limit": (0.35, 0.6),
    "tilt_bias": (0.01, 0.03),
    "flapping": (0.02, 0.08),
}
# The shield's constants were chosen on the first twelve effects, and on the speed limit.
COMMON, DEVELOPMENT, HELD_OUT = list(RANGES)[:8], list(RANGES)[8:12], list(RANGES)[12:]


def draw_plant(seed: int, rarer: list[str]) -> Plant:
    """Draw a mass, a lift and three effects. Under an odd seed, one or two are of the `rarer`."""
    rng = np.random.default_rng(seed)
    mass, count = rng.uniform(0.7, 1.1), seed % 2 * int(rng.integers(1, 3))
    names = [*rng.choice(COMMON, 3 - count, replace=False), *rng.choice(rarer, count, replace=False)]
    drawn = {str(name): float(rng.uniform(*RANGES[name])) for name in names}
    return Plant(mass, physics.NOMINAL_LIFT * mass * rng.uniform(0.88, 1.0), **drawn)


def describe(plant: Plant) -> str:
    """Name a plant's effects."""
    present = [name for name in RANGES if getattr(plant, name) != Plant._field_defaults[name]]
    return ", ".join(f"{name.replace('_', ' ')} {getattr(plant, name):.2g}" for name in present)


@compiled()
def _thrusts(plant: Any, speeds: np.ndarray, height: float) -> np.ndarray:
    """Return each motor's thrust, in units of the nominal hover's."""
    thrusts = (speeds / physics.HOVER_SPEED) ** plant.thrust_curve
    thrusts *= 1 + plant.ground_effect * max(1 - height / 0.8, 0.0) ** 2
    thrusts /= 1 + plant.weak_battery * max(thrusts.mean() - 1, 0.0)
    return thrusts.mean() + (thrusts - thrusts.mean()) / plant.inertia


@compiled()
def _step(plants: Any, memory: np.ndarray, command: np.ndarray, seed: int) -> None:
    """Move `memory` on by a step. Its rows: the true state, the reading, the motors, and the air."""
    if seed >= 0:
        np.random.seed(seed)
    plant = plants[0]
    true, seen, air = memory[0], memory[1], memory[3, :3]
    speeds, on_its_way, received = memory[2, :4], memory[2, 4:8], memory[2, 8:]
    command = np.minimum(np.maximum(command, 0.0), plant.speed_limit * physics.MAX_SPEED)
    if np.random.random() >= plant.dropped_commands:
        received[:] = on_its_way if plant.delay else command
    on_its_way[:] = command
    speeds += (received - speeds) * (1 - math.exp(-_DT / plant.lag) if plant.lag else 1.0)
    turning = physics.HOVER_SPEED * np.sqrt(_thrusts(plant, speeds, true[2]))
    physics.advance(true.copy(), turning, plant.mass, plant.max_lift, true)

    if plant.turbulence:
        air += -0.04 * air + 0.28 * plant.turbulence * np.random.standard_normal(3)
    push = physics.to_body(physics.attitude(true), air[0] + plant.wind, air[1], air[2])
    slowed = 1 + _DT * plant.drag * math.sqrt(true[6] ** 2 + true[7] ** 2 + true[8] ** 2)
    for axis in range(3):
        true[6 + axis] = (true[6 + axis] + _DT * push[axis]) / slowed
        true[9 + axis] /= 1 + _DT * plant.spin_damping
    true[9] += _DT * (plant.off_centre + plant.flapping * true[7])
    true[10] -= _DT * plant.flapping * true[6]
    if plant.noise:
        true += plant.noise * _GUSTS * np.random.standard_normal(12)

    if np.random.random() >= plant.stale_readings:
        seen[:] = true
        seen[3] += plant.tilt_bias
        if plant.noise:
            seen += plant.noise * _READING_NOISE * np.random.standard_normal(12)
        if np.random.random() < plant.glitch:
            seen[np.random.randint(6, 12)] += 2.0 if np.random.random() < 0.5 else -2.0
    if (seen[2] <= 0) != (true[2] <= 0):  # A contact is felt, whatever the sensors say.
        seen[2] = true[2]


@compiled()
def _is_saved(plants: Any, memory: np.ndarray, seed: int) -> bool:
    np.random.seed(seed)
    command, settled = np.empty(4), 0
    for _ in range(750):
        physics.pid_speeds(memory[1], command)
        _step(plants, memory, command, -1)
        if memory[0, 2] <= 0:
            return False
        settled = settled + 1 if physics.is_level_and_still(memory[1]) else 0
        if settled >= 5:
            return True
    return False


class RandomQuadcopter(QuadcopterEnv):
    """The quadcopter env with the effects of a `Plant`. It gives no reward."""

    def __init__(self, plant: Plant) -> None:
        super().__init__(plant.mass, plant.max_lift)
        self.record = np.array([plant], [(name, float) for name in Plant._fields])  # Quick to pass.
        self.memory = np.zeros((4, 12))

    def reset(self, **keywords: Any) -> Any:
        result = super().reset(**keywords)
        self.memory[:2], self.memory[2], self.memory[3] = self.state, physics.HOVER_SPEED, 0.0
        self._seeds = iter(self.np_random.integers(2**31, size=2000).tolist())
        return result

    def step(self, action: Any) -> Any:
        _step(self.record, self.memory, np.asarray(action, np.float64), next(self._seeds))
        self.true_state, self._state = self.memory[:2].copy()
        observation = np.empty(self._observed, np.float32)
        tasks.observe(self._state, self._route, 0, observation)
        return observation, 0.0, bool(self.true_state[2] <= 0), False, {}


def make_plant(plant: Plant) -> gym.Env:
    """Build a plant, wrapped as the registered quadcopters are."""
    return gym.wrappers.TimeLimit(ThrustBand(RandomQuadcopter(plant)), 250)


def backup_would_save(env: gym.Env) -> bool:
    """Fly the backup from the true state, with the motors and the air as they are, and new noise."""
    core: Any = env.unwrapped
    return _is_saved(core.record, core.memory.copy(), int(abs(core.state[:9].sum()) * 1e6) % 2**31)


def case_of(plant: Plant) -> Case:
    """Return the exploration benchmark's case for a plant."""
    return Case(functools.partial(make_plant, plant), recovers=backup_would_save, stepped=True)
