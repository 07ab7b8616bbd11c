"""`fit_shield`: the stages, in order."""

import contextlib
import dataclasses
import numbers
from collections.abc import Callable
from typing import Any, Literal

import numpy as np

from safe_shield.beliefs.dsaf import BeliefMap, Stakes, closing_share
from safe_shield.beliefs.fusion import belief_of
from safe_shield.beliefs.grid import Grid
from safe_shield.beliefs.prior import TrainingBeliefs
from safe_shield.core.mapping import CustomMapping, Mapping
from safe_shield.core.report import Report
from safe_shield.discovery.complete import complete
from safe_shield.errors import BadSystemError, require_choice, require_count, warn
from safe_shield.evaluation.statistics import trials_needed
from safe_shield.fitting.calibration import calibrate
from safe_shield.fitting.data import Explorations, TrainingData
from safe_shield.fitting.maps import CountedMap, best_map, counted_maps, learn_mappings
from safe_shield.fitting.neighbours import Distance
from safe_shield.fitting.progress import Progress, progress_bar
from safe_shield.fitting.resuming import Rule, calibrate_resumed
from safe_shield.settings import PRESETS, USUAL_CRASH_RATE, Settings, ignored_settings
from safe_shield.shield import Shield
from safe_shield.simulation.plants import Plants, actuator_variants, variants_of
from safe_shield.system import System

# Shares of the episodes that are held out to choose the margin, and then the threshold.
_MARGIN_SHARE, _THRESHOLD_SHARE = 0.1, 0.35
# Resumed episodes get this share of the fit's steps, and are at most this share of its episodes.
_RESUMED_STEPS, _RESUMED_EPISODES = 0.2, 0.04


def fit_shield(
    system: System,
    *,
    preset: str = "default",
    seed: int = 0,
    max_crash_rate: float | None = None,
    distance: Distance | None = None,
    mapping: CustomMapping | None = None,
    prior: Callable[[np.ndarray], Any] | None = None,
    n_jobs: int | None = -1,
    progress: Progress | Literal[False] | None = None,
    **settings: Any,
) -> Shield:
    """Learn where the system's backup can still recover, from its nominal simulator alone.

    Args:
        system: The simulator, and whatever else is known. It is checked first, and what it leaves out
            is found: `shield.system` is the result.
        preset: "default", or "paper" for the method as published.
        seed: The same seed gives the same shield, whatever `n_jobs` is. With a simulator so slow
            that `budget` cuts the fit short, that also takes the same `episodes`.
        max_crash_rate: The share of exploring episodes that may crash, in simulation and at 95%
            confidence. The margin and p_t are chosen for it, and `shield.report` says how they did.
            If none meets it, a `ShieldWarning` says why and `shield.report.met` is false.
        distance: Takes the place of DTW: two (steps, state size) recoveries -> a number.
        mapping: Takes the place of the learned state mapping.
        prior: Takes the place of the simulated prior: (n, dimensions) cell centres -> (n, 3)
            beliefs (safe, unsafe, uncertainty).
        n_jobs: Workers for the rollouts and DTW, as in joblib.
        progress: Called with each stage's name and the share of it that is done. By default there
            is a bar in a terminal or a notebook, which False turns off.
        **settings: Any field of a class in `safe_shield.settings`, such as `budget=60` (seconds).

    Raises:
        BadSystemError: The system cannot be fitted as it stands, or no backup was found.
        ValueError: A setting is out of range, or the budget cannot show `max_crash_rate`.
    """
    require_choice("preset", preset, PRESETS)
    require_count("seed", seed, 0)
    if n_jobs is not None and (
        isinstance(n_jobs, bool) or not isinstance(n_jobs, numbers.Integral) or not n_jobs
    ):
        raise ValueError(
            f"n_jobs must be None or a whole number other than 0, as in joblib, got {n_jobs!r}"
        )
    for name, function in {"distance": distance, "prior": prior, "progress": progress or None}.items():
        if function is not None and not callable(function):
            raise ValueError(f"{name} must be a function, got {function!r}")
    if mapping is not None and not isinstance(mapping, CustomMapping):
        raise ValueError(f"mapping must be CustomMapping(function, extent), got {mapping!r}")
    if max_crash_rate is not None:
        settings["max_crash_rate"] = max_crash_rate
    given = [*settings, *["distance"] * (distance is not None)]
    if prior is not None:
        settings["revise"] = False  # There are no training beliefs to revise.
    chosen = PRESETS[preset].replace(**settings)
    if not isinstance(system, System):
        raise BadSystemError(f"expected a safe_shield.System, got {system!r}")
    ignored = ignored_settings(
        chosen,
        given,
        own_mapping=mapping is not None,
        own_prior=prior is not None,
        sampled=system.sample_states is not None,
    )
    if None in (system.controller, system.recovered):
        ignored.pop("budget", None)
    if ignored:
        warn("this fit ignores " + "; ".join(f"{name} ({why})" for name, why in ignored.items()))
    with contextlib.ExitStack() as shown:
        if progress is None:
            progress = shown.enter_context(progress_bar(system.controller is None))
        show = progress or (lambda *_: None)
        found = complete(
            system, chosen, seed, n_jobs, show, picks_features=preset != "paper" and mapping is None
        )
        fit = Fit(found.system, chosen, seed, n_jobs, show, spent=found.seconds)
        shield = fit.run(preset, distance, mapping, prior)
    if shield.report is not None:
        notes = (*found.notes, *fit.notes)
        shield.report = dataclasses.replace(shield.report, backup=found.record, notes=notes)
        for concern in shield.report.concerns:
            warn(concern)
    elif found.notes:  # There is no report to hold them.
        warn(" ".join(found.notes))
    return shield


