"""The record of what happened on the real system."""

import csv
import os
from collections import deque
from typing import NamedTuple

import numpy as np

from safe_shield.settings import FeedbackSettings
from safe_shield.simulation.recovery import OUTCOMES

COUNTERS = (*OUTCOMES, "agent_crashes", "episodes")
_COLUMNS = 3  # Outcome, steps and safety, ahead of the state in each row.


class Event(NamedTuple):
    """A hand-over, a crash under the agent, or just the end of an episode.

    Attributes:
        lead_up: (k, state size) latest states, ending at the hand-over or the crash. None if
            there was neither.
        outcome: Index into `OUTCOMES`. None if the backup never took over.
        trajectory: (steps + 1, state size) states of the recovery, if they are known.
        safety: Γ_d at the hand-over.
        ends_episode: Whether the episode ended with it.
    """

    lead_up: np.ndarray | None = None
    outcome: int | None = None
    trajectory: np.ndarray | None = None
    safety: float = 0.0
    ends_episode: bool = False


class FeedbackLog:
    """The real system's recoveries. Its length is the number of all of them, ever.

    Every outcome is counted. To bound memory, only the latest `log_capacity` rows and the latest
    `kept_trajectories` trajectories are held.

    Attributes:
        counts: Totals of "recovered", "crashed" and "timeout", of "agent_crashes" that came before
            any hand-over, and of finished "episodes".
        trajectories: One (steps + 1, state size) array for each of the latest recoveries.
    """

    def __init__(self, state_size: int, settings: FeedbackSettings) -> None:
        self.counts = dict.fromkeys(COUNTERS, 0)
        self.trajectories: deque[np.ndarray] = deque(maxlen=settings.kept_trajectories)
        self.ring = np.empty((0, _COLUMNS + state_size))  # Recovery i is in row i % capacity.
        self._capacity = settings.log_capacity

    def __len__(self) -> int:
        return sum(self.counts[outcome] for outcome in OUTCOMES)

    def __repr__(self) -> str:
        return f"FeedbackLog({self.counts})"

    @property
    def held(self) -> int:
        """How many recoveries the log still has rows for."""
        return min(len(self), self._capacity)

    def add(self, event: Event) -> None:
        """Count an event, and log it if it was a recovery."""
        self.counts["episodes"] += event.ends_episode
        if event.lead_up is None:
            return
        if event.outcome is None:
            self.counts["agent_crashes"] += 1
            return
        row = len(self) % self._capacity
        if row >= len(self.ring):
            more = min(max(row, 64), self._capacity - row)
            self.ring = np.vstack([self.ring, np.zeros((more, self.ring.shape[1]))])
        trajectory = event.lead_up[-1:] if event.trajectory is None else event.trajectory
        self.ring[row] = (event.outcome, len(trajectory) - 1, event.safety, *event.lead_up[-1])
        self.trajectories.append(trajectory)
        self.counts[OUTCOMES[event.outcome]] += 1

    def arrays(self) -> dict[str, np.ndarray]:
        """Return the held recoveries, oldest first.

        The keys are `index` (among all recoveries), `outcome` (strings), `steps` (that the backup
        used), `safety` (Γ_d at the hand-over) and `state` (n, state size).
        """
        index = np.arange(len(self) - self.held, len(self))
        rows = self.ring[index % self._capacity]
        return {
            "index": index,
            "outcome": np.array(OUTCOMES)[rows[:, 0].astype(int)],
            "steps": rows[:, 1].astype(int),
            "safety": rows[:, 2],
            "state": rows[:, _COLUMNS:],
        }

    def to_csv(self, path: str | os.PathLike[str]) -> None:
        """Write `arrays()` as UTF-8 CSV, with the state in columns state_0, state_1 and so on."""
        columns = self.arrays()
        states = columns.pop("state")
        columns |= {f"state_{index}": values for index, values in enumerate(states.T)}
        with open(path, "w", newline="", encoding="utf-8") as file:
            writer = csv.writer(file)
            writer.writerow(columns)
            writer.writerows(zip(*(values.tolist() for values in columns.values()), strict=True))
