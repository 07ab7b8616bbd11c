"""The corrections that turn the simulator into the twin, and the kernels that apply them.

A command is one action of the backup's layer, as a flat float64 vector; a discrete one is one-hot.
"""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from safe_shield.compiling import compiled

MAX_DELAY = 5  # Steps.
MAX_LAG = 0.85
UNLIMITED = 1e30  # Infinity, in a form that a file's checks let through.
EXACT = 1e-4  # An error below this share of the usual motion is rounding.
LEAD = MAX_DELAY + math.ceil(math.log(EXACT, MAX_LAG))  # Earlier commands that can still be felt.


@dataclass(frozen=True, eq=False)
class Model:
    """How the real plant differs from the nominal simulator.

    Attributes:
        parameters: The keywords of `make_env`.
        gain: (commands,) strength of each actuator.
        lag: The share of its last output that an actuator keeps at each step.
        delay: Steps by which commands arrive late.
        residual: (terms, 2 + state size), with no rows if there is none. A row ends with its term's
            weights. The first terms are the inputs: 1, the command, the simulator's change of state,
            and the state. Their rows begin with the range that the input is clipped to. Any further
            row begins with i and j, and its term is input i times the size of input j.
        response: (4, commands), or no rows if the actuators are linear: the lowest and the highest
            command that each follows, the power of the command that its output goes with, and the
            size of command that this power leaves as it is.
        physics: Shares of the engine's own masses and the like, for those that it has estimated.
    """

    parameters: dict[str, float]
    gain: np.ndarray
    lag: float = 0.0
    delay: float = 0.0
    residual: np.ndarray = field(default_factory=lambda: np.empty((0, 0)))
    response: np.ndarray = field(default_factory=lambda: np.empty((0, 0)))
    physics: dict[str, float] = field(default_factory=dict)

    def has_simulator_of(self, other: "Model") -> bool:
        """Tell whether both correct the same env."""
        return (self.parameters, self.physics) == (other.parameters, other.physics)

    def within(self, limits: np.ndarray) -> "Model":
        """Return the model whose actuators follow no command beyond these (2, commands) either."""
        if (np.abs(limits) >= UNLIMITED).all():
            return self
        response = np.vstack([limits, np.ones_like(limits)])
        if len(own := self.response):
            response = np.vstack([np.maximum(own[0], limits[0]), np.minimum(own[1], limits[1]), own[2:]])
        return replace(self, response=response)

    @cached_property
    def actuators(self) -> np.ndarray:
        """Lag, delay, gains and response in one array, as `actuate` takes them."""
        return np.array([self.lag, self.delay, *self.gain, *self.response.ravel()], np.float64)

    @cached_property
    def lead(self) -> int:
        """How many earlier commands a prediction needs."""
        fading = math.log(EXACT, self.lag) if self.lag else 0.0
        return min(math.ceil(self.delay) + math.ceil(fading), LEAD)

    @cached_property
    def is_plain(self) -> bool:
        """Whether it leaves the commands and the simulator's steps as they are."""
        return not (self.lead or (self.gain != 1).any() or len(self.residual) or len(self.response))

    def describe(self) -> str:
        """List what differs from the simulator, or could."""
        parts = [f"{name} {value:.4g}" for name, value in self.parameters.items()]
        parts += [f"{name} × {x:.3g}" for name, x in self.physics.items() if abs(x - 1) >= 0.005]
        if (self.gain != 1).any():
            parts.append("actuator gain " + " ".join(f"{gain:.3g}" for gain in self.gain))
        if self.lag:
            parts.append(f"lag {-1 / np.log(self.lag):.2g} steps")
        if self.delay:
            parts.append(f"delay {self.delay:.2g} steps")
        if len(self.response) and (np.abs(self.response[:2]) < UNLIMITED).any():
            parts.append("actuator limits")
        if len(self.response) and self.response[2, 0] != 1:
            parts.append(f"actuator exponent {self.response[2, 0]:.3g}")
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
    size = len(out)
    shaped = len(actuators) > 2 + size
    for i in range(size):
        now, before = commands[newer, i], commands[older, i]
        if shaped:
            low, high = actuators[2 + size + i], actuators[2 + 2 * size + i]
            now, before = min(max(now, low), high), min(max(before, low), high)
        arrived = (1 - part) * now + part * before
        held[i] = lag * held[i] + (1 - lag) * arrived if step else arrived
        out[i] = actuators[2 + i] * held[i]
        power = actuators[2 + 3 * size + i] if shaped else 1.0
        if power != 1 and held[i] != 0:
            out[i] *= (abs(held[i]) / actuators[2 + 4 * size + i]) ** (power - 1)


