"""Telling whether a shield file was fitted for the system that it is loaded with."""

import contextlib
import dataclasses
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from safe_shield.access import find_layer, find_state, is_mujoco, joint_state, restore_state
from safe_shield.errors import BadSystemError, ShieldFileError, ShieldWarning, warn
from safe_shield.simulation.noise import GlobalNoise
from safe_shield.simulation.side_effects import warn_of_side_effects
from safe_shield.system import PlantView, System


class Identity(NamedTuple):
    """The system's name, its controller's actions in the shield's probe states, and its env's id.

    The id is empty unless `gymnasium.make` builds that very env from it.
    """

    name: str
    actions: np.ndarray
    env_id: str = ""

    @classmethod
    def of(cls, system: System, probes: np.ndarray) -> "Identity":
        with GlobalNoise(0), contextlib.closing(system.make_env()) as env:
            spec, name = env.spec, system.name or type(env.unwrapped).__name__
        known = spec and gym.registry.get(spec.id)
        plain = spec and known and repr(spec.kwargs) == repr(known.kwargs)
        return cls(name, first_actions(system, probes), spec.id if spec and plain else "")


def name_and_size(system: System) -> tuple[str, int]:
    """Return the system's name and the size of its state."""
    with GlobalNoise(0), contextlib.closing(system.make_env()) as env:
        warn_of_side_effects(env)
        view = PlantView(system, find_layer(env, system.backup_layer))
        env.reset(seed=0)
        return system.name or type(env.unwrapped).__name__, len(view.state())


def with_saved_reader(system: System, size: int) -> System:
    """Return the system as it read the state when a file for states of this size was fitted."""
    if system.get_state is find_state and system.set_state in (restore_state, None):
        with (
            contextlib.suppress(Exception),
            GlobalNoise(0),
            contextlib.closing(system.make_env()) as env,
        ):
            if is_mujoco(env.unwrapped) and len(find_state(env)) != size == len(joint_state(env)):
                return dataclasses.replace(system, get_state=joint_state)
    return system


def first_actions(system: System, states: np.ndarray) -> np.ndarray:
    """Return the controller's answers in these states, flat, or none if they cannot be had."""
    actions = []
    with contextlib.suppress(Exception):  # It may be in the middle of a recovery elsewhere.
        system = system.with_own_controller()
    # Only a comparison rests on this: a controller that raises is reported by `check_identity`
    # and raises again at its first hand-over, and must not stop a shield from being made.
    with contextlib.suppress(Exception):
        for state in states:
            getattr(system.controller, "reset", lambda: None)()
            actions.append(np.array(system.controller(state.copy()), dtype=np.float64).ravel())
        return np.concatenate(actions)
    return np.empty(0)


def check_identity(
    path: Any,
    system: System,
    name: str,
    probes: np.ndarray,
    features: np.ndarray,
    actions: np.ndarray,
) -> str:
    """Refuse a system with another name, state or features, and warn of another controller.

    Returns why the simulator is missing, or "" if it is not.
    """
    missing, (found, size) = "", (system.name or name, probes.shape[1])
    try:
        found, size = name_and_size(system)
    except BadSystemError as error:
        raise ShieldFileError(f"{path} is for another system, {name!r}: {error}") from error
    except ShieldWarning:
        raise
    except Exception as error:
        missing = f"the simulator cannot be run ({error!r})"
    if (found, size) != (name, probes.shape[1]):
        raise ShieldFileError(
            f"{path} is for another system: {name!r} with {probes.shape[1]} numbers of state, not "
            f"{found!r} with {size}. Load it with the system that it was fitted for"
        )
    if not _same(system.features_of(probes), features):
        raise ShieldFileError(
            f"{path} is for another system: {name!r} had other features when it was fitted. "
            "Restore them, or fit again"
        )
    if absent := [part for part in ("controller", "recovered") if getattr(system, part) is None]:
        raise ShieldFileError(f"{path} was fitted with your own {' and '.join(absent)}: pass that again")
    if actions.size and not _same(first_actions(system, probes), actions):
        warn(
            f"the controller raises, or acts otherwise than when {path} was saved. The map holds "
            "only for the backup that it was fitted with: if that has changed, fit again"
        )
    return missing


def _same(a: np.ndarray, b: np.ndarray) -> bool:
    return a.shape == b.shape and np.allclose(a, b, rtol=1e-4, atol=1e-6, equal_nan=True)
