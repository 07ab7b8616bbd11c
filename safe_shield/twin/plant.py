"""The twin as an env, for whatever runs on a `System`: an agent, a fit, or a backup's training."""

import dataclasses
import functools
from typing import Any

import gymnasium as gym
import numpy as np

from safe_shield.access import find_layer
from safe_shield.system import System
from safe_shield.twin.commands import Codec
from safe_shield.twin.estimate import Estimate
from safe_shield.twin.model import Model, actuate, correct
from safe_shield.twin.physics import build


def _corrected_env(system: System, model: Model, rest: np.ndarray) -> gym.Env:
    """Build the simulator with a model's corrections. Observations lack the last step's residual."""
    env = build(system, model.parameters, model.physics)
    plant: Any = find_layer(env, system.backup_layer)
    step, reset, codec = plant.step, plant.reset, Codec(plant.action_space)
    line, (held, output) = np.empty((int(model.delay) + 2, len(rest))), np.empty((2, len(rest)))
    set_state: Any = system.set_state

    def reset_at_rest(**kwargs: Any) -> Any:
        line[:] = rest
        actuate(line, 0, model.actuators, held, output)
        return reset(**kwargs)

    def corrected_step(action: Any) -> Any:
        line[:-1], line[-1] = line[1:], codec.encode(action)
        actuate(line, len(line) - 1, model.actuators, held, output)
        if not len(model.residual):
            return step(codec.decode(output))
        before, result = system.read_state(plant), step(codec.decode(output))
        correct(model.residual, before, output, reached := system.read_state(plant))
        set_state(plant.unwrapped, reached)
        return result

    plant.step, plant.reset = corrected_step, reset_at_rest  # The chain of wrappers stays as it is.
    return env


def twin_system(system: System, estimate: Estimate) -> System:
    """Return the system whose nominal plant is the twin."""
    model = estimate.model
    shaped = model.lead or (model.gain != 1).any() or len(model.residual) or len(model.response)
    return dataclasses.replace(
        system,
        make_env=functools.partial(_corrected_env, system, model, estimate.rest)
        if shaped
        else functools.partial(build, system, model.parameters, model.physics),
        simulator=None if shaped else system.simulator,
        variants=(),
        parameters={},
    )
