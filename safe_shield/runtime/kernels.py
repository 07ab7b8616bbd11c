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
from numba import float64, njit
from numba import uint64 as u  # Unsigned indices need no check for negatives, so loops vectorise.
from numba.extending import is_jitted

from safe_shield.errors import is_finite

_HEADER = 3
FAILED = -1.0

# With no reference counts to keep, these kernels cannot allocate, and do not need to.
_UNCOUNTED: dict[str, Any] = {"cache": True, "_nrt": False}
_kernel = njit(nogil=True, fastmath={"contract", "reassoc"}, **_UNCOUNTED)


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


@njit(cache=True, nogil=True)
def project_all(features: np.ndarray, network: np.ndarray, out: np.ndarray) -> None:
    """Write each row's point to `out`, leaving alone the rows that have none."""
    if features.shape[1] != network[_HEADER]:
        raise ValueError("the feature map returned another number of features than in the fit")
    scratch = np.empty(3 * int(network[2]), np.float32)
    for row in range(len(features)):
        for axis in range(_project(features[row], network, scratch)):
            out[row, axis] = scratch[axis]


@njit(**_UNCOUNTED)  # It keeps the GIL, which guards the scratch space in `packed`.
def _query(packed: np.ndarray, features: np.ndarray) -> float:
    cells, extent, scratch_at, network_at = int(packed[0]), packed[1], int(packed[2]), int(packed[3])
    point, network = packed[scratch_at:network_at].view(np.float32), packed[network_at:].view(np.float32)
    if len(features) != network[_HEADER]:
        raise ValueError("the feature map returned another number of features than in the fit")
    dimensions, index = _project(features, network, point), 0
    for axis in range(dimensions):
        if not abs(point[axis]) <= extent:
            return 0.0
        index = index * cells + min(int((point[axis] + extent) * (cells / (2 * extent))), cells - 1)
    return packed[4 + index] if dimensions else 0.0


@njit(**_UNCOUNTED)
def _all_finite(state: np.ndarray) -> bool:
    finite = True
    for i in range(len(state)):
        finite &= math.isfinite(state[i])
    return finite


@functools.lru_cache(maxsize=16)
def _fused(features: Any, failed: Any) -> Any:
    """Compile a system's numba functions and the query into one call."""

    def score(packed: np.ndarray, state: np.ndarray) -> float:
        return _query(packed, features(state)) if _all_finite(state) else 0.0

    def watch(packed: np.ndarray, state: np.ndarray) -> float:
        if not _all_finite(state):
            return 0.0
        return FAILED if failed(state) else _query(packed, features(state))

    # The entry point skips numba's look-up by type, so callers must pass exactly these.
    return njit(score if failed is None else watch).compile((float64[::1], float64[::1]))


def scorer(
    network: np.ndarray, table: np.ndarray, cells: int, extent: float, features: Any, failed: Any = None
) -> Callable[[np.ndarray], float]:
    """Return the function from one contiguous float64 state to its entry of `table`, or 0.

    If `failed` is given, it returns `FAILED` wherever that holds.
    """
    scratch, start = np.zeros(2 * int(network[2])), 4 + len(table)
    weights = np.pad(network, (0, len(network) % 2)).view(np.float64)
    packed = np.concatenate([(cells, extent, start, start + len(scratch)), table, scratch, weights])
    if is_jitted(features) and (failed is None or is_jitted(failed)):
        return functools.partial(_fused(features, failed), packed)

    def score(state: np.ndarray) -> float:
        if not is_finite(state):  # The features may drop the very number, or raise on it.
            return 0.0
        if failed is not None and failed(state):
            return FAILED
        if features is None:
            return _query(packed, state)
        return _query(packed, np.asarray(features(state), np.float64, "C").ravel())

    return score
