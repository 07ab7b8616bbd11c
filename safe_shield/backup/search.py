"""Searching for a backup: a plain one, or an affine policy that LQR guesses and CMA-ES improves."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from cmaes import CMA, SepCMA

from safe_shield.backup.affine import Policies, mean_costs
from safe_shield.backup.plain import best_plain, plain_policies, stops
from safe_shield.backup.regulators import (
    Steps,
    first_guesses,
    observe,
    observe_under,
    settling_guesses,
)
from safe_shield.found import FoundController
from safe_shield.simulation.plants import Plants

_POPULATION = 16
_JOBS, _PLACES = 4, 3  # In each generation, and in each of its jobs.
_STEPS = (100, 200)  # Of a run: a few random episodes', within these.
_LONG_STEPS = 450
_MOST_COVARIED = 150  # With more weights than this, CMA-ES keeps only their variances.
_ENOUGH_STOPPED = 0.97  # A plain backup that stops so many runs leaves nothing to search for.
_ROUNDS = 6  # Of fitting the linear model again.

Preview = Callable[[FoundController], None]


@dataclass
class _Search:
    """The plants on which policies are rated, in turn, and the steps of a usual run."""

    plants: Plants
    policies: Policies
    horizon: int
    steps: int
    progress: Callable[[float], None]
    turn: int = 0

    def rate(self, candidates: Any, places: int, steps: int) -> np.ndarray:
        self.turn += _JOBS
        jobs = [
            (
                job % len(self.plants.makers),
                self.policies,
                np.array(candidates),
                places,
                self.horizon,
                steps,
            )
            for job in range(self.turn - _JOBS, self.turn)
        ]
        return np.mean(list(self.plants.run(mean_costs, jobs)), axis=0)

    def best(
        self, count: int, candidates: list[np.ndarray], places: int, steps: int
    ) -> list[np.ndarray]:
        return [candidates[index] for index in np.argsort(self.rate(candidates, places, steps))[:count]]

    def evolved(self, seen: Steps, generations: int, seed: int, preview: Preview | None) -> np.ndarray:
        """Improve the best regulator by CMA-ES."""
        guesses = first_guesses(self.policies, seen, np.random.default_rng(seed))
        if self.policies.system.recovered is not None:  # Else they have been tried, on their own terms.
            guesses += plain_policies(self.policies, seen)
        guesses = self.best(2, self.best(6, guesses, 3, self.steps), 6, 2 * self.steps)
        first, size = guesses[0], len(self.policies.centre)
        # CMA-ES takes steps of one size, so weights and bounds are put on a common scale.
        weights = first[:-size]
        unit = np.append(
            np.full(len(weights), max(0.2 * np.abs(weights).mean(), 0.05) if weights.any() else 0.3),
            np.full(size, 0.5),
        )
        optimizer = (CMA if len(first) <= _MOST_COVARIED else SepCMA)(
            mean=first / unit, sigma=1.0, population_size=_POPULATION, seed=seed % 2**32
        )
        means = []
        for generation in range(generations):
            self.progress(generation / (generations + 6))
            asked = np.array([optimizer.ask() for _ in range(_POPULATION)])
            # A swing that grows slowly shows only in longer runs, which the second half gets.
            costs = self.rate(asked * unit, _PLACES, self.steps * (1 + 2 * generation // generations))
            optimizer.tell(list(zip(asked, costs.tolist(), strict=True)))
            means.append(unit * asked[np.argsort(costs)[: _POPULATION // 4]].mean(axis=0))
            if preview and len(means) == generations // 2:
                preview(self.policies.controller(np.mean(means[-2:], axis=0)))
        # Averages cancel the search's own noise, and long runs show up a slow drift.
        finalists = [
            *guesses,
            *(np.mean(means[-count:], axis=0) for count in (2, max(generations // 3, 2))),
        ]
        return self.best(1, finalists, 10, _LONG_STEPS)[0]

    def identified(self, seen: Steps) -> np.ndarray:
        """Fit the linear model again and again, to the steps of the best regulators so far."""
        leaders, parts = list[np.ndarray](), list[Steps]()
        for done in range(_ROUNDS):
            self.progress(done / (_ROUNDS + 1))
            guesses = settling_guesses(self.policies, Steps.join(parts[-4:] or [seen]))
            leaders = self.best(4, leaders[:2] + guesses, 1, self.steps)
            if done < _ROUNDS - 1:
                parts += self.plants.run(
                    observe_under, [(0, self.policies, leaders * 2, self.steps)] * 2
                )
        return self.best(1, leaders, 2, _LONG_STEPS)[0]


def find_backup(
    plants: Plants,
    horizon: int,
    generations: int,
    seed: int,
    progress: Callable[[float], None],
    *,
    anywhere: bool,
    preview: Preview | None = None,
) -> tuple[FoundController, bool]:
    """Search for so many generations, or with none by linear models alone.

    Returns the best, and whether that is a plain one.

    Args:
        anywhere: Whether one will do that stops wherever it is safe, and not near the start.
        preview: Is shown the policy that the first, cheaper half of the generations has led to.
    """
    ((policies, seen, length),) = plants.run(observe, [(0, horizon)], serial=True)
    search = _Search(plants, policies, horizon, int(np.clip(2.5 * length, *_STEPS)), progress)
    plain = best_plain(plants, policies, seen, horizon, search.steps) if anywhere else None
    if plain and plain[1] >= _ENOUGH_STOPPED:
        best = plain[0]
    else:
        # A model needs far fewer steps of a slow simulator than evolution does.
        best = (
            search.evolved(seen, generations, seed, preview) if generations else search.identified(seen)
        )
        if plain:
            saved = stops(plants, policies, [plain[0], best], 128, horizon, 2 * search.steps).saved
            best = plain[0] if saved[0] >= saved[1] else best
    progress(1.0)
    return policies.controller(best), plain is not None and best is plain[0]
