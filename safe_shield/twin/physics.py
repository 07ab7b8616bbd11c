"""The numbers of a MuJoCo simulator that the twin can estimate though nobody has declared them.

A residual follows a wrong mass poorly through contacts. With the mass itself the twin is exact.
"""

from collections.abc import Mapping
from typing import Any

import gymnasium as gym
import numpy as np

from safe_shield.engine import is_mujoco
from safe_shield.system import System

# Each costs every step of a fit one more pass over the windows.
_MOST_BODIES, _MOST_GEARS = 16, 24
# How a body can be heavier. As the model's compiler has it, its inertia goes with its mass. With a load
# at its centre it does not. And an edit of `body_mass` alone leaves the solver's constants as they were.
WEIGHTS = ("density", "load", "mass")


def _numbers(model: Any) -> dict[str, list[np.ndarray]]:
    """Return live views of what each name stands for."""
    views: dict[str, list[np.ndarray]] = {}
    for at in np.sort(np.argsort(-model.body_mass, kind="stable")[:_MOST_BODIES]).tolist():
        body, mass = model.body(at).name or at, model.body_mass[at : at + 1]
        views |= {f"{body} {weight}": [mass] for weight in WEIGHTS}
        views[f"{body} density"].append(model.body_inertia[at])
    for at, gear in enumerate(model.actuator_gear[:_MOST_GEARS]):
        views[f"actuator {at} gear"] = [gear]
    views |= {
        "friction": [model.geom_friction[:, 0]],
        "damping": [model.dof_damping],
        "gravity": [model.opt.gravity],
    }
    return {name: parts for name, parts in views.items() if parts[0].any()}


def undeclared(system: System, env: gym.Env) -> list[str]:
    """Name the numbers of a simulator's engine, unless its system says which ones differ."""
    core: Any = env.unwrapped
    if system.parameters or system.simulator or not (is_mujoco(core) and hasattr(core.model, "body")):
        return []
    return list(weighed_by(dict.fromkeys(_numbers(core.model), 1.0), WEIGHTS[0]))


def weighed_by(shares: Mapping[str, float], weight: str) -> dict[str, float]:
    """Return the shares with those of the bodies taken as another of `WEIGHTS`."""
    parts = [(*name.rpartition(" ")[::2], share) for name, share in shares.items()]
    return {
        f"{what} {weight if kind in WEIGHTS else kind}".lstrip(): share for what, kind, share in parts
    }


def _scale(model: Any, shares: Mapping[str, float]) -> None:
    import mujoco

    numbers = _numbers(model)
    for name in shares.keys() & numbers.keys():
        for part in numbers[name]:
            part *= shares[name]
    if any(name.endswith((" density", " load")) for name in shares):
        mujoco.mj_setConst(model, mujoco.MjData(model))


def build(system: System, parameters: Mapping[str, float], shares: Mapping[str, float]) -> gym.Env:
    """Build the simulator with these declared parameters, and these shares of its own numbers."""
    env = system.make_env(**parameters)
    core: Any = env.unwrapped
    if not shares:
        return env
    _scale(core.model, shares)
    reset = core.reset

    def reset_scaled(**kwargs: Any) -> Any:  # Gymnasium warns of any other name for them.
        model, result = core.model, reset(**kwargs)
        if core.model is not model:  # It has compiled the model anew.
            _scale(core.model, shares)
        return result

    core.reset = reset_scaled
    return env
