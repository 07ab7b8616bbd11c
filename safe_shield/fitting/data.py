"""Training states for a fit, and how many of them the simulator's speed allows."""

import time
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from safe_shield.cuts import note_cut
from safe_shield.errors import warn
from safe_shield.fitting.progress import Progress
from safe_shield.fitting.starts import StartPool
from safe_shield.policies.policy import Policy
from safe_shield.settings import DataSettings
from safe_shield.simulation.agent_runs import explore_task
from safe_shield.simulation.checks import checked_samples
from safe_shield.simulation.episodes import NEVER, Episodes, explore, explore_resumed, relabelled
from safe_shield.simulation.plants import Plants
from safe_shield.simulation.recovery import RECOVERED

MIN_EPISODES = 100
USEFUL_EPISODES = 450  # Fewer cannot bound the crash rate by 2%, and leave little freedom.
_OVERRUN = 3  # Budgets that those may take, so that a long search for a backup is not wasted.
_ROUNDS = 6
_LEGS = {True: 30, False: 3}  # Of a chain of resumed episodes, if states can be set and if not.
_PILOTS, _PILOT_EPISODES = 4, 8
_PILOT_SHARE = 0.03  # Of the budget. After that much, no further pilot begins.
# Most episodes and most simulator steps, with a batched simulator and without.
_FULL_SIZE = {True: (27_000, 40e6), False: (16_000, 3e6)}
_MOST_NUMBERS = 1e8  # In the states of all the episodes, which is 800 MB.
_REPLAY_ALLOWANCE = 1.5  # More steps, where some only lead back to a state.
_SIMULATING_SHARE = 0.7  # Of the budget. The rest is for DTW, t-SNE and the network.
# An agent's runs get this share of the steps of the random training episodes, and at most so many.
_TASK_SHARE, _MOST_TASK_STEPS = 0.8, 2e6
_KEPT_RUNS, _KEPT_NUMBERS = 2000, 2_000_000  # The most pieces of them that a shield keeps, and entries.


class TrainingData(NamedTuple):
    """(n, state size) states, their features, and the steps until the backup could not help.

    `places` and `plants` are how a simulator gets back to each state, and on which plant it can.
    `episodes` counts the independent runs or samples that they come from. `final` marks the last state
    of each lost run, in which the env may have ended.
    """

    states: np.ndarray
    features: np.ndarray
    steps_left: np.ndarray
    places: np.ndarray
    plants: np.ndarray
    final: np.ndarray
    episodes: int

    def labels(self, margin: int) -> np.ndarray:
        """Tell which states are safe for `margin` more steps."""
        return self.steps_left > margin


class Focus(NamedTuple):
    """Where a fit explores besides: along an agent's runs, new and `earlier`, and from some `states`."""

    policy: Policy | None = None
    states: np.ndarray | None = None
    earlier: Episodes | None = None


