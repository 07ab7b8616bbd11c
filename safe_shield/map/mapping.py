"""State mappings Ψ: from a state to its point on the map."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from safe_shield.errors import require_number
from safe_shield.map import kernels
from safe_shield.system import System

# Log-odds of safety per unit of the first output. It spends the grid's cells on the states that
# are in doubt, and leaves the plainly safe and the plainly lost to the rim.
LOG_ODDS_SCALE = 6.0


class NetworkMapping:
    """A trained ReLU network over the system's features.

    Args:
        layers: (inputs, outputs) weights and (outputs,) bias of each layer.
        scaling: (4, features): the lowest and highest known value, the mean, and 1/deviation.
        squash: If above 0, outputs go through squash × tanh.
    """

    def __init__(
        self, layers: list[tuple[np.ndarray, np.ndarray]], scaling: np.ndarray, squash: float
    ) -> None:
        self.layers, self.scaling, self.squash = layers, scaling, squash
        self.packed = kernels.pack(layers, scaling, squash)

    def project(self, features: np.ndarray) -> np.ndarray:
        """Map (n, features) to (n, dimensions) points, which are NaN for unknown features."""
        points = np.full((len(features), len(self.layers[-1][1])), np.nan)
        kernels.project_all(np.ascontiguousarray(features, np.float64), self.packed, points)
        return points

    def __call__(self, system: System, states: np.ndarray) -> np.ndarray:
        return self.project(system.features_of(states))


@dataclass(frozen=True)
class CustomMapping:
    """Your own state mapping, in place of DTW, t-SNE and the network.

    Attributes:
        function: (n, state size) states -> (n, 2) or (n, 3) points.
        extent: The grid spans -extent to extent along each axis, in the function's own units.

    Example:
        >>> velocities = CustomMapping(lambda states: states[:, 6:8], extent=3.0)
    """

    function: Callable[[np.ndarray], Any]
    extent: float

    def __post_init__(self) -> None:
        if not callable(self.function):
            raise ValueError(f"function must map states to points, got {self.function!r}")
        require_number("extent", self.extent, 0, ends="()")

    def __call__(self, system: System, states: np.ndarray) -> np.ndarray:
        points = np.asarray(self.function(states), dtype=np.float64)
        if points.shape not in ((len(states), 2), (len(states), 3)):
            raise ValueError(
                f"the mapping must turn {states.shape} states into ({len(states)}, 2) or "
                f"({len(states)}, 3) points, got {points.shape}"
            )
        return points


Mapping = NetworkMapping | CustomMapping