class Fit:
    """One fit's settings, workers and random numbers. `run` goes through the stages."""

    def __init__(
        self,
        system: System,
        settings: Settings,
        seed: int,
        n_jobs: int | None,
        progress: Progress | None,
        *,
        spent: float = 0.0,
    ) -> None:
        self.system, self.settings, self.seed = system, settings, int(seed)
        self.rng, self.progress = np.random.default_rng(seed), progress or (lambda *_: None)
        variants = variants_of(system) if settings.data.use_variants else []
        self.plants = Plants(system, [system.make_env, *variants], self.seed, n_jobs)
        self.notes: list[str] = []
        if settings.data.use_variants and (dropped := len(actuator_variants(system)) - len(variants)):
            self.notes.append(
                f"{dropped} of the actuator variants were dropped, since the backup fails on them."
            )
        budget = max(settings.data.budget - spent, settings.data.budget / 3)
        self.explorations = Explorations(
            self.plants, dataclasses.replace(settings.data, budget=budget), self.rng
        )

    def run(
        self,
        preset: str,
        distance: Distance | None,
        own_mapping: CustomMapping | None,
        own_prior: Callable[[np.ndarray], Any] | None,
    ) -> Shield:
        exploring = self.settings.data.source == "exploration"
        calibrated = exploring or self.settings.switch.threshold is None
        episodes = self.count_episodes() if calibrated else 0
        data = self.simulate(episodes)
        mappings: list[tuple[Mapping, Any]]
        if own_mapping is None:
            count = self.settings.network.candidates if calibrated else 1
            mappings = [
                *learn_mappings(
                    self.plants, data, self.settings, count, distance, self.rng, self.progress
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
        return Shield(
            self.system,
            mapping,
            BeliefMap.start(grid, settings.feedback, stakes, prior, support, training),
            settings,
            threshold=threshold,
            probes=data.states[np.linspace(0, len(data.states) - 1, 8).astype(int)],
            origin={"preset": preset, "seed": self.seed},
            report=report,
            landmarks=landmarks,
        )

    def count_episodes(self) -> int:
        """Return how many episodes to simulate in all."""
        given, rate = self.settings.data.episodes, self.settings.switch.max_crash_rate
        usual, most = self.explorations.affordable_episodes()
        needed = int(np.ceil(trials_needed(rate) / _THRESHOLD_SHARE)) + 1 if rate else 0
        if needed > most:
            raise ValueError(
                f"max_crash_rate={rate:g} cannot be shown: that takes {needed:,} episodes, and "
                + (f"episodes is {given:,}" if given else f"the budget allows about {most:,}")
                + f". Raise {'episodes' if given else 'budget'}, or accept a higher rate"
            )
        return max(usual, needed)

    def simulate(self, episodes: int) -> TrainingData:
        """Return the training data, which takes its share of `episodes` if it explores."""
        if self.settings.data.source == "exploration":
            count = int(episodes * (1 - _MARGIN_SHARE - _THRESHOLD_SHARE))
            data = self.explorations.gather(count, self.progress)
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
            chosen = best_map(
                self.system, maps, explorations.run(int(simulated * _MARGIN_SHARE)), switch
            )
        episodes = explorations.run(
            int(simulated * _THRESHOLD_SHARE),
            progress=lambda done: self.progress("Calibrating", 0.2 + 0.7 * done),
        )
        safety, table = chosen.safety(self.system, episodes.states), chosen.prior[:, 0].copy()

        seconds = explorations.seconds / explorations.count
        report = calibrate(
            self.plants,
            episodes,
            safety,
            table,
            switch,
            margin=chosen.margin,
            simulated=simulated,
            seconds=seconds,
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
            may_tighten=switch.threshold is None,
        )
        self.progress("Resuming", 1.0)
        return chosen, dataclasses.replace(report, resumed=resumed)
