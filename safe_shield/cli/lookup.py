"""From names on the command line to systems, envs and settings."""

import ast
import functools
import importlib
import inspect
import os
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import gymnasium as gym

from safe_shield.settings import require_setting
from safe_shield.system import System

BUILT_IN = {
    "quadcopter": "safe_shield.envs:quadcopter_system",
    "quadcopter-room": "safe_shield.envs:quadcopter_room_system",
    "cartpole": "safe_shield.envs:cartpole_system",
    "inverted-pendulum": "safe_shield.envs:inverted_pendulum_system",
    "lunar-lander": "safe_shield.envs:lunar_lander_system",
}
REAL_QUADCOPTER = "SafeShield/QuadcopterPerturbed-v0"
_QUADCOPTERS = "SafeShield/Quadcopter"
_REAL_ENVS = {"quadcopter": REAL_QUADCOPTER, "quadcopter-room": "SafeShield/QuadcopterRoomPerturbed-v0"}
# The names that the built-in systems leave in a shield file.
_SAVED_NAMES = {
    "quadcopter": "quadcopter",
    "quadcopter-room": "quadcopter-room",
    "lunar-lander": "lunar-lander",
    "CartPoleEnv": "cartpole",
    "InvertedPendulumEnv": "inverted-pendulum",
}


def _import(reference: str) -> Any:
    module, _, attribute = reference.partition(":")
    if os.getcwd() not in sys.path:
        sys.path.append(os.getcwd())  # An installed command does not look here by itself.
    if not all(part.isidentifier() for part in module.split(".")):
        raise ValueError(f"{module!r} is not a module's name; write it as in an import, without a path")
    try:
        found = importlib.import_module(module)
    except ModuleNotFoundError as error:
        raise ValueError(f"cannot import {module!r} ({error}); run this from its folder") from error
    if not hasattr(found, attribute):
        raise ValueError(f"module {module!r} has no attribute {attribute!r}; check its spelling")
    return getattr(found, attribute)


def _of_no_arguments(name: str, function: Any) -> Any:
    try:
        inspect.signature(function).bind()
    except TypeError as error:
        raise ValueError(f"{name} must be a function of no arguments") from error
    return function


def find_system(name: str) -> System:
    """Return a built-in system, one for a Gymnasium id, or the `System` at module:attribute."""
    module, _, rest = name.rpartition(":")
    if name not in BUILT_IN and not (module and rest.isidentifier()):
        if module:
            _import(f"{module}:__name__")
        try:
            gym.spec(rest)
        except gym.error.Error as error:
            raise ValueError(
                f"unknown system {name!r}: use {', '.join(BUILT_IN)}, a Gymnasium id or "
                f"module:attribute. {error}"
            ) from error
        return System(functools.partial(gym.make, name))
    found = _import(BUILT_IN.get(name, name))
    system = _of_no_arguments(name, found)() if callable(found) else found
    if not isinstance(system, System):
        raise ValueError(f"{name} must be a System or a function that returns one, got {system!r}")
    return system


def system_of_file(path: Path) -> str:
    """Name the built-in system, or the Gymnasium id, that a shield file was fitted for as it stands."""
    from safe_shield.files.identity import Identity
    from safe_shield.files.storage import as_fitted
    from safe_shield.files.upgrades import read_upgraded

    saved, arrays = read_upgraded(path)
    identity = Identity.read(saved, arrays)
    name = identity.env_id if "found.controller.weights" in arrays else _SAVED_NAMES.get(identity.name)
    if name and (name in BUILT_IN or name in gym.registry):
        if identity.is_of(as_fitted(find_system(name), saved, arrays), arrays["probes.states"]):
            return name
        raise ValueError(
            f"{path} may have been fitted with parts of your own, which a file cannot hold: pass "
            f"--system module:attribute, or --system {name} if it was fitted for just that"
        )
    raise ValueError(
        f"{path} is for the system {identity.name!r}: pass --system module:id or module:attribute"
    )


def usual_system(shield: Path | None, env: str | None) -> str:
    """Name the system for a run that was given none."""
    if shield:
        return system_of_file(shield)
    if env and not env.startswith(_QUADCOPTERS):
        raise ValueError(f"pass --system, which says what a crash of {env} is")
    return "quadcopter-room" if "Room" in (env or "") else "quadcopter"


def find_env(
    name: str | None, task: str | None, system_name: str, system: System
) -> Callable[[], gym.Env]:
    """Return what builds the real env: an id, module:function, or the system's usual one."""
    name = name or _REAL_ENVS.get(system_name)
    if task and not (name or "").startswith(_QUADCOPTERS):
        raise ValueError("--task is for the quadcopter's ids only; leave it out")
    if name is None:
        return system.make_env
    if name.partition(":")[2].isidentifier():
        return _of_no_arguments(name, _import(name))
    keywords: dict[str, Any] = {"task": task} if task else {}
    return functools.partial(gym.make, name, **keywords)


def parse_numbers(option: str, text: str) -> list[float]:
    """Read numbers that are separated by commas."""
    try:
        return [float(part) for part in text.split(",")]
    except ValueError as error:
        raise ValueError(f"{option} takes numbers and commas, such as 0,0.5,2, got {text!r}") from error


def parse_settings(pairs: list[str]) -> dict[str, Any]:
    """Read NAME=VALUE pairs, where a value is a Python literal or else a word."""
    settings = {}
    for pair in pairs:
        name, equals, text = pair.partition("=")
        if not equals:
            raise ValueError(f"--set takes NAME=VALUE, such as budget=60, got {pair!r}")
        if name not in ("n_jobs", "preset"):
            require_setting(name)
        try:
            settings[name] = ast.literal_eval({"true": "True", "false": "False"}.get(text, text))
        except (ValueError, SyntaxError):
            settings[name] = text
    return settings


def start_of(system: System) -> Any:
    """Return a state in which the system's simulator starts."""
    from safe_shield.simulation.plants import open_session

    with open_session(system, system.make_env, 0) as session:
        return session.reset_states(1)[0]
