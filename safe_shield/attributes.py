"""The state of a plain Python env: those of its own numeric attributes that change."""

import math
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from safe_shield.errors import BadSystemError

_NUMBERS = int | float | np.number | np.bool_ | np.ndarray | list | tuple | deque


class Attribute(NamedTuple):
    """An attribute's name, and the shape and the type of its numbers."""

    name: str
    shape: tuple[int, ...]
    dtype: str


def numeric_attributes(env: gym.Env) -> dict[str, np.ndarray]:
    """Copy each attribute of the unwrapped env that is a number, or an array or a list of them."""
    found = {}
    for name, value in vars(env.unwrapped).items():
        if isinstance(value, _NUMBERS) and not name.startswith("_np_random"):
            try:
                numbers = np.array(value)
            except (TypeError, ValueError):  # It is ragged.
                continue
            if numbers.dtype.kind in "biuf" and numbers.size:
                found[name] = numbers
    return found


def _like(old: Any, numbers: np.ndarray) -> Any:
    """Return the numbers in the kind of container that the env uses for them."""
    if isinstance(old, np.ndarray):
        return np.asarray(numbers)
    if not numbers.ndim:
        return numbers.item()
    parts = [_like(*pair) for pair in zip(old, numbers, strict=True)]
    return deque(parts, old.maxlen) if isinstance(old, deque) else type(old)(parts)


@dataclass(frozen=True)
class AttributeState:
    """A `get_state` that joins some attributes, in this order. `restore` is its `set_state`."""

    attributes: tuple[Attribute, ...]

    @classmethod
    def of(cls, saved: Sequence[Sequence[Any]]) -> "AttributeState":
        """Take the `attributes` as JSON gives them back."""
        return cls(tuple(Attribute(name, tuple(shape), dtype) for name, shape, dtype in saved))

    def __call__(self, env: gym.Env) -> np.ndarray:
        plant = env.unwrapped
        try:
            return np.concatenate([getattr(plant, each.name) for each in self.attributes], axis=None)
        except AttributeError as error:
            raise BadSystemError(
                f"the shield reads its simulator's attributes {self.describe()}, but {error}. Give "
                "this env the same ones, or fit with get_state, or with set_state=None to read the "
                "observation"
            ) from error

    def restore(self, env: gym.Env, state: np.ndarray) -> None:
        plant, start = env.unwrapped, 0
        for name, shape, dtype in self.attributes:
            numbers = state[start : (start := start + math.prod(shape))].reshape(shape)
            if not dtype.startswith("float"):
                numbers = np.rint(numbers)
            setattr(plant, name, _like(getattr(plant, name), numbers.astype(dtype)))

    @property
    def names(self) -> list[str]:
        """One for each entry of the state, such as `hazards[2, 0]`."""
        return [
            f"{name}{list(index) or ''}"
            for name, shape, _ in self.attributes
            for index in np.ndindex(shape)
        ]

    def describe(self) -> str:
        """List the attributes, each with the entries of the state that it fills."""
        parts, start = [], 0
        for name, shape, _ in self.attributes:
            last = start + math.prod(shape) - 1
            parts.append(f"{name} ({start} to {last})" if last > start else f"{name} ({start})")
            start = last + 1
        return ", ".join(parts)
