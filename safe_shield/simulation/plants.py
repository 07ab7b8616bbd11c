"""The plants that a fit simulates, and spreading work on them over joblib's workers."""

import contextlib
import copy
import functools
import os
import threading
import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

import gymnasium as gym
import joblib
import numpy as np

from safe_shield.access import find_layer
from safe_shield.errors import BadSystemError, warn
from safe_shield.protocols import Recoveries, Simulator
from safe_shield.simulation.bare import controls, has_stock_step
from safe_shield.simulation.explorer import is_continuous
from safe_shield.simulation.noise import GlobalNoise, seed_global
from safe_shield.simulation.recovery import RECOVERED
from safe_shield.simulation.simulator import Place, simulator_of
from safe_shield.system import System
from safe_shield.view import PlantView, limits_of, within

Result = TypeVar("Result")
ACTUATOR_GAINS = (0.9, 1.1)
# A worker's threads share the global generators, which a task seeds for its env. So they take turns.
_TURN = threading.Lock()


@dataclass(frozen=True)
class Session:
    """A seeded env of a worker's own, with its simulator and its random numbers."""

    system: System
    env: gym.Env
    simulator: Simulator
    rng: np.random.Generator

    def reset_states(self, count: int) -> np.ndarray:
        """Return (count, state size) states in which the env starts."""
        plant, states = find_layer(self.env, self.system.backup_layer), []
        for _ in range(count):
            self.env.reset()
            states.append(self.system.read_state(plant))
        return np.array(states)

    def reseed(self, seed: int) -> Any:
        """Make the simulator's noise start over, and return the first observation."""
        seed_global(seed)
        return self.env.reset(seed=seed)[0]

    def starts(self, count: int) -> np.ndarray:
        """Return `count` new starts of the env, as the simulator takes them: states, or else places."""
        if self.system.set_state is not None:
            return self.reset_states(count)
        return np.array([Place(seed) for seed in self.rng.integers(2**31, size=count).tolist()], object)


@contextlib.contextmanager
def open_session(
    system: System, make_env: Callable[[], gym.Env], seed: int | Sequence[int]
) -> Iterator[Session]:
    """Build an env, seed it and numpy's global generator, and afterwards close and restore them."""
    rng = np.random.default_rng(seed)
    with contextlib.suppress(BadSystemError):  # Then there is only the one.
        system = system.with_own_controller()
    env_seed = int(rng.integers(2**31))
    # Threads share the global generator, so guarding it there would disturb it.
    in_thread = threading.current_thread() is not threading.main_thread()
    guard = contextlib.nullcontext() if in_thread and system.simulator else GlobalNoise(env_seed)
    with guard, contextlib.closing(make_env()) as env:
        PlantView(system, find_layer(env, system.backup_layer))  # It may need to see the reset.
        env.reset(seed=env_seed)
        yield Session(system, env, simulator_of(system, env), rng)


def with_actuator_gain(system: System, gain: float) -> gym.Env:
    """Build the nominal env with its Box of actuators scaled, for agent and backup alike."""
    env = system.make_env()
    plant: Any = find_layer(env, system.backup_layer)
    # Bare steps must feel it too.
    name, clip = ("do_simulation", controls) if has_stock_step(plant) else ("step", within)
    method, limits = getattr(plant, name), limits_of(plant.action_space)
    # Replacing the method leaves the chain of wrappers, and so the backup's layer, as it was.
    setattr(plant, name, lambda x, *rest: method(clip(limits, gain * clip(limits, x)), *rest))
    return env


def actuator_variants(system: System) -> list[Callable[[], gym.Env]]:
    """Return the system's variants, or else a weaker and a stronger Box of actuators."""
    if system.variants or system.simulator is not None:
        return list(system.variants)
    with open_session(system, system.make_env, 0) as session:
        space = find_layer(session.env, system.backup_layer).action_space
    if not is_continuous(space):
        return []
    return [functools.partial(with_actuator_gain, system, gain) for gain in ACTUATOR_GAINS]


def variants_of(system: System) -> list[Callable[[], gym.Env]]:
    """Return `actuator_variants`, less any of our making on which the backup fails from the start."""
    candidates = actuator_variants(system)
    if system.variants or not candidates:
        return candidates
    # Scaling a set-point, say, is no small change.
    nominal, kept = _share_saved_at_start(system, system.make_env), []
    for gain, plant in zip(ACTUATOR_GAINS, candidates, strict=True):
        if (saved := _share_saved_at_start(system, plant)) >= nominal - 0.25:
            kept.append(plant)
        else:
            warn(
                f"the variant with actuators at {gain:.0%} was dropped: the backup saves {saved:.0%} of "
                "its starts. Such a plant is not covered; improve the backup, or give variants"
            )
    return kept


def _share_saved_at_start(system: System, make_env: Callable[[], gym.Env]) -> float:
    with open_session(system, make_env, 0) as session:
        return float(np.mean(session.simulator.recover(session.starts(8)).outcomes == RECOVERED))


