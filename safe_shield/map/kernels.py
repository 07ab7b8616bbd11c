"""The compiled path from a state to Γ_d. It is serial, so it is safe in forked workers.

Each argument and each slice costs numba time on every call, so a network is packed into one float32
array, which the kernels read by offset:

    layer count, squash, widest layer, the layers' sizes (inputs first),
    the features' low, high, mean and gain, then each layer's (inputs, outputs) weights and bias.

The last layer's weights are transposed, since it is too narrow for a vector.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numba import njit
from numba import uint64 as u  # Unsigned indices need no check for negatives, so loops vectorise.
from numba.core.errors import NumbaError
from numba.extending import is_jitted

from safe_shield.compiling import compiled
from safe_shield.errors import is_finite

_HEADER = 3
FAILED, _FAILED_CELL = -1.0, -2

_kernel = compiled(fastmath={"contract", "reassoc"})


def pack(layers: list[tuple[np.ndarray, np.ndarray]], scaling: np.ndarray, squash: float) -> np.ndarray:
    """Pack (weights, bias) pairs and the (4, features) scaling as the module's docstring says."""
    sizes = [len(layers[0][0])] + [len(bias) for _, bias in layers]
    parts: list[Any] = [[len(layers), squash, max(sizes)], sizes, scaling]
    parts += [part for pair in layers[:-1] for part in pair] + [layers[-1][0].T, layers[-1][1]]
    return np.concatenate([np.ravel(part) for part in parts]).astype(np.float32)


@_kernel
def _hidden(inputs: np.ndarray, weights: np.ndarray, out: np.ndarray) -> None:
    rows, width = u(len(inputs)), u(len(out))
    for j in range(width):
        out[j] = weights[rows * width + j]
    for block in range(rows // u(4)):  # Four rows for each load and store of `out`.
        i = u(4) * block
        a, b, c, d, at = inputs[i], inputs[i + u(1)], inputs[i + u(2)], inputs[i + u(3)], i * width
        for j in range(width):
            out[j] += (a * weights[at + j] + b * weights[at + width + j]) + (
                c * weights[at + u(2) * width + j] + d * weights[at + u(3) * width + j]
            )
    for row in range(rows - rows % u(4), rows):
        a = inputs[row]
        for j in range(width):
            out[j] += a * weights[row * width + j]
    for j in range(width):
        out[j] = np.float32(0) if out[j] < 0 else out[j]


@_kernel
def _project(features: np.ndarray, network: np.ndarray, scratch: np.ndarray) -> int:
    """Write the point to the start of `scratch`, and return its length: 0 for unknown features."""
    depth, squash, widest = int(network[0]), network[1], int(network[2])
    size, at = int(network[_HEADER]), _HEADER + depth + 1
    values = scratch[widest : widest + size]
    for i in range(size):
        if not network[at + i] <= features[i] <= network[at + size + i]:
            return 0
        values[i] = (features[i] - network[at + 2 * size + i]) * network[at + 3 * size + i]
    at += 4 * size
    for layer in range(1, depth):
        side = widest * (1 + layer % 2)
        out = scratch[side : side + int(network[_HEADER + layer])]
        _hidden(values, network[at:], out)
        at += (len(values) + 1) * len(out)
        values = out
    dimensions, rows = int(network[_HEADER + depth]), len(values)
    for axis in range(dimensions):
        total = network[at + dimensions * rows + axis]
        for i in range(u(rows)):
            total += values[i] * network[u(at + axis * rows) + i]
        # squash × tanh, by way of exp, which is quicker.
        scratch[axis] = squash * (1 - 2 / (1 + math.exp(2.0 * total))) if squash > 0 else total
    return dimensions


@compiled(nogil=True)
def project_all(features: np.ndarray, network: np.ndarray, out: np.ndarray) -> None:
    """Write each row's point to `out`, leaving alone the rows that have none."""
    if features.shape[1] != network[_HEADER]:
        raise ValueError("the feature map returned another number of features than in the fit")
    scratch = np.empty(3 * int(network[2]), np.float32)
    for row in range(len(features)):
        for axis in range(_project(features[row], network, scratch)):
            out[row, axis] = scratch[axis]


@compiled()  # It keeps the GIL: getting it back from another thread would take far longer.
def _cell(features: np.ndarray, network: np.ndarray, cells: int, extent: float) -> int:
    if len(features) != network[_HEADER]:
        raise ValueError("the feature map returned another number of features than in the fit")
    point = np.empty(3 * int(network[2]), np.float32)
    dimensions, index = _project(features, network, point), 0
    for axis in range(dimensions):
        if not abs(point[axis]) <= extent:
            return -1
        index = index * cells + min(int((point[axis] + extent) * (cells / (2 * extent))), cells - 1)
    return index if dimensions else -1


@compiled()
def first_axis(features: np.ndarray, network: np.ndarray) -> float:
    """Return the first coordinate of one row's point, or minus infinity if it has none."""
    if len(features) != network[_HEADER]:
        raise ValueError("the feature map returned another number of features than in the fit")
    point = np.empty(3 * int(network[2]), np.float32)
    return float(point[0]) if _project(features, network, point) else -np.inf


@compiled()
def _never(state: np.ndarray) -> bool:
    return False


@functools.lru_cache(maxsize=16)
def _joined(features: Any, failed: Any) -> Any:
    """Compile a system's numba functions and the query into one call, or else return None."""

    def locate(state: np.ndarray, network: np.ndarray, cells: int, extent: float) -> int:
        for value in state:
            if not math.isfinite(value):
                return -1
        return _FAILED_CELL if failed(state) else _cell(features(state), network, cells, extent)

    try:
        return njit("int64(float64[::1], float32[::1], int64, float64)")(locate)
    except NumbaError:  # Such as a feature map that returns a tuple of mixed types.
        return None


def scorer(
    network: np.ndarray, table: np.ndarray, cells: int, extent: float, features: Any, failed: Any = None
) -> Callable[[np.ndarray], float]:
    """Return the function from one contiguous float64 state to its entry of `table`, or 0.

    If `failed` is given, it returns `FAILED` wherever that holds.
    """
    failed = _never if failed is None and is_jitted(features) else failed
    extent = float(extent)
    joined = _joined(features, failed) if is_jitted(features) and is_jitted(failed) else None
    values = np.append(table, (FAILED, 0.0))  # So that the two negative cells index their answers.

    def score(state: np.ndarray) -> float:
        if not is_finite(state):  # The features may drop the very number, or raise on it.
            return 0.0
        if failed is not None and failed(state):
            return FAILED
        seen = state if features is None else np.asarray(features(state), np.float64, "C")
        return values.item(_cell(seen, network, cells, extent))

    return score if joined is None else lambda state: values.item(joined(state, network, cells, extent))
