"""From recoveries to points on the map: thinning, distances, and t-SNE."""

from collections.abc import Sequence

import numpy as np
from openTSNE import TSNE
from openTSNE.affinity import PrecomputedAffinities
from scipy.sparse import csr_matrix

from safe_shield.fitting.dtw import dtw_blocks
from safe_shield.fitting.neighbours import Distance, distance_blocks, nearest_neighbours
from safe_shield.map.prior import standardizer
from safe_shield.settings import EmbeddingSettings
from safe_shield.system import System


def comparable(system: System, trajectories: Sequence[np.ndarray], points: int) -> list[np.ndarray]:
    """Turn recoveries into what DTW compares: standardised features, thinned in time.

    One stride serves all, so that a long recovery stays longer than a short one. Only the rare very
    long ones, such as timeouts, are thinned further.
    """
    stride = max(1.0, float(np.percentile([len(path) for path in trajectories], 90)) / points)
    thinned = []
    for path in trajectories:
        path = path[np.isfinite(path).all(axis=1)]
        count = min(int(np.ceil(len(path) / stride)) + 1, len(path), 2 * points)
        thinned.append(
            system.features_of(path[np.linspace(0, len(path) - 1, count).round().astype(int)])
        )
    mean, gain = standardizer(np.concatenate(thinned))
    return [(path - mean) * gain for path in thinned]


def neighbour_probabilities(distances: np.ndarray, perplexity: float, tolerance: float) -> np.ndarray:
    """Return p(j|i) over (n, k) neighbours, with each row's Gaussian sized to the perplexity."""
    squared = distances**2 - distances[:, :1] ** 2
    squared /= np.maximum(squared.mean(axis=1, keepdims=True), 1e-300)
    low, high = np.full((len(squared), 1), -30.0), np.full((len(squared), 1), 30.0)
    for _ in range(50):  # Bisects the logarithm of each row's precision.
        middle = (low + high) / 2
        energy = np.exp(middle) * squared
        weights = np.exp(-energy)
        total = weights.sum(axis=1, keepdims=True)
        entropy = np.log(total) + (weights * energy).sum(axis=1, keepdims=True) / total
        excess = entropy - np.log(perplexity)
        if np.abs(excess).max() < tolerance:
            break
        low, high = np.where(excess > 0, middle, low), np.where(excess > 0, high, middle)
    return weights / total


def embed(
    system: System,
    trajectories: Sequence[np.ndarray],
    labels: np.ndarray,
    settings: EmbeddingSettings,
    rng: np.random.Generator,
    distance: Distance | None = None,
    n_jobs: int | None = -1,
) -> np.ndarray:
    """Return (n, dimensions) points, in t-SNE's own scale, that keep like recoveries close."""
    count = len(trajectories)
    if distance is None:
        blocks = dtw_blocks(comparable(system, trajectories, settings.trajectory_points), n_jobs)
    else:
        blocks = distance_blocks(trajectories, distance)
    neighbours = min(count - 1, int(3 * settings.perplexity))
    indices, distances = nearest_neighbours(blocks, labels, settings.delta, neighbours)
    conditional = neighbour_probabilities(distances, settings.perplexity, settings.tolerance)
    rows = np.arange(0, indices.size + 1, neighbours)
    affinities = csr_matrix((conditional.ravel(), indices.ravel(), rows), shape=(count, count))
    early = settings.iterations // 3
    tsne = TSNE(
        n_components=settings.dimensions,
        early_exaggeration_iter=early,
        n_iter=settings.iterations - early,
        negative_gradient_method="fft" if settings.dimensions == 2 and count >= 8000 else "bh",
        n_jobs=1,  # Its parallel sums round differently from run to run.
    )
    start = rng.normal(0, 1e-4, (count, settings.dimensions))
    return np.array(
        tsne.fit(affinities=PrecomputedAffinities(affinities + affinities.T), initialization=start)
    )
