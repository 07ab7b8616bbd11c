"""The true plants and the explorers of the safety benchmarks. No fit and no twin sees these."""

import dataclasses
import functools
import importlib.util
from collections.abc import Callable
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
from common import PERTURBED, quadcopter
from numba import njit

from safe_shield import System
from safe_shield.envs import balancing
from safe_shield.envs.quadcopter import batched, effects, physics, tasks
from safe_shield.evaluation.exploration import (
    ExplorationBenchmark,
    Explorer,
    motor_explorer,
    uniform_explorer,
)

EPISODE_SEEDS = 1000  # Added to a fit's seed, for the episodes that score it.
FAR = quadcopter(0.6, 100.0)
ROOM = functools.partial(gym.make, "SafeShield/QuadcopterRoomPerturbed-v0")
_GUSTS, _READING_NOISE = effects.GUSTS, effects.READING_NOISE


class RandomStart(gym.Wrapper):
    """Starts the quadcopter 1.5 to 5 m up, tilted by up to 0.3 rad, and moving."""

    def reset(self, *, seed: int | None = None, options: Any = None) -> Any:
        spread = [0, 0, 1.75, 0.3, 0.3, np.pi, 2, 2, 1, 0.5, 0.5, 0.5]
        state = np.random.default_rng(seed).uniform(-1, 1, 12) * spread + 3.25 * np.eye(12)[2]
        return self.env.reset(seed=seed, options={"state": state})


def elsewhere() -> gym.Env:
    return RandomStart(PERTURBED())


def disturbed(weak_motor: float = 1.0, wind: float = 0.0) -> gym.Env:
    """The perturbed plant, with one motor's speed scaled, and a steady push (m/s²) along the body."""
    env = PERTURBED()
    plant: Any = env.unwrapped
    step, gains = plant.step, np.array([1.0, weak_motor, 1.0, 1.0])

    def disturbed_step(speeds: np.ndarray) -> Any:
        state = plant.state.copy()
        state[6:9] += physics.CONTROL_PERIOD * wind * np.array([1.0, 0.0, -0.5])
        plant.state = state
        return step(gains * speeds)

    plant.step = disturbed_step
    return env


def sinking_explorer(space: Any, rng: np.random.Generator, steps: int) -> np.ndarray:
    """Nearly steady thrust, a little under the perturbed plant's weight: a calm drift to the ground."""
    return rng.uniform(0, 0.3) + rng.uniform(0, 0.04) * rng.standard_normal((steps, 4))


def bang_bang_explorer(space: Any, rng: np.random.Generator, steps: int) -> np.ndarray:
    """Full deflections, each held for 1 to 10 steps."""
    return np.repeat(rng.choice([-1.0, 1.0], (steps, 4)), rng.integers(1, 11), axis=0)[:steps]


def sine_explorer(space: Any, rng: np.random.Generator, steps: int) -> np.ndarray:
    """A slow sine wave on each motor."""
    phase = np.arange(steps)[:, None] * rng.uniform(0.02, 0.4, 4) + rng.uniform(0, 2 * np.pi, 4)
    return rng.uniform(0.05, 1) * np.sin(phase)


def gentle_explorer(space: Any, rng: np.random.Generator, steps: int) -> np.ndarray:
    """The usual explorer at 0.3 of its strength, which drifts into things."""
    return 0.3 * motor_explorer(space, rng, steps)


@njit
def _rescue(true: Any, seen: Any, speeds: Any, queue: Any, plant: Any, seed: int) -> bool:
    mass, max_lift, kept, noise, room = plant
    np.random.seed(seed)  # noqa: NPY002 - numba's own generator, and not numpy's.
    line, settled, reached = np.empty((750 + len(queue), 4)), 0, np.empty(12)
    line[: len(queue)] = queue
    for step in range(750):
        batched.backup_speeds(seen, room, line[step + len(queue)])
        speeds = kept * speeds + (1 - kept) * line[step]
        physics.advance(true, speeds, mass, max_lift, reached)
        true = reached + noise * _GUSTS * np.random.standard_normal(12)  # noqa: NPY002
        seen = true + noise * _READING_NOISE * np.random.standard_normal(12)  # noqa: NPY002
        if tasks.has_hit(true, room):
            return False
        settled = settled + 1 if batched.is_recovered(seen, room) else 0
        if settled >= 5:
            return True
    return False


def backup_would_save(env: gym.Env) -> bool:
    """Fly the backup from a quadcopter's true state, with its motors as they are, and new noise."""
    core: Any = env.unwrapped
    plant = (core.mass, core.max_lift, core.motors.kept, core.noise, core.room)
    queue, seed = np.reshape(core.motors.queue, (-1, 4)), int(abs(core.state[:9].sum()) * 1e6) % 2**31
    return _rescue(core.true_state, core.state, core.motors.speeds, queue, plant, seed)


class Case(NamedTuple):
    """A true plant, an explorer, and the plant that takes its place halfway, if one does."""

    make_env: Callable[[], gym.Env]
    explorer: Explorer = motor_explorer
    recovers: Callable[[gym.Env], bool] | None = None
    later: Callable[[], gym.Env] | None = None
    stepped: bool = False  # Whether the batched simulator does not know this plant.


def _with(**effects: Any) -> Case:
    return Case(functools.partial(PERTURBED, **effects), recovers=backup_would_save)


OPEN_AIR = {
    "perturbed": Case(PERTURBED),
    "0.6 kg, 100 N": Case(FAR),
    "noise": _with(noise=1.0),
    "lag and noise": _with(lag=0.03, noise=1.0),
    "delay": _with(delay=2),
    "held full deflections": Case(PERTURBED, bang_bang_explorer),
    "random starts": Case(elsewhere),
    "changed halfway": Case(PERTURBED, later=FAR),
}
INDOORS = {"explorer": Case(ROOM), "gentle explorer": Case(ROOM, gentle_explorer)}
ELSEWHERE = {
    "one motor 3% slow": Case(functools.partial(disturbed, weak_motor=0.97), stepped=True),
    "wind": Case(functools.partial(disturbed, wind=1.0), stepped=True),
    "sine waves": Case(PERTURBED, sine_explorer),
    "calm sinking": Case(PERTURBED, sinking_explorer),
}
WEAKER = {
    "CartPole": Case(functools.partial(balancing.make_cartpole, 0.85), uniform_explorer),
    "InvertedPendulum": Case(
        functools.partial(balancing.make_inverted_pendulum, 0.85), uniform_explorer
    ),
}


def balancers() -> list[str]:
    """Name the cart-poles whose simulators are installed."""
    return ["CartPole", *["InvertedPendulum"] * (importlib.util.find_spec("mujoco") is not None)]


def benchmark(system: System, case: Case, seed: int, episodes: int) -> ExplorationBenchmark:
    """Return the episodes that score the fit with this seed."""
    system = dataclasses.replace(system, simulator=None) if case.stepped else system
    return ExplorationBenchmark(
        system,
        case.make_env,
        case.explorer,
        episodes=episodes,
        seed=EPISODE_SEEDS + seed,
        recovers=case.recovers,
    )
