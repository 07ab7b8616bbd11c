"""The compiled path from features to Γ_d. It is serial, so it is safe in forked workers.

A network is packed into one float32 array, because each argument costs numba time on every call:

    layer count, squash, widest layer, the layers' sizes (inputs first),
    the features' low, high, mean and gain, then each layer's (inputs, outputs) weights and bias.
"""

import math

import numpy as np
from numba import njit

HEADER = 3


def pack(layers: list[tuple[np.ndarray, np.ndarray]], scaling: np.ndarray, squash: float) -> np.ndarray:
    """Pack (weights, bias) pairs and the (4, features) scaling as the module's docstring says."""
    sizes = [len(layers[0][0])] + [len(bias) for _, bias in layers]
    parts = [
        [len(layers), squash, max(sizes)],
        sizes,
        scaling,
        *(p for pair in layers for p in pair),
    ]
    return np.concatenate([np.ravel(part) for part in parts]).astype(np.float32)


@njit(cache=True, nogil=True, fastmath={"contract"}, inline="always")
def _dense(inputs: np.ndarray, parameters: np.ndarray, out: np.ndarray) -> None:
    # Unsigned indices spare the check for negative ones, which would stop the loops vectorising.
    rows, width = np.uint64(len(inputs)), np.uint64(len(out))
    for j in range(width):
        out[j] = parameters[rows * width + j]
    whole = rows - rows % np.uint64(4)
    for block in range(whole // np.uint64(4)):  # Four rows for each load and store of `out`.
        i = np.uint64(4) * block
        a, b = inputs[i], inputs[i + np.uint64(1)]
        c, d = inputs[i + np.uint64(2)], inputs[i + np.uint64(3)]
        at = i * width
        for j in range(width):
            out[j] += (a * parameters[at + j] + b * parameters[at + width + j]) + (
                c * parameters[at + width + width + j] + d * parameters[at + width + width + width + j]
            )
    for i in range(whole, rows):
        for j in range(width):
            out[j] += inputs[i] * parameters[i * width + j]


@njit(cache=True, nogil=True, fastmath={"contract"})
def _project(features: np.ndarray, network: np.ndarray) -> np.ndarray:
    """Return the point on the map, or no coordinates at all for features outside their range."""
    depth, squash, widest = int(network[0]), network[1], int(network[2])
    size, at = int(network[HEADER]), HEADER + depth + 1
    if len(features) != size:
        raise ValueError("the feature map returned another number of features than in the fit")
    scratch = np.empty(2 * widest, np.float32)
    values = scratch[:size]
    for i in range(size):
        if not network[at + i] <= features[i] <= network[at + size + i]:
            return scratch[:0]
        values[i] = (features[i] - network[at + 2 * size + i]) * network[at + 3 * size + i]
    at += 4 * size
    for layer in range(depth):
        side = widest if layer % 2 == 0 else 0
        out = scratch[side : side + int(network[HEADER + layer + 1])]
        _dense(values, network[at:], out)
        at += (len(values) + 1) * len(out)
        if layer < depth - 1:
            for j in range(len(out)):
                out[j] = 0 if out[j] < 0 else out[j]
        values = out
    if squash > 0:
        for j in range(len(values)):
            values[j] = squash * math.tanh(values[j])
    return values


@njit(cache=True, nogil=True)
def project_all(features: np.ndarray, network: np.ndarray, out: np.ndarray) -> None:
    """Write each row's point to `out`, leaving alone the rows that have none."""
    for row in range(len(features)):
        point = _project(features[row], network)
        for axis in range(len(point)):
            out[row, axis] = point[axis]


@njit(cache=True)
def query(state: np.ndarray, features: np.ndarray, network: np.ndarray, table: np.ndarray) -> float:
    """Return Γ_d of one state. `table` is Γ_d per cell, then the grid's cells and extent."""
    for value in state:  # The features may have dropped the very number that is not finite.
        if not math.isfinite(value):
            return 0.0
    point = _project(features, network)
    if len(point) == 0:
        return 0.0
    cells, extent, index = int(table[-2]), table[-1], 0
    for coordinate in point:
        if not abs(coordinate) <= extent:
            return 0.0
        index = index * cells + min(int((coordinate + extent) * (cells / (2 * extent))), cells - 1)
    return table[index]
