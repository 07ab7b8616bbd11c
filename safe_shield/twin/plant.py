"""The twin as an env, for whatever runs on a `System`: an agent, a fit, or a backup's training."""

import contextlib
import dataclasses
import functools
from collections.abc import Sequence
from typing import Any, cast

import gymnasium as gym
import numpy as np

from safe_shield.access import find_layer
from safe_shield.protocols import Recoveries, Simulator
from safe_shield.simulation.recovery import CRASHED
from safe_shield.simulation.simulator import EnvSimulator
from safe_shield.system import System
from safe_shield.twin.commands import Codec
from safe_shield.twin.estimate import Estimate
from safe_shield.twin.model import Actuators, Model, correct
from safe_shield.twin.physics import build


def _corrected_env(system: System, model: Model, rest: np.ndarray) -> gym.Env:
    """Build the simulator with a model's corrections. Observations lack the last step's residual."""
    env = build(system, model.parameters, model.physics)
    plant: Any = find_layer(env, system.backup_layer)
    step, reset, codec = plant.step, plant.reset, Codec(plant.action_space)
    actuators, set_state = Actuators(model), cast(Any, system.set_state)

    def reset_at_rest(**kwargs: Any) -> Any:
        nonlocal actuators
        actuators = Actuators(model)
        actuators.follow(rest[None])
        return reset(**kwargs)

    def corrected_step(action: Any) -> Any:
        (output,) = actuators.follow(codec.encode(action)[None])
        if not len(model.residual):
            return step(codec.decode(output))
        before, result = system.read_state(plant), step(codec.decode(output))
        correct(model.residual, before, output, reached := system.read_state(plant))
        set_state(plant.unwrapped, reached)
        return result

    plant.step, plant.reset = corrected_step, reset_at_rest  # The chain of wrappers stays as it is.
    return env


class _CorrectedSimulator:
    """A system's batched simulator under a model's corrections, as a `Simulator`."""

    def __init__(self, batched: Any, model: Model, rest: np.ndarray, limit: int) -> None:
        self._batched, self._model, self._limit = batched, model, limit
        self._past = np.tile(rest, (model.lead, 1))

    def explore(self, starts: np.ndarray, actions: Sequence[Any]) -> tuple[list[np.ndarray], np.ndarray]:
        lines = [np.concatenate([self._past, self._batched.commands(each)]) for each in actions]
        runs = [
            self._batched.fly(self._model, start, line, len(self._past), False)
            for start, line in zip(np.array(starts, np.float64), lines, strict=True)
        ]
        return [path for _, path in runs], np.array([outcome == CRASHED for outcome, _ in runs], bool)

    def recover(self, states: np.ndarray, record: bool = False) -> Recoveries:
        runs = [
            self._batched.fly(self._model, state, self._past, len(self._past), True, self._limit)
            for state in np.array(states, np.float64, order="C")
        ]
        outcomes, steps = np.array([(each, len(path) - 1) for each, path in runs], int).reshape(-1, 2).T
        return Recoveries(outcomes, steps, [path for _, path in runs] if record else [])


def _corrected_simulator(
    make: Any, model: Model, rest: np.ndarray, system: System, env: gym.Env
) -> Simulator:
    if hasattr(batched := make(system, env), "fly") and hasattr(batched, "commands"):
        return _CorrectedSimulator(batched, model, rest, system.recovery_limit)
    return EnvSimulator(system, env)


def twin_system(system: System, estimate: Estimate) -> System:
    """Return the system whose nominal plant is the twin."""
    model, simulator = estimate.model, system.simulator
    make_env = functools.partial(build, system, model.parameters, model.physics)
    if not model.is_plain:
        make_env = functools.partial(_corrected_env, system, model, estimate.rest)
    if simulator is not None and not model.is_plain:
        simulator = functools.partial(_corrected_simulator, simulator, model, estimate.rest)
        with contextlib.closing(make_env()) as env:
            if isinstance(simulator(system, env), EnvSimulator):
                simulator = None
    return dataclasses.replace(
        system, make_env=make_env, simulator=simulator, variants=(), parameters={}
    )
