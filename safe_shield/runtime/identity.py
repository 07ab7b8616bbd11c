"""Telling whether a shield file was fitted for the system that it is loaded with."""

import contextlib
import warnings
from typing import Any

import numpy as np

from safe_shield.errors import ShieldFileError, ShieldWarning
from safe_shield.system import System, find_layer


def name_and_size(system: System) -> tuple[str, int]:
    """Return the system's name and the size of its state."""
    with contextlib.closing(system.make_env()) as env:
        env.reset(seed=0)
        size = len(system.read_state(find_layer(env, system.backup_layer)))
        return system.name or type(env.unwrapped).__name__, size


def first_actions(system: System, states: np.ndarray) -> np.ndarray:
    """Return the controller's answers in these states, flat, or none if they cannot be had."""
    actions = []
    # Only a comparison rests on this: a controller that raises is reported by `check_identity`
    # and raises again at its first hand-over, and must not stop a shield from being saved.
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
) -> None:
    """Refuse a system with another name, state or features, and warn of another controller."""
    found, size = name_and_size(system)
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
    if actions.size and not _same(first_actions(system, probes), actions):
        warnings.warn(
            f"the controller raises, or acts otherwise than when {path} was saved. The map holds "
            "only for the backup that it was fitted with: if that has changed, fit again",
            ShieldWarning,
            stacklevel=4,
        )


def _same(a: np.ndarray, b: np.ndarray) -> bool:
    return a.shape == b.shape and np.allclose(a, b, rtol=1e-4, atol=1e-6, equal_nan=True)
