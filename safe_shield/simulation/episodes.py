"""Unshielded episodes, each labelled with the step at which the backup could no longer help."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from safe_shield.simulation.explorer import draw_actions, extreme_actions
from safe_shield.simulation.plants import Session
from safe_shield.simulation.recovery import RECOVERED
from safe_shield.simulation.rollout import NEVER, first_losses
from safe_shield.simulation.simulator import places_along

# States this far past the loss are kept as unsafe examples. Later ones teach little more.
STEPS_PAST_LOSS = 6


@dataclass
class Episodes:
    """Episodes laid end to end.

    Attributes:
        states: (total, state size).
        lengths: (n,) states in each episode.
        lost_at: (n,) the first step from which the backup fails, or `NEVER`.
        plants: (n,) index of the plant that ran each episode.
        cost: Simulator steps that all this took.
        replays: (total,) the `Place` of each state, if states cannot be set.
        blow_ups: Runs in which the simulator gave up or returned NaN.
    """

    states: np.ndarray
    lengths: np.ndarray
    lost_at: np.ndarray
    plants: np.ndarray
    cost: int = 0
    replays: np.ndarray | None = None
    blow_ups: int = 0

    def __len__(self) -> int:
        return len(self.lengths)

    @classmethod
    def join(cls, parts: Sequence["Episodes"]) -> "Episodes":
        states, lengths, lost_at, plants = (
            np.concatenate([getattr(part, name) for part in parts])
            for name in ("states", "lengths", "lost_at", "plants")
        )
        replays = None if parts[0].replays is None else np.concatenate([part.places for part in parts])
        cost, blow_ups = sum(part.cost for part in parts), sum(part.blow_ups for part in parts)
        return cls(states, lengths, lost_at, plants, cost, replays, blow_ups)

    def only(self, kept: np.ndarray) -> "Episodes":
        """Return the episodes that an (n,) mask keeps."""
        rows = np.repeat(kept, self.lengths)
        replays = None if self.replays is None else self.replays[rows]
        return Episodes(
            self.states[rows], self.lengths[kept], self.lost_at[kept], self.plants[kept], 0, replays
        )

    @classmethod
    def of_pieces(cls, runs: Sequence[np.ndarray], steps: int) -> "Episodes":
        """Cut (n, state size) runs that stayed safe into episodes of up to `steps` states."""
        pieces = [run[at : at + steps] for run in runs for at in range(0, len(run), steps)]
        lengths = np.array([len(piece) for piece in pieces])
        return cls(
            np.concatenate(pieces), lengths, np.full(len(pieces), NEVER), np.zeros(len(pieces), int)
        )

    def sample(self, count: int, rng: np.random.Generator) -> "Episodes":
        """Return up to `count` of the episodes. Lost ones may be rare, and get up to half the places."""
        order = rng.permutation(len(self))
        lost = order[self.lost_at[order] != NEVER]
        ranked = np.concatenate(
            [lost[: count // 2], order[self.lost_at[order] == NEVER], lost[count // 2 :]]
        )
        return self.only(np.isin(np.arange(len(self)), ranked[:count]))

    @property
    def runs(self) -> list[np.ndarray]:
        """The states of each episode."""
        return np.split(self.states, self.starts[1:])

    @property
    def places(self) -> np.ndarray:
        """For each state, what a simulator takes to get back to it."""
        return self.states if self.replays is None else self.replays

    @cached_property
    def starts(self) -> np.ndarray:
        """The row of `states` at which each episode begins."""
        return np.cumsum(self.lengths) - self.lengths

    @cached_property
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


def explore_from(
    session: Session, plant: int, starts: Any, horizon: int, explorer: Any = draw_actions
) -> Episodes:
    """Run a labelled episode from each start."""
    simulator, rng = session.simulator, session.rng
    blow_ups = getattr(simulator, "blow_ups", 0)
    actions: list[Any] = [explorer(session.env.action_space, rng, horizon) for _ in starts]
    runs, crashed = simulator.explore(np.array(starts), actions)
    for index, run in enumerate(runs):  # A simulator that blew up has crashed.
        broken = np.flatnonzero(~np.isfinite(run).all(axis=1))
        if broken.size:
            runs[index], crashed[index] = run[[*range(broken[0]), broken[0] - 1]], True
            blow_ups -= not hasattr(simulator, "blow_ups")
    places = [places_along(*each) for each in zip(starts, actions, runs, strict=True)]
    episodes = labelled(session, plant, runs, places, crashed)
    episodes.blow_ups = getattr(simulator, "blow_ups", 0) - blow_ups
    return episodes


def labelled(
    session: Session, plant: int, runs: list[np.ndarray], places: list[np.ndarray], crashed: np.ndarray
) -> Episodes:
    """Find where each run is lost, and cut it off a little later."""
    rng, cost = session.rng, 0

    def recovers(rows: np.ndarray, steps: np.ndarray) -> np.ndarray:
        nonlocal cost
        tried = np.array([places[row][step] for row, step in zip(rows, steps, strict=True)])
        result = session.simulator.recover(tried)
        cost += int(result.steps.sum()) + len(rows)
        return result.outcomes == RECOVERED

    lost_at = first_losses(recovers, [len(run) for run in runs], crashed)
    replayed = session.system.set_state is None
    cost += sum(map(len, runs)) * (4 if replayed else 1)  # Each probe replays about half a run.
    for index, (run, kept) in enumerate(zip(runs, lost_at + STEPS_PAST_LOSS, strict=True)):
        if len(run) > kept:  # One state from the last moments shows what a crash looks like.
            rows = [*range(kept), rng.integers(max(kept, len(run) - 10), len(run))]
            runs[index], places[index] = run[rows], places[index][rows]
    return Episodes(
        np.concatenate(runs),
        np.array([len(run) for run in runs]),
        lost_at,
        np.full(len(runs), plant),
        cost,
        np.concatenate(places) if replayed else None,
    )


def relabelled(session: Session, plant: int, episodes: Episodes) -> Episodes:
    """Label episodes again, for another plant or backup. The last state of a lost one stays lost."""
    return labelled(session, plant, episodes.runs, episodes.runs, episodes.lost_at != NEVER)


def explore(
    session: Session, plant: int, count: int, horizon: int, direct: Any = (), calmed: Any = ()
) -> Episodes:
    """Run `count` labelled episodes. Those with no start given begin where the env does.

    Args:
        direct: States to start from.
        calmed: States from which the backup first runs for a random while.
    """
    starts, cost = list(direct), 0
    if len(calmed):
        result = session.simulator.recover(calmed, True)
        paths = [path[np.isfinite(path).all(axis=1)] for path in result.trajectories]
        starts += [path[session.rng.integers(len(path))] for path in paths]
        cost += int(result.steps.sum())
    episodes = explore_from(session, plant, [*starts, *session.starts(count - len(starts))], horizon)
    episodes.cost += cost
    return episodes


def explore_resumed(session: Session, plant: int, count: int, horizon: int, legs: int) -> Episodes:
    """Run `count` labelled episodes in chains of `legs`: each begins where a recovery left the last.

    A plant can creep, from one recovery to the next, to where no episode from its start would go.
    """
    chains, parts, rng = -(-count // legs), list[Episodes](), session.rng
    starts: list[Any] = []
    while (left := count - sum(map(len, parts))) > 0:
        starts = [*starts, *session.starts(chains - len(starts))][:left]
        parts.append(
            part := explore_from(
                session, plant, starts, horizon, (extreme_actions, draw_actions)[len(parts) % 3 == 2]
            )
        )
        lost = np.flatnonzero((part.lost_at > 0) & (part.lost_at != NEVER))
        steps = (part.lost_at[lost] * rng.uniform(0.5, 1, len(lost))).astype(int)  # As a shield would.
        handovers = part.places[part.starts[lost] + steps]
        result = session.simulator.recover(handovers, True)
        part.cost += int(result.steps.sum())
        starts = [
            places_along(place, None, path)[-1]
            for place, path, outcome in zip(handovers, result.trajectories, result.outcomes, strict=True)
            if outcome == RECOVERED
        ]
    return Episodes.join(parts)
