"""`fit_shield`: the stages, in order."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from safe_shield.beliefs.dsaf import BeliefMap, Stakes
from safe_shield.beliefs.fusion import belief_of
from safe_shield.beliefs.grid import OFF_GRID, Grid
from safe_shield.beliefs.prior import TrainingBeliefs, prior_from_labels
from safe_shield.errors import BadSystemError, ShieldWarning, require_choice, require_count
from safe_shield.evaluation.statistics import trials_needed
from safe_shield.fitting.calibration import calibrate, choose_margin
from safe_shield.fitting.data import Explorations, Progress, TrainingData
from safe_shield.fitting.neighbours import Distance
from safe_shield.runtime.mapping import CustomMapping, Mapping, NetworkMapping
from safe_shield.runtime.report import Report
from safe_shield.runtime.shield import Landmarks, Shield
from safe_shield.settings import PRESETS, USUAL_CRASH_RATE, Settings
from safe_shield.simulation.checks import check_system
from safe_shield.simulation.plants import Plants, variants_of
from safe_shield.simulation.recovery import RECOVERED
from safe_shield.system import System

# Shares of the episodes that are held out to choose the margin, and then the threshold.
_MARGIN_SHARE, _THRESHOLD_SHARE = 0.1, 0.35


def fit_shield(
    system: System,
    *,
    preset: str = "default",
    seed: int = 0,
    max_crash_rate: float | None = None,
    distance: Distance | None = None,
    mapping: CustomMapping | None = None,
    prior: Callable[[np.ndarray], Any] | None = None,
    n_jobs: int = -1,
    progress: Progress | None = None,
    **settings: Any,
) -> Shield:
    """Learn where the system's backup can still recover, from its nominal simulator alone.

    Args:
        system: The simulator and the backup. It is checked first.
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
        progress: Called with each stage's name and the share of it that is done.
        **settings: Any field of a class in `safe_shield.settings`, such as `budget=60` (seconds).

    Raises:
        BadSystemError: The system cannot be fitted as it stands.
        ValueError: A setting is out of range, or the budget cannot show `max_crash_rate`.
    """
    require_choice("preset", preset, PRESETS)
    require_count("seed", seed, 0)
    if n_jobs != -1:
        require_count("n_jobs, unless -1,", n_jobs, 1)
    for name, function in {"distance": distance, "prior": prior, "progress": progress}.items():
        if function is not None and not callable(function):
            raise ValueError(f"{name} must be a function, got {function!r}")
    if mapping is not None and not isinstance(mapping, CustomMapping):
        raise ValueError(f"mapping must be CustomMapping(function, extent), got {mapping!r}")
    if max_crash_rate is not None:
        settings["max_crash_rate"] = max_crash_rate
    if prior is not None:
        settings["revise"] = False  # There are no training beliefs to revise.
    chosen = PRESETS[preset].replace(**settings)
    check_system(system, horizon=chosen.data.horizon)
    return Fit(system, chosen, seed, n_jobs, progress).run(preset, distance, mapping, prior)


class Fit:
    """One fit's settings, workers and random numbers. `run` goes through the stages."""

    def __init__(
        self, system: System, settings: Settings, seed: int, n_jobs: int, progress: Progress | None
    ) -> None:
        self.system, self.settings, self.seed = system, settings, int(seed)
        self.rng, self.progress = np.random.default_rng(seed), progress or (lambda *_: None)
        variants = variants_of(system) if settings.data.use_variants else []
        self.plants = Plants(system, [system.make_env, *variants], self.seed, n_jobs)
        self.explorations = Explorations(self.plants, settings.data, self.rng)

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
        mapping: Mapping
        if own_mapping is None:
            network, landmarks = self._learn_mapping(data, distance)
            mapping, points = network, network.project(data.features)
        else:
            mapping, points, landmarks = own_mapping, own_mapping(self.system, data.states), None
            self.settings = self.settings.replace(extent=own_mapping.extent, dimensions=points.shape[1])
        settings = self.settings
        grid = Grid(settings.prior.cells, settings.prior.extent, settings.embedding.dimensions)
        cells = grid.locate(points)
        priors = {
            margin: prior_from_labels(grid, cells, data.labels(margin), settings.prior)
            if own_prior is None
            else (_checked_prior(own_prior, grid), np.zeros(grid.size))
            for margin in settings.data.margins
        }

        report = self._calibrate(mapping, grid, priors, episodes) if calibrated else None
        margin = report.margin if report else settings.data.margins[0]
        threshold = report.threshold if report else settings.switch.threshold or 0.0
        prior, support = priors[margin]
        stakes = Stakes(
            margin,
            crash_rate=(report and report.max_crash_rate) or USUAL_CRASH_RATE,
            safe_share=float(
                np.clip(threshold / (1 - settings.prior.initial_uncertainty), 0.01, 0.9999)
            ),
        )
        training = None
        if settings.revision.revise:
            labels = data.labels(margin)
            beliefs = belief_of(labels, settings.prior.initial_uncertainty)
            training = TrainingBeliefs(data.features, cells, labels, beliefs, settings)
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
        usual, most = (given, given) if given else self.explorations.affordable_episodes()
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

    def _learn_mapping(
        self, data: TrainingData, distance: Distance | None
    ) -> tuple[NetworkMapping, Landmarks]:
        # These two take seconds to import, which a fit with its own mapping need not wait for.
        from safe_shield.fitting.embedding import embed
        from safe_shield.fitting.network import Examples, train_mapping

        settings, safe = self.settings, data.labels(0)
        self.progress("Embedding", 0.0)
        # Each landmark costs a recovery, which a slow simulator must be able to afford.
        affordable = len(safe) if settings.data.source == "samples" else max(len(safe) // 20, 150)
        count = min(settings.embedding.landmarks, affordable, len(safe))
        balance = np.where(safe, 1 / safe.sum(), 1 / max((~safe).sum(), 1))
        rows = np.sort(self.rng.choice(len(safe), count, replace=False, p=balance / balance.sum()))
        recoveries = self.plants.recover(data.states[rows], np.zeros(count, int), record=True)
        recovered = recoveries.outcomes == RECOVERED
        embedding = embed(
            self.system,
            recoveries.trajectories,
            recovered,
            settings.embedding,
            self.rng,
            distance,
            self.plants.n_jobs,
        )
        self.progress("Embedding", 1.0)
        # Longer margins would teach the network to fear quick but harmless motion.
        shortest = sorted(settings.data.margins)[:2]
        labels = np.stack([data.labels(margin) for margin in shortest], axis=1)
        mapping, placed = train_mapping(
            Examples(data.features, labels, rows, embedding),
            settings.network,
            settings.prior.extent,
            self.rng,
            lambda share: self.progress("Training the mapping", share),
        )
        return mapping, Landmarks(data.states[rows], recovered, placed)

    def _calibrate(
        self,
        mapping: Mapping,
        grid: Grid,
        priors: dict[int, tuple[np.ndarray, np.ndarray]],
        simulated: int,
    ) -> Report:
        def safety(margin: int, cells: np.ndarray) -> np.ndarray:
            return np.where(cells == OFF_GRID, 0.0, priors[margin][0][cells, 0])

        self.progress("Calibrating", 0.0)
        margin, switch = min(priors), self.settings.switch
        if len(priors) > 1:
            episodes = self.explorations.run(int(simulated * _MARGIN_SHARE))
            cells = grid.locate(mapping(self.system, episodes.states))
            margin = choose_margin(episodes, {h: safety(h, cells) for h in priors}, switch)
        self.progress("Calibrating", 0.2)
        episodes = self.explorations.run(int(simulated * _THRESHOLD_SHARE))
        values = safety(margin, grid.locate(mapping(self.system, episodes.states)))
        table = priors[margin][0][:, 0]
        report = calibrate(
            self.plants, episodes, values, table, switch, margin=margin, simulated=simulated
        )
        self.progress("Calibrating", 1.0)
        if report.problem:
            warnings.warn(report.problem, ShieldWarning, stacklevel=4)
        if report.stopped_at_start > 0.9:
            warnings.warn(
                f"the shield stops {report.stopped_at_start:.0%} of the simulated episodes at their "
                "first step, so an agent cannot learn under it; accept a higher max_crash_rate, "
                "limit the agent's actions, or improve the backup",
                ShieldWarning,
                stacklevel=4,
            )
        return report


def _checked_prior(function: Callable[[np.ndarray], Any], grid: Grid) -> np.ndarray:
    beliefs = np.array(function(grid.centres()), dtype=np.float64)
    if beliefs.shape != (grid.size, 3) or (beliefs < 0).any() or not np.allclose(beliefs.sum(1), 1):
        raise ValueError(
            f"prior must return ({grid.size}, 3) masses in rows that sum to 1, got {beliefs.shape}"
        )
    return beliefs
