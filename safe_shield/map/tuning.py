"""Training the mapping a little further on the twin's labels. It is numpy: a shield needs no torch."""

import numpy as np

from safe_shield.background import yield_to_caller
from safe_shield.map.mapping import LOG_ODDS_SCALE, NetworkMapping

_BATCH, _HARD, _HARD_SEARCHES, _HARD_POOL = 256, 50, 8, 20_000
_LEARNING_RATE, _WARM_UP = 3e-3, 100
_ANCHOR = 0.01  # Weight of keeping the other axes, which sort the kinds of recovery, as they were.

Layers = list[tuple[np.ndarray, np.ndarray]]


def activations(layers: Layers, inputs: np.ndarray) -> list[np.ndarray]:
    """Return the inputs, and then each layer's outputs."""
    values = [inputs]
    for depth, (weights, bias) in enumerate(layers):
        sums = values[-1] @ weights + bias
        values.append(sums if depth == len(layers) - 1 else np.maximum(sums, 0))
    return values


def gradients(
    layers: Layers, inputs: np.ndarray, safe: np.ndarray, anchors: np.ndarray | None
) -> list[np.ndarray]:
    """Differentiate the first output's cross-entropy, plus the others' squared gap from `anchors`.

    Returns each layer's gradients for its weights and its bias, in order.
    """
    values = activations(layers, inputs)
    slope = np.zeros_like(values[-1]) if anchors is None else _ANCHOR * (values[-1] - anchors)
    slope[:, 0] = (1 + np.tanh(LOG_ODDS_SCALE / 2 * values[-1][:, 0])) / 2 - safe
    slope, found = slope / len(inputs), list[np.ndarray]()
    for (weights, _), below in zip(layers[::-1], values[-2::-1], strict=True):
        found = [below.T @ slope, slope.sum(axis=0), *found]
        slope = (slope @ weights.T) * (below > 0)
    return found


def tuned(
    mapping: NetworkMapping,
    features: np.ndarray,
    safe: np.ndarray,
    steps: int,
    rng: np.random.Generator,
    *,
    anchored: bool = True,
) -> NetworkMapping:
    """Return a mapping whose scale of safety fits (n,) labels between 0 and 1, after `steps` of Adam.

    Args:
        anchored: Whether the other axes must stay about as they are.
    """
    low, high, mean, gain = mapping.scaling
    known = ((features >= low) & (features <= high)).all(axis=1)
    inputs, safe = ((features[known] - mean) * gain).astype(np.float32), safe[known].astype(np.float32)
    layers = [(weights.astype(np.float32), bias.astype(np.float32)) for weights, bias in mapping.layers]
    parts = [part for layer in layers for part in layer]
    moments = [np.zeros((2, *part.shape), np.float32) for part in parts]
    unsafe, hard = np.flatnonzero(safe == 0), np.empty(0, int)
    if not len(unsafe):
        return mapping
    for step in range(1, steps + 1):
        if step % (steps // _HARD_SEARCHES) == 0:  # As in the fit: the unsafe states that look safest.
            pool = rng.choice(unsafe, (_HARD_POOL // _BATCH, _BATCH))
            looks = np.array([activations(layers, inputs[rows])[-1][:, 0] for rows in pool])
            hard = pool.ravel()[np.argsort(-looks.ravel())[: pool.size // 20]]
        rows = rng.integers(len(inputs), size=_BATCH)
        if len(hard):
            rows[:_HARD] = rng.choice(hard, _HARD)
        batch = inputs[rows]
        anchors = activations(mapping.layers, batch)[-1] if anchored else None
        slopes = gradients(layers, batch, safe[rows], anchors)
        rate = _LEARNING_RATE * min(step / _WARM_UP, 1) * (1 - step / steps)
        for part, slope, (first, second) in zip(parts, slopes, moments, strict=True):
            first += 0.1 * (slope - first)
            second += 0.01 * (slope * slope + 1e-20 - second)
            part -= rate * first / (np.sqrt(second / (1 - 0.99**step)) + 1e-8)
        yield_to_caller()
    return NetworkMapping(layers, mapping.scaling, mapping.squash)
