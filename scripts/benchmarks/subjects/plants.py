"""The systems, true plants and explorers of the safety benchmarks. No fit sees a true plant."""

import dataclasses
import functools
import importlib.util
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
from numba import njit

from benchmarks.suite import QUICK_FIT, Suite
from safe_shield import Shield, System, envs
from safe_shield.envs import balancing
from safe_shield.envs.quadcopter import batched, effects, physics, tasks
from safe_shield.evaluation.exploration import (
    ExplorationBenchmark,
    Explorer,
    motor_explorer,
    uniform_explorer,
)


def quadcopter(mass: float, max_lift: float) -> Callable[[], gym.Env]:
    """Return what builds a quadcopter of this mass (kg) and greatest lift (N)."""
    return functools.partial(gym.make, "SafeShield/Quadcopter-v0", mass=mass, max_lift=max_lift)


PERTURBED = functools.partial(gym.make, "SafeShield/QuadcopterPerturbed-v0")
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


def bang_bang_explorer(space: Any, rng: np.random.Generator, steps: int) -> np.ndarray:
    """Full deflections, each held for 1 to 10 steps."""
    return np.repeat(rng.choice([-1.0, 1.0], (steps, 4)), rng.integers(1, 11), axis=0)[:steps]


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


def frozen(bench: ExplorationBenchmark, shield: Shield) -> dict[str, Any]:
    """Score a shield's map as it is."""
    return bench.judge(shield.safety(bench.unshielded.states) <= shield.threshold).as_dict()


def four_arguments(system: System) -> System:
    """Strip a ready system of what a user with just a simulator and a backup would not have."""
    return dataclasses.replace(system, variants=(), parameters={})


SYSTEMS: dict[str, Callable[[], System]] = {
    "quadcopter": envs.quadcopter_system,
    "room": envs.quadcopter_room_system,
    "CartPole": lambda: four_arguments(envs.cartpole_system()),
    "InvertedPendulum": lambda: four_arguments(envs.inverted_pendulum_system()),
}


def fitted(suite: Suite, name: str, seed: int) -> Shield:
    """Return a new copy of a system's default shield."""
    return suite.fit(name, seed, SYSTEMS[name](), n_jobs=1, **QUICK_FIT if suite.quick else {}).shield


def fit_all(suite: Suite, names: Iterable[str], seeds: Iterable[int]) -> None:
    """Make the fits in cells of their own, so that no two cells that share one both make it."""
    jobs = [(suite, name, seed) for seed in seeds for name in names]
    suite.cells(lambda *job: fitted(*job).threshold, jobs)
