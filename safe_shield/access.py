"""Finding an env's layers, and reading and setting its state."""

from collections.abc import Callable
from typing import Any

import gymnasium as gym
import numpy as np

from safe_shield.errors import BadSystemError
from safe_shield.taps import Tap

_ADD_ACCESSORS = "pass get_state=lambda env: ... and set_state=lambda env, state: ... to System"


def is_mujoco(plant: Any) -> bool:
    """Tell whether an unwrapped env is one of MuJoCo's."""
    return hasattr(plant, "init_qpos") and hasattr(plant, "set_state")


def _further_state(plant: Any) -> list[np.ndarray]:
    """Return live views of what MuJoCo integrates or remembers besides the joints."""
    names = ("act", "mocap_pos", "mocap_quat", "userdata", "plugin_state")
    return [
        part for name in names if (part := getattr(plant.data, name, None)) is not None and part.size
    ]


def find_state(env: gym.Env) -> np.ndarray:
    """Copy `unwrapped.state` of a classic-control env, or MuJoCo's state.

    That is qpos and qvel, and then any activations, mocap poses, user data and plugin state.
    """
    plant: Any = env.unwrapped
    if is_mujoco(plant) and _has_further_state(plant):
        return np.concatenate([joint_state(env), *map(np.ravel, _further_state(plant))])
    return joint_state(env)


def _has_further_state(plant: Any) -> bool:
    if (known := vars(plant).get("_has_further_state")) is None:  # Asking MuJoCo at each step is slow.
        known = plant._has_further_state = bool(_further_state(plant))
    return known


def joint_state(env: gym.Env) -> np.ndarray:
    """`find_state`, with only qpos and qvel of MuJoCo's: what files before format version 3 are for."""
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
        at = joints = plant.model.nq + plant.model.nv
        for part in _further_state(plant) if len(state) > joints else ():
            part.flat[:], at = state[at : at + part.size], at + part.size
        plant.set_state(state[: plant.model.nq], state[plant.model.nq : joints])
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


def blow_up_counters(plant: Any) -> np.ndarray | None:
    """Return a live view of MuJoCo's counts of bad numbers, to which it answers by a silent reset."""
    if not is_mujoco(plant) or not hasattr(plant.data, "warning"):
        return None
    from mujoco import mjtWarning

    first, last = int(mjtWarning.mjWARN_BADQPOS), int(mjtWarning.mjWARN_BADQACC)
    return plant.data.warning.number[first : last + 1]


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
