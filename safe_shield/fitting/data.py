"""Training states for a fit, and how many of them the simulator's speed allows."""

import time
import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from safe_shield.errors import ShieldWarning
from safe_shield.settings import DataSettings
from safe_shield.simulation.checks import checked_samples
from safe_shield.simulation.episodes import NEVER, Episodes, explore
from safe_shield.simulation.plants import Plants
from safe_shield.simulation.recovery import RECOVERED

Progress = Callable[[str, float], None]

MIN_EPISODES = 100
_ROUNDS = 6
_SPREAD_SHARE = 0.6
_SPREAD = 2.0
_PILOT_EPISODES = 32
# Most episodes and most simulator steps, with a batched simulator and without.
_FULL_SIZE = {True: (27_000, 40e6), False: (16_000, 3e6)}
_SIMULATING_SHARE = 0.7  # Of the budget. The rest is for DTW, t-SNE and the network.


class TrainingData(NamedTuple):
    """(n, state size) states, their features, and the steps until the backup could not help."""

    states: np.ndarray
    features: np.ndarray
    steps_left: np.ndarray

    def labels(self, margin: int) -> np.ndarray:
        """Tell which states are safe for `margin` more steps."""
        return self.steps_left > margin


class Explorations:
    """Runs labelled exploring episodes, and remembers where they went.

    Later episodes start from the rarest recoverable states seen so far, so coverage spreads outward
    from the env's own start, and through no state that the system could not really be in.
    """

    def __init__(self, plants: Plants, settings: DataSettings, rng: np.random.Generator) -> None:
        self.plants, self.settings, self.rng = plants, settings, rng
        self._frontier: list[tuple[np.ndarray, np.ndarray]] = []

    def affordable_episodes(self) -> tuple[int, int]:
        """Return the number of episodes for a fit, and the most that the budget allows.

        The first is set by counting steps, so it is the same on every machine. The clock only
        halves it, as often as a slow simulator needs.
        """
        job = (0, 0, _PILOT_EPISODES // 4, np.empty((0, 0)), self.settings.horizon)
        steps, per_step = 0, np.inf
        for _ in range(4):  # The quickest of several, since the first may compile or load things.
            began = time.perf_counter()
            (pilot,) = self.plants.run(explore, [job], serial=True)
            per_step = min(per_step, (time.perf_counter() - began) / pilot.cost)
            steps += pilot.cost
        per_episode = steps / _PILOT_EPISODES
        most_episodes, most_steps = _FULL_SIZE[self.plants.system.simulator is not None]
        episodes = max(int(min(most_episodes, most_steps / per_episode)), 1000)
        most = int(2 * _SIMULATING_SHARE * self.settings.budget / (per_step * per_episode))
        while episodes > max(most, MIN_EPISODES):
            episodes = max(episodes // 2, MIN_EPISODES)
        if most < MIN_EPISODES:
            warnings.warn(
                f"a budget of {self.settings.budget:g} s allows {most} episodes of this simulator; "
                f"the fit runs {MIN_EPISODES}, the fewest that it can use, and will take longer",
                ShieldWarning,
                stacklevel=3,
            )
        return episodes, max(most, episodes)

    def _rare_states(self, count: int) -> np.ndarray:
        """Draw recoverable states so that each feature, in turn, is spread evenly over its range."""
        if not self._frontier:
            return np.empty((0, 0))
        states, features = map(np.concatenate, zip(*self._frontier, strict=True))
        weights = np.zeros(len(states))
        for values in features.T:
            bins = (12 * (values - values.min()) / (np.ptp(values) or 1)).astype(int)
            weights += 1 / (np.bincount(bins)[bins] + 20)
        return states[self.rng.choice(len(states), count, p=weights / weights.sum())]

    def _remember(self, data: TrainingData) -> None:
        """Keep some of a round's comfortably safe states as starts for the later rounds."""
        rows = np.flatnonzero(data.labels(2 * max(self.settings.margins)))
        rows = rows if len(rows) else np.flatnonzero(data.labels(0))
        if not len(rows):
            return
        if not self._frontier:
            # Unchecked, the spread runs away along whatever is harmless, such as altitude.
            low, middle, high = np.percentile(data.features[data.labels(0)], [1, 50, 99], axis=0)
            self._centre, self._radius = middle, _SPREAD * np.maximum(high - middle, middle - low)
        rows = self.rng.choice(rows, 20_000)
        rows = rows[(np.abs(data.features[rows] - self._centre) <= self._radius).all(axis=1)]
        if len(rows):
            self._frontier.append((data.states[rows], data.features[rows]))

    def run(self, count: int, starts: np.ndarray | None = None) -> Episodes:
        """Run `count` new episodes over all the plants, from `starts` and then the env's own."""
        plant_count, given = len(self.plants.makers), np.empty((0, 0)) if starts is None else starts
        chunks = plant_count * int(np.clip(count // (plant_count * 100), 2, max(2, count // 2000)))
        chunks = min(chunks, count)
        jobs = []
        for index in range(chunks):
            plant, size = index % plant_count, len(range(index, count, chunks))
            jobs.append((plant, plant, size, given[index::chunks], self.settings.horizon))
        return Episodes.join(list(self.plants.run(explore, jobs)))

    def gather(self, count: int, progress: Progress) -> TrainingData:
        """Run `count` episodes in rounds that spread further each time, and return their states."""
        system, size, rounds = self.plants.system, max(count // _ROUNDS, 2), []
        for done in range(_ROUNDS):
            progress("Exploring", done / _ROUNDS)
            starts = self._rare_states(int(_SPREAD_SHARE * size))
            # The sampler's states come last, so that the wildest of them seed no later round.
            if done == _ROUNDS - 1 and self.settings.spread_starts and system.sample_states:
                starts = checked_samples(system, self.rng, size // 2)
            episodes = self.run(size, starts)
            features = system.features_of(episodes.states)
            rounds.append(TrainingData(episodes.states, features, episodes.steps_left))
            if self.settings.spread_starts:
                self._remember(rounds[-1])
        progress("Exploring", 1.0)
        return TrainingData(*map(np.concatenate, zip(*rounds, strict=True)))

    def sample(self, progress: Progress) -> TrainingData:
        """Label independent states, as the paper does. With no sampler, exploration finds them."""
        system, count = self.plants.system, self.settings.states
        if system.sample_states is not None:
            states = checked_samples(system, self.rng, count)
        else:
            found = self.gather(max(count // 10, MIN_EPISODES), progress).states
            states = found[self.rng.choice(len(found), count, replace=count > len(found))]
        progress("Labelling", 0.0)
        plants = self.rng.integers(len(self.plants.makers), size=count)
        safe = self.plants.recover(states, plants).outcomes == RECOVERED
        progress("Labelling", 1.0)
        return TrainingData(states, system.features_of(states), np.where(safe, NEVER, 0))
