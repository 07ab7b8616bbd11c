"""Training the state mapping."""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch

from safe_shield.map.mapping import LOG_ODDS_SCALE, NetworkMapping
from safe_shield.map.prior import standardizer
from safe_shield.settings import NetworkSettings
from safe_shield.threads import one_thread

_LANDMARK_BATCH = 128
_HARD_SEARCHES, _HARD_POOL = 8, 0.05
_STRETCH = 1000
_RANGE_PADDING = 0.1
_FILL = 0.98  # Share of the grid that the training states span.

Layers = list[tuple[torch.Tensor, torch.Tensor]]


class Examples(NamedTuple):
    """What the mapping learns from.

    Attributes:
        features: (n, features) of all training states.
        labels: (n, margins) whether each is safe, for each candidate margin.
        landmarks: (m,) rows of the states that were embedded.
        embedding: (m, dimensions) their t-SNE points.
        hints: Further features, each row followed by its label. The grid does not count them.
    """

    features: np.ndarray
    labels: np.ndarray
    landmarks: np.ndarray
    embedding: np.ndarray
    hints: np.ndarray | None = None


def _span(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the shift and then the gain that put each axis within ±`_FILL`."""
    low, high = points.min(axis=0), points.max(axis=0)
    return -(low + high) / 2, 2 * _FILL / np.maximum(high - low, 1e-12)


def _targets(examples: Examples, align: bool) -> np.ndarray:
    """Scale the embedding to ±1, if asked first turning it so that safety grows along axis 0."""
    points, safety = examples.embedding, examples.labels[examples.landmarks].mean(axis=1)
    if align:
        direction = (safety - safety.mean()) @ (points - points.mean(axis=0))
        basis, upper = np.linalg.qr(np.column_stack([direction, np.eye(len(direction))]))
        points = points @ (basis if upper[0, 0] >= 0 else -basis)
    shift, gain = _span(points)
    return (points + shift) * gain


def _known_range(features: np.ndarray, guard: bool) -> tuple[np.ndarray, np.ndarray]:
    low, high = features.min(axis=0), features.max(axis=0)
    padding = _RANGE_PADDING * (high - low) + 1e-6 * np.maximum(np.abs(high), 1) if guard else 1e30
    return low - padding, high + padding


def _tensor(array: np.ndarray) -> torch.Tensor:
    return torch.tensor(array, dtype=torch.float32, device="cpu")


def _forward(layers: Layers, inputs: torch.Tensor, rows: np.ndarray) -> torch.Tensor:
    values = inputs[torch.from_numpy(rows)]
    for depth, (weights, bias) in enumerate(layers):
        values = torch.addmm(bias, values.relu() if depth else values, weights)
    return values


@torch.no_grad()
def _safest_looking(layers: Layers, inputs: torch.Tensor, rows: np.ndarray) -> np.ndarray:
    batches = np.array_split(rows, len(rows) // 4096 + 1)
    looks = torch.cat([_forward(layers, inputs, batch)[:, 0] for batch in batches]).numpy()
    return rows[np.argsort(-looks, kind="stable")[: int(np.ceil(_HARD_POOL * len(rows)))]]


def train_mapping(
    examples: Examples,
    settings: NetworkSettings,
    extent: float,
    rng: np.random.Generator,
    progress: Callable[[float], None] = lambda share: None,
) -> tuple[NetworkMapping, np.ndarray]:
    """Train Ψ to place the landmarks where t-SNE did and, with a label loss, to rank all states.

    Returns the mapping, and the landmarks' t-SNE points in the grid's units.
    """
    labelled = settings.label_weight > 0
    mean, gain = standardizer(examples.features)
    mean = mean.astype(np.float32).astype(np.float64)  # As the kernel has it, which matters far from 0.
    targets = _targets(examples, align=labelled)
    parts = np.array_split(examples.features, 20)  # Bounds the float64 copies.
    inputs, goals = torch.cat([_tensor((part - mean) * gain) for part in parts]), _tensor(targets)
    labels = _tensor(examples.labels)
    # Weights come from our own generator, so that torch's global one is left alone.
    sizes = itertools.pairwise([inputs.shape[1], *settings.hidden, targets.shape[1]])
    layers = [
        (
            _tensor(rng.uniform(-1, 1, (m, n)) / np.sqrt(m)),
            _tensor(rng.uniform(-1, 1, n) / np.sqrt(m)),
        )
        for m, n in sizes
    ]
    offsets = _tensor(np.zeros(labels.shape[1]))  # A longer margin shifts the log-odds.
    parameters = [part.requires_grad_() for part in (*itertools.chain(*layers), offsets)]
    optimizer = torch.optim.AdamW(
        parameters, settings.learning_rate, weight_decay=settings.weight_decay, fused=True
    )
    schedule = torch.optim.lr_scheduler.OneCycleLR(
        optimizer, settings.learning_rate, total_steps=settings.training_steps
    )
    placed = _LANDMARK_BATCH if labelled else settings.batch_size
    # Neighbouring rows are moments of one episode, so they are withheld in stretches.
    rows = np.arange(len(inputs))
    taught = rows[rows % _STRETCH < (1 - settings.withheld_share) * _STRETCH]
    # One misjudged state is a crash, yet such states are too rare to move the mean loss. Showing
    # them more often skews the network's odds, which does no harm: the grid counts labels afresh.
    unsafe, hard = taught[~examples.labels[taught].any(axis=1)], np.empty(0, int)
    if examples.hints is not None:
        taught = np.append(taught, len(inputs) + np.arange(len(examples.hints)))
        inputs = torch.cat([inputs, _tensor((examples.hints[:, :-1] - mean) * gain)])
        labels = torch.cat([labels, _tensor(examples.hints[:, -1:]).expand(-1, labels.shape[1])])
    hard_count = int(settings.hard_share * settings.batch_size) if labelled else 0

    with one_thread(), torch.enable_grad():
        for step in range(1, settings.training_steps + 1):
            chosen = rng.integers(len(goals), size=placed)
            others = taught[rng.integers(len(taught), size=settings.batch_size if labelled else 0)]
            if hard_count and step % (settings.training_steps // _HARD_SEARCHES) == 0:
                hard = _safest_looking(layers, inputs, unsafe)
            if len(hard):
                others[:hard_count] = rng.choice(hard, hard_count)
            values = _forward(layers, inputs, np.concatenate([examples.landmarks[chosen], others]))
            points = values[:placed].tanh() if labelled else values
            loss = settings.landmark_weight * (points - goals[torch.from_numpy(chosen)]).square().mean()
            if labelled:
                log_odds = LOG_ODDS_SCALE * (values[placed:, :1] + offsets - offsets.mean())
                loss = loss + settings.label_weight * (
                    torch.nn.functional.binary_cross_entropy_with_logits(
                        log_odds, labels[torch.from_numpy(others)]
                    )
                )
            optimizer.zero_grad()
            loss.backward()
            optimizer.step()
            schedule.step()
            if step % 100 == 0 or step == settings.training_steps:
                progress(step / settings.training_steps)

    trained = [(weights.detach().numpy(), bias.detach().numpy()) for weights, bias in layers]
    scaling = np.stack([*_known_range(examples.features, settings.guard_range), mean, gain])
    if not labelled:  # The paper sizes the grid to the states as the network maps them again.
        shift, stretch = _span(NetworkMapping(trained, scaling, 0.0).project(examples.features))
        last_weights, last_bias = trained[-1]
        trained[-1] = (last_weights * stretch * extent, (last_bias + shift) * stretch * extent)
    squash = extent * (1 - 1e-6) if labelled else 0.0  # Rounding must not leave the grid.
    return NetworkMapping(trained, scaling, squash), targets * extent
