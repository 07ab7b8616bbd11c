"""Unshielded episodes, each labelled with the step at which the backup could no longer help."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from safe_shield.simulation.explorer import draw_actions
from safe_shield.simulation.plants import Session
from safe_shield.simulation.recovery import RECOVERED
from safe_shield.simulation.simulator import Simulator

NEVER = np.iinfo(np.int32).max

# States this far past the loss are kept as unsafe examples. Later ones teach little more.
_STEPS_PAST_LOSS = 6


@dataclass
class Episodes:
    """Episodes laid end to end.

    Attributes:
        states: (total, state size).
        lengths: (n,) states in each episode.
        lost_at: (n,) the first step from which the backup fails, or `NEVER`.
        plants: (n,) index of the plant that ran each episode.
        cost: Simulator steps that all this took.
    """

    states: np.ndarray
    lengths: np.ndarray
    lost_at: np.ndarray
    plants: np.ndarray
    cost: int = 0

    def __len__(self) -> int:
        return len(self.lengths)

    @classmethod
    def join(cls, parts: Sequence["Episodes"]) -> "Episodes":
        states, lengths, lost_at, plants = (
            np.concatenate([getattr(part, name) for part in parts])
            for name in ("states", "lengths", "lost_at", "plants")
        )
        return cls(states, lengths, lost_at, plants, sum(part.cost for part in parts))

    @property
    def starts(self) -> np.ndarray:
        """The row of `states` at which each episode begins."""
        return np.cumsum(self.lengths) - self.lengths

    @property
    def steps(self) -> np.ndarray:
        """Each state's step within its episode."""
        return np.arange(len(self.states)) - np.repeat(self.starts, self.lengths)

    @property
    def steps_left(self) -> np.ndarray:
        """Steps from each state to its episode's loss: 0 or less if it is already lost."""
        return np.repeat(self.lost_at, self.lengths) - self.steps

    def handovers(self, closed: np.ndarray) -> np.ndarray:
        """Return each episode's first step that the (total,) mask closes, or `NEVER`."""
        return np.minimum.reduceat(np.where(closed, self.steps, NEVER), self.starts)

    def freedom_steps(self, granted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the steps of each episode that were both safe and granted, and the safe ones."""
        possible = np.minimum(self.lost_at, self.lengths - 1)
        return np.minimum(granted, possible), possible


def _find_losses(
    simulator: Simulator, runs: list[np.ndarray], crashed: np.ndarray
) -> tuple[np.ndarray, int]:
    """Bisect each run for a step that is lost while the one before it is not."""
    last = np.array([len(run) - 1 for run in runs])
    saved, lost, cost = np.full(len(runs), -1), np.where(crashed, last, last + 1), 0
    probes = np.where(crashed, last // 2, last)  # One try settles a run that stayed safe.
    while (open_runs := np.flatnonzero(lost - saved > 1)).size:
        result = simulator.recover(np.array([runs[i][probes[i]] for i in open_runs]))
        good = result.outcomes == RECOVERED
        saved[open_runs[good]] = probes[open_runs[good]]
        lost[open_runs[~good]] = probes[open_runs[~good]]
        probes, cost = (saved + lost) // 2, cost + int(result.steps.sum()) + len(open_runs)
    return np.where(lost > last, NEVER, lost), cost


def explore(
    session: Session, plant: int, count: int, horizon: int, direct: Any = (), calmed: Any = ()
) -> Episodes:
    """Run `count` labelled episodes. Those with no start given begin where the env does.

    Args:
        direct: States to start from.
        calmed: States from which the backup first runs for a random while.
    """
    simulator, rng, starts, cost = session.simulator, session.rng, list(direct), 0
    if len(calmed):
        result = simulator.recover(calmed, True)
        paths = [path[np.isfinite(path).all(axis=1)] for path in result.trajectories]
        starts += [path[rng.integers(len(path))] for path in paths]
        cost += int(result.steps.sum())
    starts += list(session.reset_states(count - len(starts)))
    actions: list[Any] = [draw_actions(session.env.action_space, rng, horizon) for _ in starts]
    runs, crashed = simulator.explore(np.array(starts), actions)
    for index, run in enumerate(runs):  # A simulator that blew up has crashed.
        broken = np.flatnonzero(~np.isfinite(run).all(axis=1))
        if broken.size:
            runs[index], crashed[index] = run[[*range(broken[0]), broken[0] - 1]], True
    lost_at, search_cost = _find_losses(simulator, runs, crashed)
    cost += search_cost + sum(map(len, runs))
    for index, (run, kept) in enumerate(zip(runs, lost_at + _STEPS_PAST_LOSS, strict=True)):
        if len(run) > kept:  # One state from the last moments shows what a crash looks like.
            runs[index] = run[[*range(kept), rng.integers(max(kept, len(run) - 10), len(run))]]
    lengths = np.array([len(run) for run in runs])
    return Episodes(np.concatenate(runs), lengths, lost_at, np.full(len(runs), plant), cost)
