"""Naming what a simulator does to the world outside it. The shield builds many, and runs them fast."""

import io
from typing import Any

import gymnasium as gym

from safe_shield.access import layers_of
from safe_shield.errors import warn

_RECORDERS = (gym.wrappers.RecordVideo, gym.wrappers.HumanRendering, gym.wrappers.RenderCollection)


def _written_file(owner: Any, depth: int = 2) -> str:
    for value in getattr(owner, "__dict__", {}).values():
        if isinstance(value, io.IOBase):
            name = getattr(value, "name", None)
            if (
                isinstance(name, str)
                and not name.startswith("<")
                and not value.closed
                and value.writable()
            ):
                return name
        elif depth > 1 and not isinstance(value, gym.Env) and (name := _written_file(value, depth - 1)):
            return name
    return ""


def warn_of_side_effects(env: gym.Env) -> None:
    """Warn if an env from `make_env` writes to a file, records, or opens a window."""
    found = [
        f"{type(each).__name__} writes to {name}"
        for each in layers_of(env)
        if (name := _written_file(each))
    ]
    found += [
        f"{type(each).__name__} renders every step"
        for each in layers_of(env)
        if isinstance(each, _RECORDERS)
    ]
    if env.unwrapped.render_mode == "human":
        found.append("render_mode='human' draws every step")
    if found:
        warn(
            f"in make_env, {' and '.join(found)}. The shield builds many simulators with it, now and "
            "while it runs, and each does the same, over your own files. Add that to the real env only"
        )
