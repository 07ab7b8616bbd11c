"""The stages from a whole `System` to a calibrated map, in order."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from safe_shield.core.report import Report
from safe_shield.errors import BadSystemError, warn
from safe_shield.fitting.calibration import calibrate
from safe_shield.fitting.data import Explorations, Focus, TrainingData
from safe_shield.fitting.maps import CountedMap, best_map, counted_maps, fly_landmarks, learn_mappings
from safe_shield.fitting.neighbours import Distance
from safe_shield.fitting.progress import Progress
from safe_shield.fitting.resuming import Rule, calibrate_resumed
from safe_shield.fitting.task_check import check_task
from safe_shield.intervals import trials_needed
from safe_shield.map.dsaf import BeliefMap, Stakes, closing_share
from safe_shield.map.fusion import belief_of
from safe_shield.map.grid import Grid, look_up
from safe_shield.map.mapping import CustomMapping, Mapping
from safe_shield.map.prior import TrainingBeliefs
from safe_shield.map.safety_map import Landmarks
from safe_shield.plan import Plan
from safe_shield.settings import USUAL_CRASH_RATE, Settings
from safe_shield.simulation.agent_runs import agent_runs
from safe_shield.simulation.episodes import Episodes
from safe_shield.simulation.plants import Plants, actuator_variants, variants_of
from safe_shield.system import System

# Shares of the episodes that are held out to choose the margin, and then the threshold.
_MARGIN_SHARE, _THRESHOLD_SHARE = 0.1, 0.35
# Resumed episodes get this share of the fit's steps, and are at most this share of its episodes.
_RESUMED_STEPS, _RESUMED_EPISODES = 0.2, 0.04


class Fitted(NamedTuple):
    """A map, with its p_t and its record.

    Attributes:
        probes: A few states by which to recognise the system.
        lessons: The labelled rows that the screen begins with.
    """

    mapping: Mapping
    beliefs: BeliefMap
    threshold: float
    probes: np.ndarray
    report: Report | None
    landmarks: Landmarks | None
    agent_runs: Episodes | None = None
    lessons: np.ndarray | None = None

    def safety(self, system: System, states: np.ndarray) -> np.ndarray:
        """Γ_d of (n, state size) states."""
        return look_up(self.beliefs.prior[:, 0], self.beliefs.grid.locate(self.mapping(system, states)))


class Fit:
    """One fit's settings, workers and random numbers. `run` goes through the stages.

    Args:
        most_steps: To which the map's episodes may grow, where `max_crash_rate` needs more of them.
    """

    def __init__(
        self,
        system: System,
        settings: Settings,
        seed: int,
        n_jobs: int | None,
        progress: Progress | None,
        *,
        most_steps: float = 0.0,
        focus: Focus | None = None,
    ) -> None:
        self.system, self.settings, self.seed = system, settings, int(seed)
        self.rng, self.progress = np.random.default_rng(seed), progress or (lambda *_: None)
        variants = variants_of(system) if settings.data.use_variants else []
        self.plants = Plants(system, [system.make_env, *variants], self.seed, n_jobs)
        self.notes: list[str] = []
        self.focus, self.policy = focus, focus and focus.policy
        if settings.data.use_variants and (dropped := len(actuator_variants(system)) - len(variants)):
            self.notes.append(
                f"{dropped} of the actuator variants were dropped, since the backup fails on them."
            )
        self.explorations = Explorations(self.plants, settings.data, self.rng)
        self.plan = Plan.of(system, settings)
        self._most_steps = most_steps or np.inf

    def run(
        self,
        distance: Distance | None,
        own_mapping: CustomMapping | None,
        own_prior: Callable[[np.ndarray], Any] | None,
        most_episodes: int | None = None,
    ) -> Fitted:
        exploring = self.settings.data.source == "exploration"
        calibrated = exploring or self.settings.switch.threshold is None
        episodes = self.count_episodes() if calibrated else 0
        if most_episodes and not self.settings.switch.max_crash_rate:  # That needs its number.
            episodes = min(episodes, most_episodes)
        data = self.simulate(episodes)
        mappings: list[tuple[Mapping, Any]]
        lessons = None
        if own_mapping is None:
            count = self.settings.network.candidates if calibrated else 1
            self.progress("Embedding", 0.0)
            flown = fly_landmarks(self.plants, data, self.settings, self.rng)
            if exploring:
                lessons = flown.lessons(self.system, data, np.random.default_rng(self.seed))
            mappings = [
                *learn_mappings(
                    self.plants, data, flown, self.settings, count, distance, self.rng, self.progress
                )
            ]
        else:
            mappings, size = [(own_mapping, None)], own_mapping(self.system, data.states[:1]).shape[1]
            self.settings = self.settings.replace(extent=own_mapping.extent, dimensions=size)
        settings = self.settings
        grid = Grid(settings.prior.cells, settings.prior.extent, settings.embedding.dimensions)
        maps = [
            each
            for pair in mappings
            for each in counted_maps(self.system, data, *pair, grid, settings, own_prior)
        ]
        chosen, report = self._calibrate(maps, episodes) if calibrated else (maps[0], None)
        if blow_ups := self.explorations.blow_ups:
            self.notes.append(
                f"The simulator blew up, or returned NaN, in {blow_ups:,} runs. Each counts as a crash."
            )
            warn(self.notes[-1])
        mapping, landmarks, _, margin, prior, support = chosen
        threshold = report.threshold if report else settings.switch.threshold or 0.0
        # Feedback must not hold the real plant to a rate that the episodes were too few to ask for.
        rate = settings.switch.max_crash_rate or (report and report.max_crash_rate)
        stakes = Stakes(
            margin,
            crash_rate=rate or USUAL_CRASH_RATE,
            safe_share=closing_share(threshold, settings.prior.initial_uncertainty),
        )
        training = None
        if settings.revision.revise:
            labels = data.labels(margin)
            beliefs = belief_of(labels, settings.prior.initial_uncertainty)
            training = TrainingBeliefs(
                data.features, grid.locate(mapping(self.system, data.states)), labels, beliefs, settings
            )
        if threshold >= (highest := prior[:, 0].max()):
            raise ValueError(
                f"threshold {threshold:g} closes every cell: the highest Γ_d is {highest:.3g}. Lower "
                "it, or give each cell more evidence, with more states or fewer cells"
            )
        if report and self.policy:
            self.progress("Checking the task", 0.0)
            safety = functools.partial(chosen.safety, self.system)
            task = check_task(self.plants, self.policy, safety, threshold)
            report = dataclasses.replace(report, task=task)
            self.progress("Checking the task", 1.0)
        dsaf = BeliefMap.start(grid, settings.feedback, stakes, prior, support, training)
        probes = data.states[np.linspace(0, len(data.states) - 1, 8).astype(int)]
        return Fitted(
            mapping, dsaf, threshold, probes, report, landmarks, self.explorations.agent_runs, lessons
        )

    def count_episodes(self) -> int:
        """Return how many episodes to simulate in all."""
        given, rate = self.settings.data.episodes, self.settings.switch.max_crash_rate
        usual, steps = self.explorations.planned_episodes(self.plan)
        most = given or max(usual, self._most_steps / steps)
        needed = int(np.ceil(trials_needed(rate) / _THRESHOLD_SHARE)) + 1 if rate else 0
        if needed > most:
            raise ValueError(
                f"max_crash_rate={rate:g} cannot be shown: that takes {needed:,} episodes, and "
                + (f"episodes is {given:,}" if given else f"there is time for about {most:,.0f}")
                + f". Raise {'episodes' if given else 'budget'}, or accept a higher rate"
            )
        return max(usual, needed)

    def simulate(self, episodes: int) -> TrainingData:
        """Return the training data, which takes its share of `episodes` if it explores."""
        if self.settings.data.source == "exploration":
            count = int(episodes * (1 - _MARGIN_SHARE - _THRESHOLD_SHARE))
            data = self.explorations.gather(count, self.progress, self.focus)
        else:
            data = self.explorations.sample(self.progress)
        if not np.isfinite(data.features).all():
            state = data.states[~np.isfinite(data.features).all(axis=1)][0]
            raise BadSystemError(f"features is not finite in the state {state}")
        safe = data.labels(min(self.settings.data.margins))
        if safe.all() or not safe.any():
            raise BadSystemError(
                f"the labels are of one class only: all {len(safe):,} training states are "
                f"{'safe' if safe.any() else 'unsafe'}. Check `recovered` and `failed`, and give "
                "sample_states that reach both sides of the backup's limits"
            )
        return data

    def _calibrate(self, maps: list[CountedMap], simulated: int) -> tuple[CountedMap, Report]:
        chosen, switch, explorations = maps[0], self.settings.switch, self.explorations
        self.progress("Calibrating", 0.0)
        if len(maps) > 1:
            runs = agent_runs(self.plants, self.policy, [0.0, 0.05] * 9) if self.policy else []
            task = [run.states[: run.acted_in] for _, run in runs]
            held_out = explorations.run(int(simulated * _MARGIN_SHARE))
            chosen = best_map(self.system, maps, held_out, switch, task)
        episodes = explorations.run(
            int(simulated * _THRESHOLD_SHARE),
            progress=lambda done: self.progress("Calibrating", 0.2 + 0.7 * done),
        )
        safety, table = chosen.safety(self.system, episodes.states), chosen.prior[:, 0].copy()
        report = calibrate(
            self.plants,
            episodes,
            safety,
            table,
            switch,
            margin=chosen.margin,
            simulated=simulated,
        )
        self.progress("Calibrating", 1.0)
        if not self.settings.data.resumed_starts:
            return chosen, report
        self.progress("Resuming", 0.0)
        resumed = calibrate_resumed(
            self.plants,
            Rule(chosen.mapping, chosen.grid, table, report.threshold),
            self.settings.data.horizon,
            _RESUMED_STEPS
            * explorations.cost
            / (1 if self.system.set_state else 3),  # Replays swell the cost.
            max(int(_RESUMED_EPISODES * simulated), 10),
        )
        self.progress("Resuming", 1.0)
        return chosen, dataclasses.replace(report, resumed=resumed)