class Plants:
    """The nominal plant and its variants, as a pool that runs tasks.

    Each task gets a new env and a seed that depends only on its place in the order of calls, so
    results do not depend on the number of workers.

    Args:
        makers: Functions that build envs, the nominal one first.
        n_jobs: As in joblib. Inside `joblib.parallel_config(backend="dask")` tasks go to Dask.
    """

    def __init__(
        self,
        system: System,
        makers: Sequence[Callable[[], gym.Env]],
        seed: int | tuple[int, ...],
        n_jobs: int | None,
    ) -> None:
        self.system, self.makers, self.n_jobs = system, makers, n_jobs
        self._seed, self._calls = np.ravel(seed).tolist(), 0
        # An id that was registered in this process is unknown in a new one, so specs travel too.
        self._specs = []
        for make_env in makers:
            with GlobalNoise(0), contextlib.closing(make_env()) as env:
                spec = env.unwrapped.spec
            if spec is not None and spec.id in gym.registry:
                self._specs.append(gym.registry[spec.id])
        if joblib.effective_n_jobs(n_jobs) != 1:
            self._try_workers()

    def _try_workers(self) -> None:
        try:
            list(self._dispatch(Session.starts, [(0, 1)] * 2, self.n_jobs, call=0))
        except Exception as error:  # It ran here, so whatever stops it there is about the move.
            warn(
                f"the system cannot be sent to worker processes ({error!r}), so the fit uses one "
                "core; make its functions picklable, or pass n_jobs=1"
            )
            self.n_jobs = 1

    def _dispatch(
        self, task: Callable[..., Result], jobs: Sequence[tuple[Any, ...]], n_jobs: int | None, call: int
    ) -> Iterator[Result]:
        # Threads suit a batched simulator. Envs hold the GIL, and may share a controller's memory.
        prefer = "threads" if self.system.simulator is not None else "processes"
        streams = joblib.parallel.get_active_backend(prefer)[0].supports_return_generator
        results = joblib.Parallel(n_jobs, prefer=prefer, return_as="generator" if streams else "list")(
            joblib.delayed(_run_task)(
                self.system, self._specs, self.makers[plant], (*self._seed, call, index), task, rest
            )
            for index, (plant, *rest) in enumerate(jobs)
        )
        return iter(results)

    def run(
        self, task: Callable[..., Result], jobs: Sequence[tuple[Any, ...]], *, serial: bool = False
    ) -> Iterator[Result]:
        """Yield task(session, *arguments) for each (plant index, *arguments) job, in order."""
        self._calls += 1
        return self._dispatch(task, jobs, 1 if serial else self.n_jobs, self._calls)

    def run_with_agent(
        self, task: Callable[..., Result], jobs: Sequence[tuple[Any, ...]]
    ) -> list[Result]:
        """`run` jobs that hold an agent: in this process if it cannot travel, and never in threads."""
        again = self.set_aside(1)
        if self.system.simulator is None and joblib.effective_n_jobs(self.n_jobs) != 1:
            # Any fault but that of the move comes again.
            with contextlib.suppress(Exception), warnings.catch_warnings():
                # A model brings torch with it. joblib takes that for a leak, and replaces the worker.
                warnings.filterwarnings("ignore", "A worker stopped while some jobs")
                return list(copy.copy(again).run(task, jobs))
        return list(again.run(task, jobs, serial=True))

    def set_aside(self, calls: int) -> "Plants":
        """Return a pool for the next `calls` runs. Whether it makes them changes no later seed here."""
        other = copy.copy(self)
        self._calls += calls
        return other

    def recover(self, states: np.ndarray, plants: np.ndarray, record: bool = False) -> Recoveries:
        """Run the backup from each of n states or places, on the (n,) plants given."""
        size = max(25, len(states) // 32)
        groups = [
            rows[start : start + size]
            for rows in (np.flatnonzero(plants == plant) for plant in range(len(self.makers)))
            for start in range(0, len(rows), size)
        ]
        outcomes, steps = np.empty((2, len(states)), np.int64)
        trajectories = [states[:0]] * (len(states) if record else 0)
        jobs = [(plants[rows[0]], states[rows], record) for rows in groups]
        for rows, part in zip(groups, self.run(_recover, jobs), strict=True):
            outcomes[rows], steps[rows] = part.outcomes, part.steps
            for row, trajectory in zip(rows, part.trajectories, strict=False):
                trajectories[row] = trajectory
        return Recoveries(outcomes, steps, trajectories)


def _recover(session: Session, states: np.ndarray, record: bool) -> Recoveries:
    return session.simulator.recover(states, record)


def _run_task(
    system: System,
    specs: list[Any],
    make_env: Callable[[], gym.Env],
    seed: Sequence[int],
    task: Callable[..., Result],
    arguments: list[Any],
) -> Result:
    for spec in specs:  # An env's package may register it, and warns if the id is taken by then.
        if isinstance(spec.entry_point, str):
            gym.envs.registration.load_env_creator(spec.entry_point)
    # A reused worker may hold an older spec under the same id.
    gym.registry.update({spec.id: spec for spec in specs})
    turn = contextlib.nullcontext() if system.simulator else _TURN
    with turn, open_session(system, make_env, seed) as session:
        return task(session, *arguments)


def _after_fork() -> None:
    if _TURN.locked():  # By a thread that the child has not inherited.
        _TURN.release()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)
