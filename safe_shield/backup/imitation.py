"""Teaching a learned backup given actions in given states, by supervised learning."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch

from safe_shield.backup.actors import action_scale, as_data, outputs_of, take_over
from safe_shield.backup.drills import Scales
from safe_shield.found import FoundController
from safe_shield.system import System
from safe_shield.threads import one_thread

_BATCH, _RATE, _RAMP = 256, 2e-3, 100


class Examples(NamedTuple):
    """(n, state size) states, the action for each, and the weight of them all."""

    states: np.ndarray
    actions: np.ndarray
    weight: float

    @classmethod
    def join(cls, pairs: Sequence[tuple[np.ndarray, np.ndarray]], weight: float) -> "Examples":
        states, actions = map(np.concatenate, zip(*pairs, strict=True))
        return cls(states, actions, weight)


def _box_loss(outputs: torch.Tensor, targets: torch.Tensor) -> torch.Tensor:
    errors = outputs - targets
    clipped = (targets.abs() >= 1) & (errors * targets > 0)  # Beyond a limit is as good as at it.
    return torch.where(clipped, 0, errors).square().sum(1).mean()


def imitate(
    system: System,
    backup: FoundController,
    groups: Sequence[Examples],
    scales: Scales,
    space: Any,
    updates: int,
    rng: np.random.Generator,
) -> FoundController:
    """Return the backup, trained toward all the groups of examples."""
    (gain, offset), lessons = action_scale(space), []
    for states, actions, weight in groups:
        if backup.discrete:
            targets = actions.ravel().astype(np.int64) - int(space.start)
        else:
            targets = ((actions.reshape(len(actions), -1) - offset) / gain).clip(-1, 1).astype("f4")
        seen = scales.observed(system.features_of(states))
        lessons.append((torch.from_numpy(seen), torch.from_numpy(targets), weight))
    loss: Any = torch.nn.functional.cross_entropy if backup.discrete else _box_loss
    with torch.random.fork_rng(devices=[]), torch.enable_grad(), one_thread():
        shapes = [*(layer[:-1].shape for layer in backup.hidden), backup.weights.shape]
        actor = [torch.nn.Linear(inputs, outputs) for inputs, outputs in shapes]
        take_over(actor, backup, scales, space)
        optimizer = torch.optim.Adam(torch.nn.ModuleList(actor).parameters())
        for update in range(updates):
            optimizer.param_groups[0]["lr"] = _RATE * min(update / _RAMP, 1 - update / updates)
            optimizer.zero_grad()
            for inputs, wanted, weight in lessons:
                rows = torch.from_numpy(rng.integers(len(inputs), size=_BATCH))
                (weight * loss(outputs_of(actor, inputs[rows]), wanted[rows])).backward()
            optimizer.step()
    return as_data(actor, scales, space, system.features)
