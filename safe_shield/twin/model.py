"""The corrections that turn the simulator into the twin, and the kernels that apply them.

A command is one action of the backup's layer, as a flat float64 vector; a discrete one is one-hot.
"""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from safe_shield.compiling import compiled

MAX_DELAY = 5  # Steps.
MAX_LAG = 0.85
LEAD = 12  # Earlier commands that a delay and a lag can still be felt from.


@dataclass(frozen=True, eq=False)
class Model:
    """How the real plant differs from the nominal simulator.

    Attributes:
        parameters: The keywords of `make_env`.
        gain: (commands,) strength of each actuator.
        lag: The share of its last output that an actuator keeps at each step.
        delay: Steps by which commands arrive late.
        residual: (inputs, 2 + state size): each input's lowest and highest known value, then its
            weights. The inputs are 1, the command, the simulator's change of state, and the state.
            With no residual there are no rows.
    """

    parameters: dict[str, float]
    gain: np.ndarray
    lag: float = 0.0
    delay: float = 0.0
    residual: np.ndarray = field(default_factory=lambda: np.empty((0, 0)))

    @cached_property
    def actuators(self) -> np.ndarray:
        """Lag, delay and gains in one array, as `actuate` takes them."""
        return np.array([self.lag, self.delay, *self.gain], np.float64)

    @cached_property
    def lead(self) -> int:
        """How many earlier commands a prediction needs."""
        return LEAD if self.lag or self.delay else 0

    def describe(self) -> str:
        """List what differs from the simulator, or could."""
        parts = [f"{name} {value:.4g}" for name, value in self.parameters.items()]
        if (self.gain != 1).any():
            parts.append("actuator gain " + " ".join(f"{gain:.3g}" for gain in self.gain))
        if self.lag:
            parts.append(f"lag {-1 / np.log(self.lag):.2g} steps")
        if self.delay:
            parts.append(f"delay {self.delay:.2g} steps")
        if len(self.residual):
            parts.append("a learned residual")
        return ", ".join(parts) or "the simulator as it is"


@compiled(nogil=True)
def actuate(
    commands: np.ndarray, step: int, actuators: np.ndarray, held: np.ndarray, out: np.ndarray
) -> None:
    """Move the actuators' state `held` on by row `step` of `commands`, and write their output."""
    lag, whole = actuators[0], int(actuators[1])
    part = actuators[1] - whole
    newer, older = max(step - whole, 0), max(step - whole - 1, 0)
    for i in range(len(out)):
        arrived = (1 - part) * commands[newer, i] + part * commands[older, i]
        held[i] = lag * held[i] + (1 - lag) * arrived if step else arrived
        out[i] = actuators[2 + i] * held[i]


@compiled(nogil=True)
def correct(residual: np.ndarray, state: np.ndarray, command: np.ndarray, reached: np.ndarray) -> None:
    """Add the residual to the state that the simulator `reached`, in place."""
    if len(residual):
        inputs = np.concatenate((np.ones(1), command, reached - state, state))
        for row in range(len(inputs)):
            value = min(max(inputs[row], residual[row, 0]), residual[row, 1])
            for i in range(len(reached)):
                reached[i] += value * residual[row, 2 + i]


def difference(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Return a - b, the short way round wherever the two may be angles on either side of ±π."""
    gap = a - b
    wraps = (np.abs(gap) > 1.5 * np.pi) & (np.abs(a) <= 2 * np.pi) & (np.abs(b) <= 2 * np.pi)
    return np.where(wraps, gap - np.copysign(2 * np.pi, gap), gap)


@compiled()
def mismatch(
    before: np.ndarray, real: np.ndarray, predicted: np.ndarray, tolerance: np.ndarray, scale: np.ndarray
) -> float:
    """Return the largest of one step's errors, in tolerances, which widen for a violent step.

    Whole turns of an angle are no error.
    """
    worst, violence = 0.0, 1.0
    for i in range(len(real)):
        gap, moved = abs(real[i] - predicted[i]), abs(predicted[i] - before[i])
        worst = max(worst, min(gap, abs(gap - 2 * np.pi)) / tolerance[i])
        violence = max(violence, 2 * min(moved, abs(moved - 2 * np.pi)) / scale[i])
    return worst / violence
