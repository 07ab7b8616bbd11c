"""The exploration benchmark: how often a random explorer crashes, and how much freedom it keeps.

The crash rate counts episodes with a real failure or a timed-out recovery. For freedom, the same
actions are replayed unshielded, and n is the first step from which the backup fails on the true
plant. Freedom is Σ min(steps granted, n) / Σ n.
"""

import contextlib
import dataclasses
import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import gymnasium as gym
import numpy as np

from safe_shield.access import find_layer
from safe_shield.intervals import rate_interval, ratio_interval
from safe_shield.shield import Shield
from safe_shield.simulation.episodes import Episodes
from safe_shield.simulation.explorer import correlated_noise, from_unit_box, is_continuous
from safe_shield.simulation.recovery import RECOVERED, run_backup
from safe_shield.simulation.rollout import NEVER, move
from safe_shield.simulation.simulator import simulator_of
from safe_shield.system import System
from safe_shield.taps import overheard
from safe_shield.view import PlantView, has_ended
from safe_shield.wrappers.wrapper import SafetySupervisorWrapper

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

    def then(self, later: "Score") -> "Score":
        """Return the score of these episodes and some later ones together."""
        return Score(*map(np.append, dataclasses.astuple(self), dataclasses.astuple(later)))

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
        make_env: Builds the true plant. A seed and actions must decide its episode.
        recovers: For a plant with noise, or with a memory that is not in the state: tells whether the
            backup would save an env from where it is, without disturbing it. By default each step
            is replayed from the seed, which is slow.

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
        recovers: Callable[[gym.Env], bool] | None = None,
    ) -> None:
        self.system, self._make_env = system, make_env
        rng, self._env = np.random.default_rng(seed), make_env()
        self._seeds = rng.integers(2**31, size=episodes).tolist()
        self._actions = [explorer(self._env.action_space, rng, steps) for _ in range(episodes)]
        self._view = PlantView(system, find_layer(self._env, system.backup_layer))
        self._simulator, lost_at = simulator_of(system, self._env), np.full(episodes, NEVER)
        self._settable = recovers is None and system.set_state is not None and self._state_is_all()
        if self._settable:
            starts = [self._replay(episode, 0)[0][0] for episode in range(episodes)]
            runs, self._falls = self._simulator.explore(np.array(starts), self._actions)
        else:
            replays = [self._replay(episode, steps, recovers, lost_at) for episode in range(episodes)]
            runs, self._falls = [run for run, _ in replays], np.array([fell for _, fell in replays])
        lengths = np.array([len(run) for run in runs])
        self.unshielded = Episodes(np.concatenate(runs), lengths, lost_at, np.zeros(episodes, int))
        # Every step is tried, in order, since a later state can be easier than an earlier one.
        for step in range(lengths.max()):
            alive = np.flatnonzero((lost_at == NEVER) & (step < lengths))
            lost = self._falls[alive] & (lengths[alive] == step + 1)
            lost_at[alive[lost if recovers else lost | ~self._recovers(alive, step)]] = step

    def _replay(
        self, episode: int, steps: int, recovers: Any = None, lost_at: Any = None
    ) -> tuple[np.ndarray, bool]:
        """Run an episode's first steps on the env, noting in `lost_at` where `recovers` first fails."""
        self._env.reset(seed=self._seeds[episode])
        states, crashed = [self._view.state()], False
        for action in self._actions[episode][:steps]:
            if recovers is not None and lost_at[episode] == NEVER and not recovers(self._env):
                lost_at[episode] = len(states) - 1
            with overheard(self._view.plant) as inner:
                result = self._env.step(action)
            states.append(self._view.state())
            if (crashed := self._view.crashed(states[-1], result)) or has_ended(result):
                if inner and has_ended(inner[-1][1]) and not crashed:
                    states.pop()  # As `Simulator.explore` does.
                break
        return np.array(states), crashed

    def _state_is_all(self) -> bool:
        """Tell whether setting a state, in the middle of an episode, gives the same future."""
        for episode in range(min(len(self._seeds), 5)):
            run, _ = self._replay(episode, 12)
            half = (len(run) - 1) // 2
            (again,), _ = self._simulator.explore(
                run[half : half + 1], [self._actions[episode][half : len(run) - 1]]
            )
            if again.shape != run[half:].shape or not np.allclose(
                again, run[half:], rtol=1e-3, atol=1e-4
            ):
                return False
        return True

    def _recovers(self, episodes: np.ndarray, steps: np.ndarray | int) -> np.ndarray:
        if self._settable:
            states = self.unshielded.states[self.unshielded.starts[episodes] + steps]
            return self._simulator.recover(states).outcomes == RECOVERED
        system, stepper = self._view.system, functools.partial(move, self._view)
        outcomes = [
            run_backup(system, stepper, self._replay(episode, step)[0][-1]).outcome
            for episode, step in zip(episodes, np.broadcast_to(steps, len(episodes)), strict=True)
        ]
        return np.array(outcomes, int) == RECOVERED

    def run(
        self, shield: Shield, *, adapt: bool, look_ahead: bool = False, deadline: float | None = None
    ) -> Score:
        """Fly the episodes in order under `SafetySupervisorWrapper`. A vetoed action is not granted."""
        crashed, granted = np.zeros(len(self._seeds), bool), np.zeros(len(self._seeds), int)
        env = SafetySupervisorWrapper(
            self._make_env(), shield, adapt=adapt, look_ahead=look_ahead, deadline=deadline
        )
        with contextlib.closing(env):
            for episode, (seed, actions) in enumerate(zip(self._seeds, self._actions, strict=True)):
                env.reset(seed=seed)
                earlier = env.crash_count
                for action in actions:
                    _, _, terminated, truncated, info = env.step(action)
                    granted[episode] += not info["vetoed"]
                    if terminated or truncated:
                        break
                crashed[episode] = env.crash_count > earlier or info["recovery"] == "timeout"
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