class Explorations:
    """Runs the simulations of one fit."""

    def __init__(self, plants: Plants, settings: DataSettings, rng: np.random.Generator) -> None:
        self.plants, self.settings, self.rng = plants, settings, rng
        self.cost = self.count = self.blow_ups = 0  # Simulator steps, episodes and blow-ups so far.
        self.seconds = 0.0
        self.agent_runs: Episodes | None = None  # A sample of them, for the shield to keep.

    def affordable_episodes(self, spent: float = 0.0) -> tuple[int, int]:
        """Return the number of episodes for a fit, and the most that the budget allows.

        The first is set by counting steps, so it is the same on every machine. The clock only
        cuts it, in coarse steps, as far as a slow simulator needs.

        Args:
            spent: Seconds that finding a backup took. They count for as long as a useful map is left.
        """
        pilots = self.plants.set_aside(_PILOTS)
        if given := self.settings.episodes:
            return given, given
        job, costs, seconds = (0, 0, _PILOT_EPISODES, self.settings.horizon), list[int](), list[float]()
        numbers = 1.0  # That an episode's states hold.
        # The first may compile or load things, so its time is not held against the simulator.
        while len(costs) < _PILOTS and sum(seconds[1:]) < _PILOT_SHARE * self.settings.budget:
            began = time.perf_counter()
            (pilot,) = pilots.run(explore, [job], serial=True)
            seconds.append(time.perf_counter() - began)
            costs.append(pilot.cost)
            numbers = max(numbers, pilot.states.size / _PILOT_EPISODES)
        per_step, per_episode = np.divide(seconds, costs).min(), np.mean(costs) / _PILOT_EPISODES
        most_episodes, most_steps = _FULL_SIZE[self.plants.system.simulator is not None]
        most_steps *= 1 if self.plants.system.set_state else _REPLAY_ALLOWANCE
        full = max(int(min(most_episodes, most_steps / per_episode)), 1000)
        full = episodes = min(full, max(int(_MOST_NUMBERS / numbers), USEFUL_EPISODES))
        whole = 2 * _SIMULATING_SHARE * self.settings.budget / (per_step * per_episode)
        most = int(whole * max(1 - spent / self.settings.budget, 1 / 3))
        while episodes > max(most, MIN_EPISODES):
            episodes = max(episodes * 7 // 10, MIN_EPISODES)
        useful = min(int(_OVERRUN * whole) // 50 * 50, USEFUL_EPISODES) if spent else 0
        episodes, most = max(episodes, useful), max(most, useful)
        if episodes < full:
            note_cut("budget", f"left time for {episodes:,} of {full:,} episodes")
        if most < MIN_EPISODES:
            warn(
                f"a budget of {self.settings.budget:g} s allows {most} episodes of this simulator; "
                f"the fit runs {MIN_EPISODES}, the fewest that it can use, and will take longer"
            )
        return episodes, max(most, episodes)

    def run(
        self,
        count: int,
        direct: Any = (),
        calmed: Any = (),
        progress: Callable[[float], None] | None = None,
    ) -> Episodes:
        """Run `count` new episodes, shared evenly among the plants. The starts are as in `explore`."""
        plant_count, jobs = len(self.plants.makers), []
        chunks = min(count, plant_count * int(np.clip(count // (plant_count * 200), 2, 20)))
        for index in range(chunks):
            plant, size = index % plant_count, len(range(index, count, chunks))
            starts = direct[index::chunks], calmed[index::chunks]
            jobs.append((plant, plant, size, self.settings.horizon, *starts))
        return self._join(explore, jobs, progress)

    def run_resumed(self, count: int) -> Episodes:
        """Run about `count` episodes that start where recoveries leave the plant."""
        plant_count, legs = len(self.plants.makers), _LEGS[self.plants.system.set_state is not None]
        size, horizon = -(-count // (2 * plant_count)), self.settings.horizon
        return self._join(explore_resumed, [(p, p, size, horizon, legs) for p in range(plant_count)] * 2)

    def _join(
        self,
        task: Callable[..., Episodes],
        jobs: list[Any],
        progress: Callable[[float], None] | None = None,
    ) -> Episodes:
        began, parts = time.perf_counter(), []
        for part in self.plants.run(task, jobs):
            parts.append(part)
            if progress is not None:
                progress(len(parts) / len(jobs))
        episodes = Episodes.join(parts)
        self.cost, self.count = self.cost + episodes.cost, self.count + len(episodes)
        self.blow_ups += episodes.blow_ups
        self.seconds += time.perf_counter() - began
        return episodes

    def run_task(self, policy: Policy) -> Episodes:
        """Explore along an agent's runs, in proportion to what has been simulated so far."""
        count = max(2 * len(self.plants.makers), 6)
        steps = min(_TASK_SHARE * self.cost, _MOST_TASK_STEPS) / count
        jobs = [(plant := job % len(self.plants.makers), plant, policy, steps) for job in range(count)]
        return Episodes.join(self.plants.run_with_agent(explore_task, jobs))

    def _follow(self, focus: Focus) -> Episodes:
        parts = [] if focus.policy is None else [self.run_task(focus.policy)]
        if (earlier := focus.earlier) is not None:
            groups = np.arange(len(earlier)) % (2 * len(self.plants.makers))
            jobs = [
                (job // 2, job // 2, earlier.only(groups == job)) for job in np.unique(groups).tolist()
            ]
            parts += self.plants.run(relabelled, jobs)
        return Episodes.join(parts)

    def gather(self, count: int, progress: Progress, focus: Focus | None = None) -> TrainingData:
        """Run `count` episodes in rounds that spread further each time, and return their states."""
        system, settings, size = self.plants.system, self.settings, max(count // _ROUNDS, 2)
        pool, fifth, rounds = StartPool(self.rng), size // 5, []
        settable = system.set_state is not None

        def keep(episodes: Episodes) -> np.ndarray:
            features = system.features_of(episodes.states)
            # Any plant can be put into a state, and the landmarks' recoveries are the nominal one's.
            plants = np.repeat(episodes.plants * (not settable), episodes.lengths).astype(np.int8)
            final = np.zeros(len(features), bool)
            final[episodes.starts + episodes.lengths - 1] = episodes.lost_at != NEVER
            rounds.append(
                (episodes.states, features, episodes.steps_left, plants, final, episodes.replays)
            )
            return features

        for done in range(_ROUNDS):
            progress("Exploring", done / _ROUNDS)
            direct, calmed = [], []
            if pool:
                direct, calmed = [*pool.rare(fifth)], [*pool.rare(fifth)]
                direct += [*pool.crossed(3 * fifth // 2)] if settings.cross_starts else []
                # The sampler's states come last, so that the wildest of them seed no later round.
                if done == _ROUNDS - 1 and system.sample_states is not None:
                    direct += [*checked_samples(system, self.rng, fifth + 1)]
            if done == 1 and settings.resumed_starts:
                episodes = self.run_resumed(size)
            else:
                episodes = self.run(size, np.array(direct), np.array(calmed))
            features = keep(episodes)
            if settings.spread_starts and settable:
                pool.remember(episodes, features)
        progress("Exploring", 1.0)
        if focus and (focus.policy is not None or focus.earlier is not None):
            progress("Following the agent", 0.0)
            keep(followed := self._follow(focus))
            if settable:
                most = min(_KEPT_RUNS, _KEPT_NUMBERS * len(followed) // followed.states.size)
                self.agent_runs = followed.sample(most, np.random.default_rng(0))
            progress("Following the agent", 1.0)
        if focus and focus.states is not None:
            keep(self.run(count, focus.states[self.rng.integers(len(focus.states), size=count)]))
        *parts, replays = zip(*rounds, strict=True)
        states, features, steps_left, plants, final = map(np.concatenate, parts)
        return TrainingData(
            states,
            features,
            steps_left,
            states if settable else np.concatenate(replays),
            plants,
            final,
            count,
        )

    def sample(self, progress: Progress) -> TrainingData:
        """Label independent states, as the paper does. With no sampler, exploration finds them."""
        system, count = self.plants.system, self.settings.states
        plants = None
        if system.sample_states is not None:
            states = places = checked_samples(system, self.rng, count)
        else:
            found = self.gather(max(count // 10, MIN_EPISODES), progress)
            rows = np.flatnonzero(~found.final)
            rows = self.rng.choice(rows, count, replace=count > len(rows))
            states, places = found.states[rows], found.places[rows]
            plants = found.plants[rows] if system.set_state is None else None
        progress("Labelling", 0.0)
        labelled_on = (
            self.rng.integers(len(self.plants.makers), size=count) if plants is None else plants
        )
        safe = self.plants.recover(places, labelled_on).outcomes == RECOVERED
        progress("Labelling", 1.0)
        homes = np.zeros(count, int) if plants is None else plants
        return TrainingData(
            states,
            system.features_of(states),
            np.where(safe, NEVER, 0),
            places,
            homes,
            np.zeros(count, bool),
            count,
        )
