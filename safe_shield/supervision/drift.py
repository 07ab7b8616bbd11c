"""How one plant strays from its twin here and now, which the twin's record elsewhere may not show."""

import numpy as np

from safe_shield.twin.estimate import Estimate
from safe_shield.twin.model import EXACT, Model, difference

_WEIGHT = 0.25  # Of the latest error in the running mean.
_STEPS = 12  # For which a rollout takes that mean to go on.


class Drift:
    """A running mean of the errors of an episode's single steps."""

    def __init__(self) -> None:
        self._mean: np.ndarray | float = 0.0
        self._step: tuple[bytes, np.ndarray] | None = None
        self._model: Model | None = None

    def expect(self, state: np.ndarray, expected: np.ndarray | None) -> None:
        """Note where the twin says that the step from this state leads, if it is taken."""
        self._step = None if expected is None else (state.tobytes(), expected)

    def follow(self, estimate: Estimate, state: np.ndarray) -> np.ndarray:
        """Take in a state, and return how far a recovery may stray, or 0 if the pushes cover that."""
        if self._model is not estimate.model:
            self._model, self._mean = estimate.model, 0.0
        elif self._step is not None and self._step[0] != state.tobytes():
            error = difference(state, self._step[1])
            error[~(np.abs(error) > EXACT * estimate.scale)] = 0  # Rounding, and the jumps of context.
            self._mean += _WEIGHT * (error - self._mean)
        drift = _STEPS * self._mean + np.zeros(len(state))
        sizes = np.linalg.norm(np.vstack([drift, estimate.pushes]) / estimate.scale, axis=1)
        covered = len(sizes) > 1 and sizes[0] < sizes[1:].min() / 2
        return 0 * drift if covered else drift
