"""Each recovery's nearest neighbours under the paper's δ-modified distance, without the matrix."""

from collections.abc import Callable, Iterable, Iterator, Sequence

import numpy as np

from safe_shield.compiling import compiled
from safe_shield.fitting.dtw import Block

Distance = Callable[[np.ndarray, np.ndarray], float]


def distance_blocks(trajectories: Sequence[np.ndarray], distance: Distance) -> Iterator[Block]:
    """Yield every pair's distance under a function of the user's, as `dtw_blocks` does."""
    for column in range(len(trajectories) - 1, 0, -1):
        values = np.array([distance(other, trajectories[column]) for other in trajectories[:column]])
        if values.shape != (column,) or not (np.isfinite(values) & (values >= 0)).all():
            raise ValueError("distance must return one finite number, 0 or more, for two trajectories")
        yield np.arange(column), np.array([column]), values.astype(np.float32)[:, None]


@compiled(nogil=True)
def _sink(distances: np.ndarray, indices: np.ndarray, distance: float, index: int) -> None:
    """Replace the top of a max-heap."""
    at, child = 0, 1
    while child < len(distances):
        if child + 1 < len(distances) and distances[child + 1] > distances[child]:
            child += 1
        if distances[child] <= distance:
            break
        distances[at], indices[at] = distances[child], indices[child]
        at, child = child, 2 * child + 1
    distances[at], indices[at] = distance, index


@compiled(nogil=True)
def _offer(block: Block, labels: np.ndarray, distances: np.ndarray, indices: np.ndarray) -> None:
    rows, columns, values = block
    for i, row in enumerate(rows):
        for j, column in enumerate(columns):
            value, kind = values[i, j], int(labels[row] != labels[column])
            if value < distances[row, kind, 0]:  # False for NaN, which marks no pair.
                _sink(distances[row, kind], indices[row, kind], value, column)
            if value < distances[column, kind, 0]:
                _sink(distances[column, kind], indices[column, kind], value, row)


def nearest_neighbours(
    blocks: Iterable[Block], labels: np.ndarray, delta: float, count: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return (n, count) indices and distances Ω = ω/ω_max + δ × [labels differ], nearest first.

    ω_max is known only at the end, so the nearest with the same label and the nearest with the
    other are kept apart until then.
    """
    distances = np.full((len(labels), 2, count), np.inf, np.float32)
    indices, largest = np.zeros(distances.shape, np.int32), 0.0
    for block in blocks:
        largest = float(np.nanmax(block[2], initial=largest))
        _offer(block, labels, distances, indices)
    modified = (distances / (largest or 1.0) + np.array([[0.0], [delta]])).reshape(len(labels), -1)
    order = np.argsort(modified, axis=1, kind="stable")[:, :count]
    return (
        np.take_along_axis(indices.reshape(len(labels), -1), order, axis=1),
        np.take_along_axis(modified, order, axis=1),
    )
