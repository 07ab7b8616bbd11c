"""Many quadcopter runs in one compiled call, for fitting."""

from collections.abc import Sequence
from typing import Any

import gymnasium as gym
import numpy as np

from safe_shield.envs.quadcopter.physics import (
    advance,
    band_speeds,
    is_level_and_still,
    kernel,
    normalize_angles,
    pid_speeds,
)
from safe_shield.simulation.recovery import CRASHED, RECOVERED, TIMEOUT
from safe_shield.simulation.simulator import Recoveries
from safe_shield.system import System


@kernel
def _explore(
    start: np.ndarray, actions: np.ndarray, mass: float, max_lift: float, band: float
) -> np.ndarray:
    states, speeds = np.empty((len(actions) + 1, 12)), np.empty(4)
    states[0] = start
    normalize_angles(states[0])
    for step in range(len(actions)):
        band_speeds(actions[step], band, speeds)
        advance(states[step], speeds, mass, max_lift, states[step + 1])
        if states[step + 1, 2] <= 0:
            return states[: step + 2].copy()
    return states


@kernel
def _recover(path: np.ndarray, mass: float, max_lift: float, settle_steps: int) -> tuple[int, int]:
    """Fill `path` onward from its first row. Returns the outcome and the steps used."""
    speeds, settled = np.empty(4), 0
    normalize_angles(path[0])
    if path[0, 2] <= 0:
        return CRASHED, 0
    for step in range(1, len(path)):
        pid_speeds(path[step - 1], speeds)
        advance(path[step - 1], speeds, mass, max_lift, path[step])
        if path[step, 2] <= 0:
            return CRASHED, step
        settled = settled + 1 if is_level_and_still(path[step]) else 0
        if settled >= settle_steps:
            return RECOVERED, step
    return TIMEOUT, len(path) - 1


@kernel
def _recover_all(
    states: np.ndarray, path: np.ndarray, mass: float, max_lift: float, settle_steps: int
) -> np.ndarray:
    results = np.empty((2, len(states)), np.int64)
    for index in range(len(states)):
        path[0] = states[index]
        results[0, index], results[1, index] = _recover(path, mass, max_lift, settle_steps)
    return results


class QuadcopterSimulator:
    """The batched `Simulator` for one quadcopter env. It releases the GIL, so threads suit it."""

    def __init__(self, system: System, env: gym.Env) -> None:
        self.limit, self.settle_steps = system.recovery_limit, system.settle_steps
        self.mass, self.max_lift, self.band = map(env.get_wrapper_attr, ("mass", "max_lift", "band"))

    def explore(self, starts: np.ndarray, actions: Sequence[Any]) -> tuple[list[np.ndarray], np.ndarray]:
        runs = [
            _explore(start, np.asarray(sequence, np.float64), self.mass, self.max_lift, self.band)
            for start, sequence in zip(starts, actions, strict=True)
        ]
        return runs, np.array([run[-1, 2] <= 0 for run in runs], dtype=bool)

    def recover(self, states: np.ndarray, record: bool = False) -> Recoveries:
        states, path = np.ascontiguousarray(states, np.float64), np.empty((self.limit + 1, 12))
        plant = (self.mass, self.max_lift, self.settle_steps)
        if not record:
            outcomes, steps = _recover_all(states, path, *plant)
            return Recoveries(outcomes, steps, [])
        outcomes, steps = np.empty((2, len(states)), np.int64)
        trajectories = []
        for index, state in enumerate(states):
            path[0] = state
            outcomes[index], steps[index] = _recover(path, *plant)
            trajectories.append(path[: steps[index] + 1].copy())
        return Recoveries(outcomes, steps, trajectories)
