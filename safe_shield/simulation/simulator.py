"""The two things that fitting asks of a simulator, and how any env provides them."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol

import gymnasium as gym
import numpy as np

from safe_shield.simulation.recovery import CRASHED, run_backup
from safe_shield.system import System, find_layer


class Recoveries(NamedTuple):
    """(n,) indices into `OUTCOMES`, (n,) steps used, and n trajectories if they were recorded."""

    outcomes: np.ndarray
    steps: np.ndarray
    trajectories: list[np.ndarray]


class Simulator(Protocol):
    """A batched stand-in for an env and its backup. `check_system` compares it with both."""

    def explore(self, starts: np.ndarray, actions: Sequence[Any]) -> tuple[list[np.ndarray], np.ndarray]:
        """Apply one sequence of the agent's actions from each of (n, state size) starts.

        Returns each run's states, from its start to its crash or its last action, and (n,)
        booleans that say which runs crashed.
        """

    def recover(self, states: np.ndarray, record: bool = False) -> Recoveries:
        """Run the backup from each of (n, state size) states, as `run_backup` would."""


class EnvSimulator:
    """A `Simulator` that steps an env, one state at a time."""

    def __init__(self, system: System, env: gym.Env) -> None:
        self.system, self.env = system, env
        self.plant = find_layer(env, system.backup_layer)

    def _enter(self, state: np.ndarray) -> None:
        self.env.reset()  # Clears whatever the env and its wrappers remember of the last run.
        self.system.set_state(self.env.unwrapped, state.copy())

    def explore(self, starts: np.ndarray, actions: Sequence[Any]) -> tuple[list[np.ndarray], np.ndarray]:
        runs, crashed = [], np.zeros(len(starts), dtype=bool)
        for index, (start, sequence) in enumerate(zip(starts, actions, strict=True)):
            self._enter(start)
            states = [start]
            for action in sequence:
                _, _, terminated, truncated, _ = self.env.step(action)
                states.append(self.system.read_state(self.plant))
                crashed[index] = self.system.has_failed(states[-1], terminated)
                if crashed[index] or terminated or truncated:
                    break
            runs.append(np.array(states))
        return runs, crashed

    def recover(self, states: np.ndarray, record: bool = False) -> Recoveries:
        outcomes, steps = np.full(len(states), CRASHED), np.zeros(len(states), dtype=np.int64)
        trajectories = []
        for index, state in enumerate(states):
            trajectory = state[None]
            if not self.system.has_failed(state, False):
                self._enter(state)
                outcomes[index], trajectory, *_ = run_backup(self.system, self.plant, state)
            steps[index] = len(trajectory) - 1
            if record:
                trajectories.append(trajectory)
        return Recoveries(outcomes, steps, trajectories)


def simulator_of(system: System, env: gym.Env) -> Simulator:
    """Return the system's batched simulator for `env` if it has one, or else one that steps it."""
    return (system.simulator or EnvSimulator)(system, env)
