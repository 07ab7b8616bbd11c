"""Training states for a fit, and how many episodes its plan allows."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from safe_shield.fitting.progress import Progress
from safe_shield.fitting.starts import StartPool
from safe_shield.plan import FULL_SIZE, Plan
from safe_shield.policies.policy import Policy
from safe_shield.settings import DataSettings
from safe_shield.simulation.agent_runs import explore_task
from safe_shield.simulation.checks import checked_samples
from safe_shield.simulation.episodes import Episodes, explore, explore_resumed, relabelled
from safe_shield.simulation.plants import Plants
from safe_shield.simulation.recovery import RECOVERED
from safe_shield.simulation.rollout import NEVER

MIN_EPISODES = 100
USEFUL_EPISODES = 450  # Fewer cannot bound the crash rate by 2%, and leave little freedom.
_ROUNDS = 6
_LEGS = {True: 30, False: 3}  # Of a chain of resumed episodes, if states can be set and if not.
_PILOTS, _PILOT_EPISODES = 4, 8
_MOST_NUMBERS = 1e8  # In the states of all the episodes, which is 800 MB.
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
        self.agent_runs: Episodes | None = None  # A sample of them, for the shield to keep.

    def planned_episodes(self, plan: Plan) -> tuple[int, float]:
        """Return the number of episodes for a fit, and the steps that one takes, or 0 if it is given."""
        pool = self.plants.set_aside(_PILOTS)
        if given := self.settings.episodes:
            return given, 0.0
        job, count = (0, 0, _PILOT_EPISODES, self.settings.horizon), _PILOTS if plan.size > 0.1 else 1
        pilots = [pilot for _ in range(count) for pilot in pool.run(explore, [job], serial=True)]
        steps = float(np.mean([pilot.cost for pilot in pilots])) / _PILOT_EPISODES
        numbers = max(pilot.states.size for pilot in pilots) / _PILOT_EPISODES
        most = plan.size * FULL_SIZE[self.plants.system.simulator is not None][0]
        episodes = max(min(most, plan.map_steps / steps), plan.size * 1000, MIN_EPISODES)
        return int(min(episodes, max(_MOST_NUMBERS / numbers, USEFUL_EPISODES))), steps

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
        parts = []
        for part in self.plants.run(task, jobs):
            parts.append(part)
            if progress is not None:
                progress(len(parts) / len(jobs))
        episodes = Episodes.join(parts)
        self.cost, self.count = self.cost + episodes.cost, self.count + len(episodes)
        self.blow_ups += episodes.blow_ups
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
