"""The states that matter to a backup: where it is trained from, and where it is judged."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from safe_shield.policies.policy import Policy
from safe_shield.simulation.agent_runs import AgentRun, agent_runs
from safe_shield.simulation.explorer import draw_actions
from safe_shield.simulation.plants import Plants, Session
from safe_shield.simulation.recovery import CRASHED, RECOVERED
from safe_shield.simulation.simulator import places_along


class Starts(NamedTuple):
    """(n, state size) states, their (n,) places and their (n,) plants. Neighbouring rows are alike."""

    states: np.ndarray
    places: np.ndarray
    plants: np.ndarray

    @classmethod
    def join(cls, parts: Sequence["Starts"]) -> "Starts":
        return cls(*map(np.concatenate, zip(*parts, strict=True)))

    @classmethod
    def of_states(cls, states: np.ndarray) -> "Starts":
        """For a system whose state can be set."""
        return cls(states, states, np.zeros(len(states), int))

    def rows(self, rows: np.ndarray) -> "Starts":
        return Starts(*(part[rows] for part in self))

    def sized(self, count: int) -> "Starts":
        """Return `count` rows, by repeating them all, or by leaving out whole stretches."""
        if count >= len(self.states):
            return self.rows(np.arange(count) % len(self.states))
        rows = np.arange(count)
        return self.rows(rows % 20 + rows // 20 * int(20 * (len(self.states) - 20) / count))

    def drawn(self, count: int, rng: np.random.Generator) -> "Starts":
        return self.rows(rng.integers(len(self.states), size=count))

    def share_saved(self, plants: Plants) -> float:
        """Return the share from which the plants' backup recovers."""
        return float(np.mean(plants.recover(self.places, self.plants).outcomes == RECOVERED))

    def share_held(self, plants: Plants) -> float:
        """Return the share from which the plants' backup does not crash, whether or not it recovers."""
        return float(np.mean(plants.recover(self.places, self.plants).outcomes != CRASHED))


def _before_the_end(plant: int, run: AgentRun, doomed: int) -> Starts:
    count = max(run.acted_in - doomed * run.crashed, 1)
    return Starts(run.states[:count], run.places[:count], np.full(count, plant))


def agent_starts(plants: Plants, policy: Policy, noises: Sequence[float], doomed: int) -> Starts:
    """Return the states of an agent's runs, but for the last `doomed` before a crash."""
    return Starts.join([_before_the_end(*each, doomed) for each in agent_runs(plants, policy, noises)])


def _random_starts(session: Session, plant: int, count: int, horizon: int) -> Starts:
    starts, parts = session.starts(count), []
    actions = [draw_actions(session.env.action_space, session.rng, horizon) for _ in starts]
    runs, _ = session.simulator.explore(starts, actions)
    for start, sequence, run in zip(starts, actions, runs, strict=True):
        run = run[: max(int(0.8 * np.isfinite(run).all(axis=1).sum()), 1)]
        parts.append(Starts(run, places_along(start, sequence, run), np.full(len(run), plant)))
    return Starts.join(parts)


def random_starts(plants: Plants, episodes: int, horizon: int) -> Starts:
    """Return the states of random episodes, up to four fifths of the way to their end."""
    count = -(-episodes // (2 * len(plants.makers)))
    jobs = [(plant, plant, count, horizon) for plant in range(len(plants.makers))] * 2
    return Starts.join(list(plants.run(_random_starts, jobs)))
