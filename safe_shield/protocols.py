"""What a batched simulator of the user's must do."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np


class Recoveries(NamedTuple):
    """(n,) indices into `OUTCOMES`, (n,) steps used, and n trajectories if they were recorded."""

    outcomes: np.ndarray
    steps: np.ndarray
    trajectories: list[np.ndarray]


class Simulator(Protocol):
    """A batched stand-in for an env and its backup. `check_system` compares it with both.

    If it also has the `fly` of `safe_shield.twin.dynamics.Dynamics`, the twin runs on it too.
    """

    def explore(self, starts: np.ndarray, actions: Sequence[Any]) -> tuple[list[np.ndarray], np.ndarray]:
        """Apply one sequence of the agent's actions from each of (n, state size) starts.

        Returns each run's states, from its start to its crash or its last action, and (n,)
        booleans that say which runs crashed. If the env ends an episode with no crash, the run stops
        before that last state.
        """

    def recover(self, states: np.ndarray, record: bool = False) -> Recoveries:
        """Run the backup from each of (n, state size) states, as `run_backup` would."""
