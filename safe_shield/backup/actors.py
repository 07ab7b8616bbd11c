"""A learned backup as torch layers, which can be trained, and as arrays, which can be saved."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch

from safe_shield.backup.drills import BOUND, Scales
from safe_shield.found import FoundController
from safe_shield.simulation.explorer import is_continuous, usual_range

Layers = Sequence[torch.nn.Linear]  # With a tanh between each and the next.


def action_scale(space: Any) -> tuple[Any, Any]:
    """Return the gain and the offset from the network's outputs to the plant's actions."""
    if not is_continuous(space):
        return 1.0, 0.0
    low, high = usual_range(space)
    return np.maximum((high - low) / 2, 1e-12), (high + low) / 2


def outputs_of(actor: Layers, observations: torch.Tensor) -> torch.Tensor:
    """Return a Box's actions from -1 to 1, or the scores of a Discrete space's."""
    for layer in actor[:-1]:
        observations = torch.tanh(layer(observations))
    return actor[-1](observations)


def as_data(actor: Layers, scales: Scales, space: Any, features: Any) -> FoundController:
    """Return the actor, with the scaling of its inputs and outputs folded into its layers."""
    layers = [
        np.vstack([layer.weight.detach().numpy().T, layer.bias.detach().numpy()]).astype(np.float64)
        for layer in actor
    ]
    layers[0][:-1] /= scales.deviation[:, None]
    layers[0][-1] -= scales.mean @ layers[0][:-1]
    (gain, offset), (*hidden, last) = action_scale(space), layers
    limits = np.array([space.low, space.high] if is_continuous(space) else [int(space.start)])
    bounds = scales.mean + np.outer([-BOUND, BOUND], scales.deviation)
    return FoundController(
        last[:-1] * gain, last[-1] * gain + offset, limits, bounds, features, tuple(hidden)
    )


def take_over(actor: Layers, backup: FoundController, scales: Scales, space: Any) -> None:
    """Undo `as_data`."""
    (gain, offset), first = action_scale(space), backup.hidden[0]
    layers = [
        np.vstack([first[:-1] * scales.deviation[:, None], first[-1] + scales.mean @ first[:-1]]),
        *backup.hidden[1:],
        np.vstack([backup.weights, backup.bias - offset]) / gain,
    ]
    for layer, values in zip(actor, layers, strict=True):
        layer.weight.data.copy_(torch.from_numpy(values[:-1].T))
        layer.bias.data.copy_(torch.from_numpy(values[-1]))
