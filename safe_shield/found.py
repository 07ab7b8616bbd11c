"""The parts of a `System` that a fit can find by itself. Each is a few arrays, so a file can hold it."""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from safe_shield.access import find_state, joint_state, observed_state, restore_state
from safe_shield.system import System

Features = Callable[[np.ndarray], Any] | None


def _seen(features: Features, state: np.ndarray) -> np.ndarray:
    return state if features is None else np.asarray(features(state), np.float64)


@dataclass(frozen=True, eq=False)
class FoundFeatures:
    """The state's entries `kept`, then the sines and the cosines of the entries `angles`."""

    kept: np.ndarray
    angles: np.ndarray

    def __call__(self, state: np.ndarray) -> np.ndarray:
        state = np.asarray(state)
        if not len(self.angles):
            return state[self.kept]
        return np.concatenate([state[self.kept], np.sin(state[self.angles]), np.cos(state[self.angles])])


@dataclass(frozen=True, eq=False)
class FoundController:
    """An affine backup: features @ weights + bias, with the features clipped to the (2, n) `bounds`.

    For a Box that is the action, clipped to `limits`, which are (2, *the action's shape). For a
    Discrete space it scores the actions, the best is taken, and `limits` holds the first one.
    """

    weights: np.ndarray
    bias: np.ndarray
    limits: np.ndarray
    bounds: np.ndarray
    features: Features = None

    @property
    def discrete(self) -> bool:
        return self.limits.dtype.kind == "i"

    def __call__(self, state: np.ndarray) -> Any:
        seen = np.minimum(np.maximum(_seen(self.features, state), self.bounds[0]), self.bounds[1])
        values, limits = seen @ self.weights + self.bias, self.limits
        if self.discrete:
            return int(limits[0] + values.argmax())
        values = values.reshape(limits.shape[1:]).astype(limits.dtype)
        return np.minimum(np.maximum(values, limits[0]), limits[1])


@dataclass(frozen=True, eq=False)
class FoundRecovered:
    """The states whose features all lie within `radius` of `centre`."""

    centre: np.ndarray
    radius: np.ndarray
    features: Features = None

    def __call__(self, state: np.ndarray) -> bool:
        return bool((np.abs(_seen(self.features, state) - self.centre) <= self.radius).all())


_KINDS: dict[str, Any] = {
    "features": FoundFeatures,
    "controller": FoundController,
    "recovered": FoundRecovered,
}


def _array_names(kind: Any) -> list[str]:
    return [field.name for field in dataclasses.fields(kind) if field.name != "features"]


def found_parts(system: System) -> tuple[dict[str, bool], dict[str, np.ndarray]]:
    """Return how the state is reached, and the arrays of whichever parts a fit found."""
    arrays = {
        f"found.{part}.{name}": getattr(getattr(system, part), name)
        for part, kind in _KINDS.items()
        if isinstance(getattr(system, part), kind)
        for name in _array_names(kind)
    }
    access = {"observed": system.get_state is observed_state, "joints": system.get_state is joint_state}
    return access | {"replayed": system.set_state is None}, arrays


def with_found_parts(system: System, access: dict[str, bool], arrays: dict[str, np.ndarray]) -> System:
    """Fill in, from what `found_parts` returned, whatever `system` leaves out."""
    changes: dict[str, Any] = {}
    if access.get("observed") and system.get_state is find_state:
        changes["get_state"] = observed_state
    if access.get("replayed") and (system.set_state is restore_state or access.get("hidden")):
        changes["set_state"] = None
    for part, kind in _KINDS.items():
        names = [f"found.{part}.{name}" for name in _array_names(kind)]
        if getattr(system, part) is None and names[0] in arrays:
            shared = [] if kind is FoundFeatures else [changes.get("features", system.features)]
            changes[part] = kind(*(arrays[name] for name in names), *shared)
    return dataclasses.replace(system, **changes) if changes else system
