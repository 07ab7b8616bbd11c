"""A Gaussian process on whether simulation and reality agree, asked only at the training states."""

from typing import Any

import numpy as np

from safe_shield.settings import RevisionSettings

# Knowing nothing, agreement is a coin toss: mean 0.5 and deviation 0.5.
PRIOR_MEAN = 0.5
PRIOR_VARIANCE = 0.25


def _single(values: np.ndarray) -> np.ndarray:
    """Convert to float32, dropping what is so small that products would be subnormal, and slow."""
    return np.where(np.abs(values) > 1e-12, values, 0).astype(np.float32)


class AgreementProcess:
    """Exact GP regression that grows by a block of rows at a time, and never refits.

    With K = L Lᵀ over the feedback states, it keeps L⁻¹ and L⁻¹ K(feedback, queries). Both only gain
    rows, so 20 more states cost a hundredth of a refit at 2,000. The kernel's shape is fixed, but
    its amplitude is the most likely one, never less than the prior's. Contradictory feedback thus
    raises the deviation again, which is how a revised belief reverts.

    Once the working set is full, an outcome is averaged into its nearest member's, weighted by the
    kernel between them. Time and memory then stop growing.

    Args:
        queries: (n, features) training states, standardised.
    """

    def __init__(self, queries: np.ndarray, settings: RevisionSettings) -> None:
        self.queries, self.settings = queries, settings
        self.points = np.empty((0, queries.shape[1]))
        self.tallies = np.empty((0, 2))  # Each point's weight of agreement, and its whole weight.
        # Rebuilding in the same blocks gives a loaded shield the saved one's rounding.
        self.block_ends = np.empty(0, dtype=np.int64)
        self._factors: tuple[np.ndarray, np.ndarray] | None = None
        self._progress = (0, np.zeros(len(queries)))  # Rows done, and the variance they explain.

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_factors": None, "_progress": (0, np.zeros(len(self.queries)))}

    def _kernel(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        squared = (a * a).sum(axis=1)[:, None] + np.einsum("ij,ij->i", b, b) - 2 * a @ b.T
        return np.exp(-np.clip(squared / (2 * self.settings.length_scale**2), 0, 50))

    def add(self, points: np.ndarray, agreed: np.ndarray) -> None:
        """Take in (k, features) standardised states, and whether the two labels agreed at each."""
        room = self.settings.working_set - len(self.points)
        outcomes = np.column_stack([agreed, np.ones(len(agreed))])
        held = np.vstack([self.points, points[:room]])
        tallies = np.vstack([self.tallies, outcomes[:room]])
        if len(points) > room:
            likeness = self._kernel(points[room:], held)
            np.add.at(tallies, likeness.argmax(axis=1), outcomes[room:] * likeness.max(axis=1)[:, None])
        ends = np.union1d(self.block_ends, [len(held)]) if len(held) else self.block_ends
        self.points, self.tallies, self.block_ends = held, tallies, ends

    def _extend(self, inverse: np.ndarray, projected: np.ndarray, end: int) -> None:
        start, explained = self._progress
        new = self.points[start:end]
        cross = self._kernel(new, self.points[:start]) @ inverse[:start, :start].T
        rest = self._kernel(new, new) + self.settings.noise * np.eye(len(new)) - cross @ cross.T
        # Not SciPy's triangular solve: its BLAS threads would fight NumPy's for the cores.
        corner = np.linalg.inv(np.linalg.cholesky(rest))
        inverse[start:end, :start] = -corner @ cross @ inverse[:start, :start]
        inverse[start:end, start:end] = corner
        known = _single(cross) @ projected[:start]
        rows = corner @ (self._kernel(new, self.queries) - known)
        projected[start:end] = _single(rows)
        self._progress = (end, explained + np.einsum("ij,ij->j", rows, rows))

    def predict(self) -> tuple[np.ndarray, np.ndarray, float]:
        """Return the (n,) mean and deviation of the agreement at the queries, and the amplitude."""
        if self._factors is None:
            most = self.settings.working_set
            self._factors = np.zeros((most, most)), np.zeros((most, len(self.queries)), np.float32)
        inverse, projected = self._factors
        for end in self.block_ends[self.block_ends > self._progress[0]]:
            self._extend(inverse, projected, int(end))
        size, explained = self._progress
        whitened = inverse[:size, :size] @ (self.tallies[:, 0] / self.tallies[:, 1] - PRIOR_MEAN)
        amplitude = max(PRIOR_VARIANCE, float(whitened @ whitened) / max(size, 1))
        mean = PRIOR_MEAN + (_single(whitened) @ projected[:size]).astype(np.float64)
        return mean, np.sqrt(amplitude * np.maximum(1 - explained, 0)), amplitude
