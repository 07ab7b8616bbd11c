"""The exploration benchmark: how often a random explorer crashes, and how much freedom it keeps.

The crash rate counts episodes with a real failure or a timed-out recovery. For freedom, the same
actions are replayed unshielded, and n is the first step from which the backup fails on the true
plant. Freedom is Σ min(steps granted, n) / Σ n.
"""

import contextlib
import dataclasses
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import gymnasium as gym
import numpy as np

from safe_shield.evaluation.statistics import rate_interval, ratio_interval
from safe_shield.runtime.shield import Shield
from safe_shield.runtime.wrapper import SafetySupervisorWrapper
from safe_shield.simulation.episodes import NEVER, Episodes
from safe_shield.simulation.explorer import correlated_noise, from_unit_box, is_continuous
from safe_shield.simulation.recovery import RECOVERED
from safe_shield.simulation.simulator import simulator_of
from safe_shield.system import System, find_layer

# (action space, generator, steps) -> one episode's actions.
Explorer = Callable[[Any, np.random.Generator, int], Any]


def motor_explorer(space: Any, rng: np.random.Generator, steps: int) -> np.ndarray:
    """The quadcopter's explorer: AR(1) noise of a random colour and scale, plus one offset."""
    noise = correlated_noise(rng, rng.choice([0.0, 0.8, 0.95]), steps, space.shape[0])
    unit = rng.choice([0.2, 0.5, 1.0]) * noise + rng.normal(0, 0.3)
    return from_unit_box(space, np.clip(unit, -1, 1))


def uniform_explorer(space: Any, rng: np.random.Generator, steps: int) -> Any:
    """The explorer for other envs: uniform actions, a Box's scaled anew in each episode."""
    if is_continuous(space):
        unit = rng.uniform(-1, 1, (steps, int(np.prod(space.shape))))
        return from_unit_box(space, rng.choice([0.1, 0.3, 1.0]) * unit)
    return (space.start + rng.integers(space.n, size=steps)).tolist()


@dataclass(frozen=True)
class Score:
    """For each episode: whether it crashed, the safe steps granted, and the safe steps in all."""

    crashed: np.ndarray
    granted: np.ndarray
    possible: np.ndarray

    @property
    def crash_rate(self) -> float:
        return float(self.crashed.mean())

    @property
    def freedom(self) -> float:
        return float(self.granted.sum() / max(self.possible.sum(), 1))

    def last(self, episodes: int) -> "Score":
        """Return the score of the last episodes alone."""
        return Score(*(values[-episodes:] for values in dataclasses.astuple(self)))

    def as_dict(self) -> dict[str, Any]:
        """Return the counts and both scores, with their 95% intervals."""
        crashes, episodes = int(self.crashed.sum()), len(self.crashed)
        return {
            "episodes": episodes,
            "crashes": crashes,
            "crash_rate": self.crash_rate,
            "crash_rate_interval": rate_interval(crashes, episodes),
            "freedom": self.freedom,
            "freedom_interval": ratio_interval(self.granted, self.possible),
        }


class ExplorationBenchmark:
    """A fixed set of exploring episodes on a true plant, against which shields are scored.

    Args:
        system: Gives the backup, and access to the state.
        make_env: Builds the true plant. It must be deterministic once it is reset.

    Attributes:
        unshielded: The episodes with no shield.
    """

    def __init__(
        self,
        system: System,
        make_env: Callable[[], gym.Env],
        explorer: Explorer = uniform_explorer,
        *,
        episodes: int = 4000,
        steps: int = 250,
        seed: int = 0,
    ) -> None:
        self.system, self._make_env = system, make_env
        rng, env = np.random.default_rng(seed), make_env()
        self._seeds = rng.integers(2**31, size=episodes).tolist()
        self._actions = [explorer(env.action_space, rng, steps) for _ in range(episodes)]
        plant, starts = find_layer(env, system.backup_layer), []
        for episode_seed in self._seeds:
            env.reset(seed=episode_seed)
            starts.append(system.read_state(plant))
        self._simulator = simulator_of(system, env)
        runs, self._falls = self._simulator.explore(np.array(starts), self._actions)
        lengths = np.array([len(run) for run in runs])
        lost_at = np.full(episodes, NEVER)
        self.unshielded = Episodes(np.concatenate(runs), lengths, lost_at, np.zeros(episodes, int))
        # Every step is tried, in order, since a later state can be easier than an earlier one.
        for step in range(lengths.max()):
            alive = np.flatnonzero((lost_at == NEVER) & (step < lengths))
            lost = ~self._recovers(alive, step) | (self._falls[alive] & (lengths[alive] == step + 1))
            lost_at[alive[lost]] = step

    def _recovers(self, episodes: np.ndarray, steps: np.ndarray | int) -> np.ndarray:
        states = self.unshielded.states[self.unshielded.starts[episodes] + steps]
        return self._simulator.recover(states).outcomes == RECOVERED

    def run(self, shield: Shield, *, adapt: bool) -> Score:
        """Fly the episodes in order under `SafetySupervisorWrapper`."""
        crashed, granted = np.zeros(len(self._seeds), bool), np.zeros(len(self._seeds), int)
        with contextlib.closing(SafetySupervisorWrapper(self._make_env(), shield, adapt=adapt)) as env:
            for episode, (seed, actions) in enumerate(zip(self._seeds, self._actions, strict=True)):
                env.reset(seed=seed)
                start = self.unshielded.states[self.unshielded.starts[episode]]
                may_start = shield.safety(start) > shield.threshold
                for action in actions:
                    _, _, terminated, truncated, info = env.step(action)
                    granted[episode] += may_start
                    if terminated or truncated:
                        break
                failed = info["cost"] >= 1 and not info["intervened"]
                crashed[episode] = failed or info["recovery"] in ("crashed", "timeout")
        return Score(crashed, *self.unshielded.freedom_steps(granted))

    def judge(self, closed: np.ndarray) -> Score:
        """Score any fixed rule, given the states of `unshielded` at which it would hand over."""
        episodes = self.unshielded
        handovers = episodes.handovers(closed)
        stopped = handovers < episodes.lengths - self._falls  # A crash comes before any hand-over.
        crashed = self._falls & ~stopped
        late = np.flatnonzero(stopped & (handovers >= episodes.lost_at))
        crashed[late] = ~self._recovers(late, handovers[late])
        return Score(crashed, *episodes.freedom_steps(handovers))
