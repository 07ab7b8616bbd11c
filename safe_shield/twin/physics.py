"""The numbers of a MuJoCo simulator that the twin can estimate though nobody has declared them.

A residual follows a wrong mass poorly through contacts. With the mass itself the twin is exact.
"""

from collections.abc import Mapping
from typing import Any

import gymnasium as gym
import numpy as np

from safe_shield.access import is_mujoco
from safe_shield.system import System

_MOST_BODIES = 16  # The heaviest. Each costs every step of a fit one more pass over the windows.


def _numbers(env: gym.Env) -> dict[str, np.ndarray]:
    """Return live views of what each name stands for."""
    if not is_mujoco(env.unwrapped) or not hasattr(model := env.unwrapped.model, "body"):  # type: ignore[attr-defined]
        return {}
    bodies: Any = np.sort(np.argsort(-model.body_mass, kind="stable")[:_MOST_BODIES]).tolist()
    views = {f"{model.body(at).name or at} mass": model.body_mass[at : at + 1] for at in bodies}
    views |= {
        "friction": model.geom_friction[:, 0],
        "damping": model.dof_damping,
        "gravity": model.opt.gravity,
    }
    return {name: view for name, view in views.items() if view.any()}


def undeclared(system: System, env: gym.Env) -> list[str]:
    """Name the numbers of a simulator's engine, unless its system says which ones differ."""
    return [] if system.parameters or system.simulator else list(_numbers(env))


def build(system: System, parameters: Mapping[str, float], shares: Mapping[str, float]) -> gym.Env:
    """Build the simulator with these declared parameters, and these shares of its own numbers."""
    env = system.make_env(**parameters)
    numbers = _numbers(env) if shares else {}
    for name in shares.keys() & numbers.keys():
        numbers[name] *= shares[name]
    return env
