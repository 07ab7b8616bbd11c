"""The prior DSAF: what simulation says about each cell, and how feedback revises that."""

from dataclasses import dataclass

import numpy as np

from safe_shield.map.agreement import AgreementProcess
from safe_shield.map.fusion import belief_of, fuse_groups, revised_beliefs, safe_share
from safe_shield.map.grid import OFF_GRID, Grid
from safe_shield.settings import PriorSettings, Settings


def prior_from_labels(
    grid: Grid, cells: np.ndarray, labels: np.ndarray, settings: PriorSettings, *, ranked: bool = False
) -> tuple[np.ndarray, np.ndarray]:
    """Return each cell's belief and its count of training states.

    Every label starts with the same uncertainty, and fusing such beliefs gives their plain mean, so
    counting is enough.

    Args:
        ranked: Whether safety grows along the first axis. `caution` then puts no cell below its less
            safe neighbour, unless its own labels do.
    """
    safe = grid.blur(grid.count(cells[labels]), settings.smoothing)
    unsafe = grid.blur(grid.count(cells[~labels]), settings.smoothing)
    share = safe_share(safe, unsafe + settings.caution)
    if ranked:
        rows, counted = share.reshape(grid.cells, -1), safe_share(safe, unsafe).reshape(grid.cells, -1)
        for row in range(1, grid.cells):
            rows[row] = np.maximum(rows[row], np.minimum(rows[row - 1], counted[row]))
    beliefs = belief_of(share, settings.initial_uncertainty)
    beliefs[safe + unsafe < settings.min_count] = settings.empty_belief
    return beliefs, safe + unsafe


def standardizer(features: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the mean and 1/deviation of each feature. One that never varies gets a gain of 0."""
    mean, deviation = features.mean(axis=0), features.std(axis=0)
    varies = deviation > 1e-9 * np.maximum(np.abs(mean), 1e-3)
    return mean, np.divide(1, deviation, out=np.zeros_like(mean), where=varies)


@dataclass
class TrainingBeliefs:
    """The training states as sources of belief, which the GP revises one by one.

    Attributes:
        features: (n, features) of the training states.
        cells: (n,) cells that they fall in.
        labels: (n,) whether the simulated backup recovered.
        beliefs: (n, 3) current beliefs.
    """

    features: np.ndarray
    cells: np.ndarray
    labels: np.ndarray
    beliefs: np.ndarray
    settings: Settings

    def __post_init__(self) -> None:
        self._mean, self._gain = standardizer(self.features)
        self.process = AgreementProcess(self.standardize(self.features), self.settings.revision)

    @property
    def revised(self) -> int:
        """How many beliefs now differ from their initial ones."""
        initial = belief_of(self.labels, self.settings.prior.initial_uncertainty)
        return int((self.beliefs != initial).any(axis=1).sum())

    def standardize(self, features: np.ndarray) -> np.ndarray:
        """Put features on the scale in which the GP measures distance."""
        return np.clip((features - self._mean) * self._gain, -1e6, 1e6)

    def revise(self, grid: Grid) -> np.ndarray:
        """Revise every belief by the GP as it stands, and return the prior that they fuse to."""
        prior = self.settings.prior
        mean, deviation, _ = self.process.predict()
        self.beliefs = revised_beliefs(
            self.labels, mean, deviation, prior.initial_uncertainty, self.settings.revision
        )
        inside = self.cells != OFF_GRID
        fused = fuse_groups(self.beliefs[inside], self.cells[inside], grid.size)
        fused[grid.count(self.cells) < prior.min_count] = prior.empty_belief
        return fused
