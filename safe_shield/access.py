"""Finding an env's layers, and reading and setting its state."""

from collections.abc import Callable
from typing import Any

import gymnasium as gym
import numpy as np

from safe_shield.engine import is_mujoco, restore, usual_state
from safe_shield.errors import BadSystemError
from safe_shield.taps import Tap

_ADD_ACCESSORS = "pass get_state=lambda env: ... and set_state=lambda env, state: ... to System"


def find_state(env: gym.Env) -> np.ndarray:
    """Copy `unwrapped.state` of a classic-control env, or MuJoCo's state."""
    plant: Any = env.unwrapped
    return usual_state(plant) if is_mujoco(plant) else joint_state(env)


def joint_state(env: gym.Env) -> np.ndarray:
    """`find_state`, with only qpos and qvel of MuJoCo's."""
    plant: Any = env.unwrapped
    if is_mujoco(plant):
        return np.concatenate([plant.data.qpos, plant.data.qvel])
    state = getattr(plant, "state", None)
    if state is None or callable(state):
        raise BadSystemError(f"cannot find the state of {type(plant).__name__}: {_ADD_ACCESSORS}")
    return np.array(state, dtype=np.float64)


def restore_state(env: gym.Env, state: np.ndarray) -> None:
    """Put a classic-control or MuJoCo env into a state that `find_state` returned."""
    plant: Any = env.unwrapped
    state = np.array(state, dtype=np.float64)
    if is_mujoco(plant):
        restore(plant, state)
    elif hasattr(plant, "state"):
        plant.state = state
        if hasattr(plant, "steps_beyond_terminated"):  # CartPole remembers that it fell.
            plant.steps_beyond_terminated = None
    else:
        raise BadSystemError(f"cannot set the state of {type(plant).__name__}: {_ADD_ACCESSORS}")


def keep_observations(env: gym.Env) -> None:
    """Make the unwrapped env remember its latest observation, for `observed_state`."""
    plant: Any = env.unwrapped
    if "_observation_tap" not in vars(plant):
        plant._observation_tap = Tap(plant)


def observed_state(env: gym.Env) -> np.ndarray:
    """Return the unwrapped env's latest observation, flattened: the state of an env that shows none."""
    plant: Any = env.unwrapped
    tap = vars(plant).get("_observation_tap")
    if tap is None or tap.observation is None:
        raise BadSystemError(
            "this system's state is its observation, and none has been seen; reset the env under "
            "the shield first, or flatten the unwrapped env's observation yourself"
        )
    if isinstance(plant.observation_space, gym.spaces.Box):
        return np.ravel(tap.observation)
    return np.asarray(gym.spaces.flatten(plant.observation_space, tap.observation))


def find_layer(env: gym.Env, layer: type | Callable[[gym.Env], gym.Env] | None) -> gym.Env:
    """Return the layer of `env` that a wrapper class or a function names; None is `unwrapped`."""
    if layer is None:
        return env.unwrapped
    if not isinstance(layer, type):
        return layer(env)
    # By name too, since running a notebook's cell again makes another class of the same name.
    name = (layer.__module__, layer.__qualname__)
    for candidate in layers_of(env):
        names = [(kind.__module__, kind.__qualname__) for kind in type(candidate).__mro__]
        if isinstance(candidate, layer) or name in names:
            return candidate
    raise BadSystemError(f"backup_layer is {layer.__name__}, but {env} has no such layer")


def layers_of(env: gym.Env) -> list[gym.Env]:
    """List `env` and every layer inside it, outermost first."""
    layers = [env]
    while isinstance(layers[-1], gym.Wrapper):
        layers.append(layers[-1].env)
    return layers


def episode_limit(env: gym.Env) -> int | None:
    """Return the steps after which a time limit ends an episode of `env`, if it has one."""
    limits = [
        each._max_episode_steps for each in layers_of(env) if isinstance(each, gym.wrappers.TimeLimit)
    ]
    if limits:
        return min(limits)
    return env.spec.max_episode_steps if env.spec else None
