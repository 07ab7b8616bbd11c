"""The parts of a `System` that a fit can find by itself. Each is a few arrays, so a file can hold it."""

import dataclasses
import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from safe_shield.access import find_state, joint_state, observed_state, restore_state
from safe_shield.attributes import AttributeState
from safe_shield.compiling import compiled
from safe_shield.engine import EngineState
from safe_shield.system import System

Features = Callable[[np.ndarray], Any] | None


def _seen(features: Features, state: np.ndarray) -> np.ndarray:
    return np.asarray(state if features is None else features(state), np.float64)


# These run at every step of every recovery, where numpy's overhead would match a whole simulator's.


@compiled()
def _affine(inputs: np.ndarray, rows: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """Clip, weigh, add and clip. NaN stays NaN.

    Args:
        rows: (inputs, 2 + outputs) each input's bounds, and its weights.
        ends: (3, outputs) the bias, and the outputs' bounds.
    """
    if len(inputs) != len(rows):
        raise ValueError("the state has another size than the backup was found for")
    values = np.zeros(ends.shape[1])
    for at, row in enumerate(rows):
        seen = np.minimum(np.maximum(inputs[at], row[0]), row[1])
        for output in range(len(values)):
            values[output] += seen * row[2 + output]
    return np.minimum(np.maximum(values + ends[0], ends[1]), ends[2])


@compiled(fastmath={"contract", "reassoc"})
def _tanh_layer(inputs: np.ndarray, layer: np.ndarray) -> np.ndarray:
    """The layer's last row is its bias."""
    if len(inputs) + 1 != len(layer):
        raise ValueError("the state has another size than the backup was found for")
    sums = layer[-1].copy()
    for at, value in enumerate(inputs):
        for output in range(len(sums)):
            sums[output] += value * layer[at, output]
    for output in range(len(sums)):
        sums[output] = 1 - 2 / (1 + math.exp(2 * sums[output]))  # It is quicker than tanh.
    return sums


@compiled()
def _network(
    inputs: np.ndarray, bounds: np.ndarray, layers: Any, rows: np.ndarray, ends: np.ndarray
) -> np.ndarray:
    """Clip, pass through the tanh `layers`, and end as `_affine` does."""
    if len(inputs) != bounds.shape[1]:
        raise ValueError("the state has another size than the backup was found for")
    values = np.minimum(np.maximum(inputs, bounds[0]), bounds[1])
    for layer in layers:
        values = _tanh_layer(values, layer)
    return _affine(values, rows, ends)


@compiled()
def _is_near(features: np.ndarray, box: np.ndarray) -> bool:
    if len(features) != box.shape[1]:
        raise ValueError("the state has another size than recovered was found for")
    return bool((np.abs(features - box[0]) <= box[1]).all())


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
    """A backup: features @ weights + bias, with the features clipped to the (2, n) `bounds`.

    In a learned one they first pass through `hidden` tanh layers, each with its bias as the last row.

    For a Box that is the action, clipped to `limits`, which are (2, *the action's shape). For a
    Discrete space it scores the actions, the best is taken, and `limits` holds the first one.
    """

    weights: np.ndarray
    bias: np.ndarray
    limits: np.ndarray
    bounds: np.ndarray
    features: Features = None
    hidden: tuple[np.ndarray, ...] = ()

    @property
    def discrete(self) -> bool:
        return self.limits.dtype.kind == "i"

    @cached_property
    def _last_layer(self) -> tuple[np.ndarray, np.ndarray]:
        """As `_affine` takes it."""
        free = np.array([[-np.inf], [np.inf]])
        bounds = free.repeat(len(self.weights), 1) if self.hidden else self.bounds
        limits = free.repeat(len(self.bias), 1) if self.discrete else self.limits.reshape(2, -1)
        parts = (np.column_stack([bounds.T, self.weights]), np.vstack([self.bias, limits]))
        rows, ends = (np.ascontiguousarray(part, np.float64) for part in parts)
        return rows, ends.reshape(3, rows.shape[1] - 2)

    @cached_property
    def _body(self) -> tuple[np.ndarray, tuple[np.ndarray, ...]]:
        """As `_network` takes it."""
        bounds, *layers = (np.array(part, np.float64, order="C") for part in (self.bounds, *self.hidden))
        return bounds, tuple(layers)

    def __call__(self, state: np.ndarray) -> Any:
        seen, limits = _seen(self.features, state), self.limits
        if self.hidden:
            values = _network(seen, *self._body, *self._last_layer)
        else:
            values = _affine(seen, *self._last_layer)
        if self.discrete:
            return int(limits[0] + values.argmax())
        return values.astype(limits.dtype).reshape(limits.shape[1:])


def is_learned(controller: Any) -> bool:
    """Tell whether a backup is a network that a fit trained."""
    return isinstance(controller, FoundController) and bool(controller.hidden)


@dataclass(frozen=True, eq=False)
class FoundRecovered:
    """The states whose features all lie within `radius` of `centre`."""

    centre: np.ndarray
    radius: np.ndarray
    features: Features = None

    @cached_property
    def _box(self) -> np.ndarray:
        return np.array(np.broadcast_arrays(self.centre, self.radius), np.float64)

    def __call__(self, state: np.ndarray) -> bool:
        return bool(_is_near(_seen(self.features, state), self._box))


def claims_success(info: dict[str, Any]) -> bool:
    """Tell whether a step's `info` has one of the usual flags of a task that is done."""
    return bool(np.any(info.get("is_success", False)) or np.any(info.get("success", False)))


@dataclass(frozen=True, eq=False)
class FoundCrash:
    """A `failed_step`: a termination is a crash, unless it `claims_success` or pays over `level`.

    Attributes:
        level: One number, or none if no goal is known, so that every termination is a crash.
        cost: One bool: whether a step with a positive `info["cost"]` fails too.
    """

    level: np.ndarray
    cost: np.ndarray

    @property
    def any_ending_fails(self) -> bool:
        return not self.level.size

    def __call__(self, reward: float, terminated: bool, info: dict[str, Any]) -> bool:
        if self.cost[0] and info.get("cost", 0.0) > 0:
            return True
        if not terminated or self.any_ending_fails:
            return terminated
        return not (reward > self.level[0] or claims_success(info))


def counts_cost(system: System) -> bool:
    """Tell whether a fit has taken the env's own cost for a failure."""
    return isinstance(system.failed_step, FoundCrash) and bool(system.failed_step.cost[0])


_KINDS: dict[str, Any] = {
    "failed_step": FoundCrash,
    "features": FoundFeatures,
    "controller": FoundController,
    "recovered": FoundRecovered,
}


_HIDDEN = "found.controller.hidden."


def _array_names(kind: Any) -> list[str]:
    return [field.name for field in dataclasses.fields(kind) if field.name not in ("features", "hidden")]


def found_parts(system: System) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """Return how the state is reached, and the arrays of whichever parts a fit found."""
    arrays = {
        f"found.{part}.{name}": getattr(getattr(system, part), name)
        for part, kind in _KINDS.items()
        if isinstance(getattr(system, part), kind)
        for name in _array_names(kind)
    }
    if isinstance(system.controller, FoundController):
        arrays |= {f"{_HIDDEN}{depth}": layer for depth, layer in enumerate(system.controller.hidden)}
    joints = system.get_state is joint_state or isinstance(system.get_state, EngineState)
    access: dict[str, Any] = {"observed": system.get_state is observed_state, "joints": joints}
    if isinstance(system.get_state, AttributeState):
        access["attributes"] = system.get_state.attributes
    return access | {"replayed": system.set_state is None}, arrays


def with_found_parts(system: System, access: dict[str, Any], arrays: dict[str, np.ndarray]) -> System:
    """Fill in, from what `found_parts` returned, whatever `system` leaves out or had found."""
    changes: dict[str, Any] = {}
    if access.get("observed") and system.get_state is find_state:
        changes["get_state"] = observed_state
    if access.get("attributes") and system.get_state is find_state:
        reader = AttributeState.of(access["attributes"])
        changes |= {"get_state": reader, "set_state": system.set_state and reader.restore}
    if access.get("replayed") and (system.set_state is restore_state or access.get("hidden")):
        changes["set_state"] = None
    for part, kind in _KINDS.items():
        names = [f"found.{part}.{name}" for name in _array_names(kind)]
        if isinstance(getattr(system, part), kind | None) and names[0] in arrays:
            rest: list[Any] = []
            if kind in (FoundController, FoundRecovered):
                rest.append(changes.get("features", system.features))
            if kind is FoundController:
                depth = sum(name.startswith(_HIDDEN) for name in arrays)
                rest.append(tuple(arrays[f"{_HIDDEN}{index}"] for index in range(depth)))
            changes[part] = kind(*(arrays[name] for name in names), *rest)
    return dataclasses.replace(system, **changes) if changes else system
