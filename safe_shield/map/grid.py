"""The cells of the simplified state space."""

from dataclasses import dataclass

import numpy as np
from scipy.ndimage import gaussian_filter

OFF_GRID = -1


def look_up(table: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """Return each cell's entry in a (cells,) table of Γ_d, and 0 for `OFF_GRID`."""
    return np.where(cells == OFF_GRID, 0.0, table[cells])


@dataclass(frozen=True)
class Grid:
    """A square or a cube from -extent to extent. Arrays over it are flat, in C order."""

    cells: int
    extent: float
    dimensions: int

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.cells,) * self.dimensions

    @property
    def size(self) -> int:
        return int(self.cells**self.dimensions)

    def locate(self, points: np.ndarray) -> np.ndarray:
        """L: give each of (n, dimensions) points its flat cell index, or `OFF_GRID`."""
        inside = (np.abs(points) <= self.extent).all(axis=1)  # False for NaN.
        scaled = (points[inside] + self.extent) * (self.cells / (2 * self.extent))
        indices = np.minimum(scaled.astype(np.int64), self.cells - 1)
        located = np.full(len(points), OFF_GRID)
        located[inside] = np.ravel_multi_index(tuple(indices.T), self.shape)
        return located

    def centres(self) -> np.ndarray:
        """Return the (size, dimensions) centres of the cells."""
        indices = np.indices(self.shape).reshape(self.dimensions, -1).T
        return (indices + 0.5) * (2 * self.extent / self.cells) - self.extent

    def count(self, cells: np.ndarray) -> np.ndarray:
        """Count how often each cell appears in `cells`."""
        return np.bincount(cells[cells != OFF_GRID], minlength=self.size).astype(np.float64)

    def blur(self, values: np.ndarray, width: float) -> np.ndarray:
        """Spread each cell's value over its neighbours, keeping the total."""
        return gaussian_filter(values.reshape(self.shape), width, truncate=3).ravel()
