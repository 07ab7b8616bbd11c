"""Multivariate dynamic time warping between many trajectories at once.

The distance is the square root of the least sum of squared Euclidean distances along a warping
path. DTW's own recurrence cannot be vectorised, so trajectories of like length are laid side by
side, and each vector lane runs one pair.
"""

from collections.abc import Iterator, Sequence

import joblib
import numpy as np

from safe_shield.compiling import compiled

LANES = 64
_GROUP = 4  # Features summed for each load and store of the cost.

# Rows, columns, and the distances between them. Over all blocks, each pair appears once with its
# row before its column in `rows + columns` order; the rest of a block is NaN.
Block = tuple[np.ndarray, np.ndarray, np.ndarray]


@compiled(nogil=True, fastmath=True)
def _warp(single: np.ndarray, bundle: np.ndarray, work: np.ndarray, cost: np.ndarray) -> None:
    """Warp one (steps, features) trajectory against a (steps, features, LANES) bundle.

    `work` is (2, steps + 1, LANES). The last row of cumulative costs ends in work[len(single) % 2].
    """
    far = np.float32(1e30)
    steps = len(bundle)
    work[0, : steps + 1] = far
    work[0, 0] = 0
    for i in range(len(single)):
        above, row = work[i % 2], work[1 - i % 2]
        row[0] = far
        for j in range(steps):
            for lane in range(LANES):
                cost[lane] = min(above[j, lane], above[j + 1, lane], row[j, lane])
            for k in range(0, single.shape[1], _GROUP):
                a, b, c, d = single[i, k], single[i, k + 1], single[i, k + 2], single[i, k + 3]
                for lane in range(LANES):
                    cost[lane] += (
                        (a - bundle[j, k, lane]) ** 2
                        + (b - bundle[j, k + 1, lane]) ** 2
                        + (c - bundle[j, k + 2, lane]) ** 2
                        + (d - bundle[j, k + 3, lane]) ** 2
                    )
            for lane in range(LANES):
                row[j + 1, lane] = cost[lane]


@compiled(nogil=True)
def _against_bundle(points: np.ndarray, offsets: np.ndarray, first: int, last: int) -> np.ndarray:
    """Return distances from trajectories 0..last to those first..last, for row < column."""
    lengths = offsets[first + 1 : last + 1] - offsets[first:last]
    bundle = np.zeros((lengths.max(), points.shape[1], LANES), np.float32)
    for lane in range(last - first):
        for step in range(lengths[lane]):
            for k in range(points.shape[1]):
                bundle[step, k, lane] = points[offsets[first + lane] + step, k]
    work, cost = np.empty((2, len(bundle) + 1, LANES), np.float32), np.empty(LANES, np.float32)
    distances = np.full((last, last - first), np.nan, np.float32)
    for row in range(last):
        single = points[offsets[row] : offsets[row + 1]]
        _warp(single, bundle, work, cost)
        for lane in range(max(0, row + 1 - first), last - first):
            distances[row, lane] = np.sqrt(work[len(single) % 2, lengths[lane], lane])
    return distances


def dtw_blocks(trajectories: Sequence[np.ndarray], n_jobs: int | None = -1) -> Iterator[Block]:
    """Yield the DTW distance of every pair of (steps, features) trajectories, in blocks."""
    lengths = np.array([len(trajectory) for trajectory in trajectories])
    if lengths.min() < 1:
        raise ValueError("every trajectory needs at least one step")
    order = np.argsort(lengths, kind="stable")
    offsets = np.concatenate([[0], np.cumsum(lengths[order])])
    points = np.concatenate([trajectories[index] for index in order]).astype(np.float32)
    points = np.ascontiguousarray(np.pad(points, ((0, 0), (0, -points.shape[1] % _GROUP))))
    # The costliest bundles go first, so that the threads finish together.
    spans = [(max(0, last - LANES), last) for last in range(len(order), 0, -LANES)]
    blocks = joblib.Parallel(n_jobs=n_jobs, backend="threading", return_as="generator")(
        joblib.delayed(_against_bundle)(points, offsets, *span) for span in spans
    )
    for (first, last), block in zip(spans, blocks, strict=True):
        yield order[:last], order[first:last], block


def dtw_matrix(trajectories: Sequence[np.ndarray], n_jobs: int = -1) -> np.ndarray:
    """Return all the distances as an (n, n) matrix. A fit never builds this."""
    matrix = np.zeros((len(trajectories), len(trajectories)), np.float32)
    for rows, columns, block in dtw_blocks(trajectories, n_jobs):
        matrix[np.ix_(rows, columns)] = np.nan_to_num(block)
    return matrix + matrix.T
