"""What a real quadcopter has and its model lacks: motors that lag, commands that come late, noise."""

import math
from collections import deque

import numpy as np

from safe_shield.envs.quadcopter import physics
from safe_shield.errors import require_count, require_number

# Standard deviations at noise=1: added to the state at each step, and to each reading of it.
GUSTS = np.repeat([0.0, 0.0, 0.02, 0.02], 3)
READING_NOISE = np.repeat([0.01, 0.01, 0.03, 0.05], 3)


class Motors:
    """Four motors that follow their commands `delay` steps late, with a time constant of `lag` s.

    Attributes:
        kept: The share of its speed that a motor keeps over a step.
        speeds: In rad/s. They start at the nominal hover.
        queue: The commands that are on their way, oldest first.
    """

    def __init__(self, lag: float, delay: int) -> None:
        require_number("lag", lag, 0)
        require_count("delay", delay, 0, 1000)
        self.kept = math.exp(-physics.CONTROL_PERIOD / lag) if lag else 0.0
        self.speeds = np.full(4, physics.HOVER_SPEED)
        self.queue = deque([self.speeds] * delay)

    def turn(self, command: np.ndarray) -> np.ndarray:
        """Take a command, and return the speeds for this step."""
        if not math.isfinite(command.sum()):
            raise ValueError("the quadcopter's action must be 4 finite numbers")
        self.queue.append(np.minimum(np.maximum(command, 0.0), physics.MAX_SPEED))
        self.speeds = self.kept * self.speeds + (1 - self.kept) * self.queue.popleft()
        return self.speeds
