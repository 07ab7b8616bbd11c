"""The record of what happened on the real system."""

import copy
import csv
import io
import os
from collections import deque
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from safe_shield.disk import replacing, require_replaceable
from safe_shield.map.screen import Rollout
from safe_shield.settings import FeedbackSettings
from safe_shield.simulation.recovery import OUTCOMES
from safe_shield.twin.memory import Stretch

COUNTERS = (*OUTCOMES, "agent_crashes", "episodes")
_COLUMNS = 3  # Outcome, steps and safety, ahead of the state in each row.


class Event(NamedTuple):
    """A hand-over, a crash under the agent, the end of an episode, or other news for the shield.

    Attributes:
        lead_up: (k, state size) latest states, ending at the hand-over or the crash. None if
            there was neither.
        outcome: Index into `OUTCOMES`. None if the backup never took over.
        trajectory: (steps + 1, state size) states of the recovery, if they are known.
        safety: Γ_d at the hand-over.
        ends_episode: Whether the episode ended with it.
        foreseen: Whether the look-ahead, and not the map, had let the agent come so far.
        steps: Real steps, for the twin.
        from_start: Whether the backup took over before the episode's first step.
        alarm: The epoch of an estimate that the plant has stopped matching.
        warning: What a worker process has warned of, where its user may not be listening.
        threshold: A p_t that was set on a worker's copy of the shield.
        rollouts: What the look-ahead has flown since the last event with any.
        refused: The state that a vetoed action would have led to, by the twin's account.
        correcting: Whether its supervisor corrects actions, and so has little use for the map.
        staged: Whether it was recorded elsewhere, in states that the shield would never have allowed.
    """

    lead_up: np.ndarray | None = None
    outcome: int | None = None
    trajectory: np.ndarray | None = None
    safety: float = 0.0
    ends_episode: bool = False
    foreseen: bool = False
    steps: Stretch | None = None
    from_start: bool = False
    alarm: int | None = None
    warning: str = ""
    threshold: float | None = None
    rollouts: Sequence[Rollout] = ()
    refused: np.ndarray | None = None
    staged: bool = False
    correcting: bool = False


class FeedbackLog:
    """The real system's recoveries. Its length is the number of all of them, ever.

    Every outcome is counted. To bound memory, only the latest `log_capacity` rows and the latest
    `kept_trajectories` trajectories are held.

    Attributes:
        counts: Totals of "recovered", "crashed" and "timeout", of "agent_crashes" that came before
            any hand-over, and of finished "episodes".
        trajectories: One (steps + 1, state size) array for each of the latest recoveries.
        foreseen: For each held recovery, oldest first, whether a rollout of the look-ahead had let the
            agent come so far. It is false for those of a file that is older than format version 6.
    """

    def __init__(self, state_size: int, settings: FeedbackSettings) -> None:
        self.counts = dict.fromkeys(COUNTERS, 0)
        self.trajectories: deque[np.ndarray] = deque(maxlen=settings.kept_trajectories)
        # Single rows, since growing one array would stall the decision that logs.
        self._rows: deque[np.ndarray] = deque(maxlen=settings.log_capacity)
        self.foreseen: deque[bool] = deque(maxlen=settings.log_capacity)
        self._capacity, self._width = settings.log_capacity, _COLUMNS + state_size

    def __len__(self) -> int:
        return sum(self.counts[outcome] for outcome in OUTCOMES)

    def __repr__(self) -> str:
        return f"FeedbackLog({self.counts})"

    @property
    def failures(self) -> int:
        """Crashes and timeouts in all."""
        return len(self) - self.counts["recovered"] + self.counts["agent_crashes"]

    @property
    def held(self) -> int:
        """How many recoveries the log still has rows for."""
        return min(len(self), self._capacity)

    @property
    def ring(self) -> np.ndarray:
        """The held rows, as a file stores them: recovery i is in row i % capacity."""
        return np.roll(self._table(), len(self) - self.held, axis=0)

    @ring.setter
    def ring(self, rows: np.ndarray) -> None:
        rows = np.roll(np.reshape(rows, (self.held, self._width)), self.held - len(self), axis=0)
        self._rows = deque(rows, self._capacity)

    def _table(self) -> np.ndarray:
        return np.array(list(self._rows)).reshape(-1, self._width)

    def copy(self) -> "FeedbackLog":
        """Return a log that goes its own way from here."""
        other = copy.copy(self)
        other.counts, other._rows = dict(self.counts), self._rows.copy()
        other.trajectories, other.foreseen = self.trajectories.copy(), self.foreseen.copy()
        return other

    def add(self, event: Event) -> None:
        """Count an event, and log it if it was a recovery."""
        self.counts["episodes"] += event.ends_episode
        if event.lead_up is None:
            return
        if event.outcome is None:
            self.counts["agent_crashes"] += 1
            return
        trajectory = event.lead_up[-1:] if event.trajectory is None else event.trajectory
        self._rows.append(
            np.append((event.outcome, len(trajectory) - 1, event.safety), event.lead_up[-1])
        )
        self.trajectories.append(trajectory)
        self.foreseen.append(event.foreseen)
        self.counts[OUTCOMES[event.outcome]] += 1

    def arrays(self) -> dict[str, np.ndarray]:
        """Return the held recoveries, oldest first.

        The keys are `index` (among all recoveries), `outcome` (strings), `steps` (that the backup
        used), `safety` (Γ_d at the hand-over) and `state` (n, state size).
        """
        rows = self._table()
        return {
            "index": np.arange(len(self) - len(rows), len(self)),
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
        writer = csv.writer(text := io.StringIO())
        writer.writerow(columns)
        writer.writerows(zip(*(values.tolist() for values in columns.values()), strict=True))
        require_replaceable(path)
        with replacing(path) as file:
            file.write(text.getvalue().encode())