@compiled()
def _follow(memory: np.ndarray, actuators: np.ndarray, commands: np.ndarray) -> np.ndarray:
    held, line, outputs = memory[0], memory[1:], np.empty(commands.shape)
    for row in range(len(commands)):
        fresh = np.isnan(held[0])  # Then they have always held this command.
        for at in range(len(line)):
            line[at] = commands[row] if fresh or at == len(line) - 1 else line[at + 1]
        actuate(line, 0 if fresh else len(line) - 1, actuators, held, outputs[row])
    return outputs


class Actuators:
    """A model's actuators, which remember the commands so far."""

    def __init__(self, model: Model) -> None:
        self._numbers, self._memory = model.actuators, np.empty((int(model.delay) + 3, len(model.gain)))
        self._memory[0, 0] = np.nan

    def follow(self, commands: np.ndarray) -> np.ndarray:
        """Take the next (steps, size) commands, and return the outputs."""
        if commands.shape[1] != self._memory.shape[1]:
            raise ValueError(f"the twin has {self._memory.shape[1]} actuators, got {commands.shape[1]}")
        return _follow(self._memory, self._numbers, np.ascontiguousarray(commands, np.float64))


@compiled(nogil=True)
def correct(residual: np.ndarray, state: np.ndarray, command: np.ndarray, reached: np.ndarray) -> None:
    """Add the residual to the state that the simulator `reached`, in place."""
    if len(residual):
        inputs = np.concatenate((np.ones(1), command, reached - state, state))
        for row in range(len(residual)):
            if row < len(inputs):
                value = inputs[row] = min(max(inputs[row], residual[row, 0]), residual[row, 1])
            else:
                value = inputs[int(residual[row, 0])] * abs(inputs[int(residual[row, 1])])
            for i in range(len(reached)):
                reached[i] += value * residual[row, 2 + i]


def unlimited(commands: int) -> np.ndarray:
    """Return the (2, commands) limits that are none."""
    return np.outer([-UNLIMITED, UNLIMITED], np.ones(commands))


def difference(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Return a - b, the short way round wherever the two may be angles on either side of ±π."""
    gap = a - b
    wraps = (np.abs(gap) > 1.5 * np.pi) & (np.abs(a) <= 2 * np.pi) & (np.abs(b) <= 2 * np.pi)
    return np.where(wraps, gap - np.copysign(2 * np.pi, gap), gap)


def relative(error: np.ndarray, scale: np.ndarray) -> float:
    """Return errors as a share of the usual motion, as a root mean square over all but context."""
    return float(np.sqrt(np.nanmean((error / scale)[..., scale < UNLIMITED] ** 2)))


def spread(errors: np.ndarray) -> np.ndarray:
    """Return each entry's root mean square of (..., state size) errors, with outliers cut down."""
    sizes = np.abs(errors.reshape(-1, errors.shape[-1]))
    sizes = sizes[~np.isnan(sizes[:, 0])]
    return np.sqrt(np.mean(np.minimum(sizes, 2 * np.quantile(sizes, 0.95, axis=0)) ** 2, axis=0))
