"""Searching for a backup: an affine policy, guessed by LQR and improved by CMA-ES."""

import contextlib
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import gymnasium as gym
import numpy as np
from cmaes import CMA, SepCMA
from scipy.linalg import solve_discrete_are

from safe_shield.discovery.trials import hold, troubled_places
from safe_shield.errors import BadSystemError, is_finite
from safe_shield.found import FoundController
from safe_shield.simulation.explorer import draw_actions, is_continuous, usual_range
from safe_shield.simulation.plants import Plants, Session
from safe_shield.simulation.simulator import stepped_simulator
from safe_shield.system import System

_POPULATION, _GENERATIONS = 16, 48
_JOBS, _PLACES = 4, 3  # In each generation, and in each of its jobs.
_STEPS = (100, 200)  # Of a run: a few random episodes', within these.
_LONG_STEPS = 450
_GUESSES = 24
_WIDE = 0.7  # The logarithm of the bound on a feature that a search begins with, in spreads.
_REACH = 0.8
_CALM = 0.2  # Weight of staying near the start, beside the share of the steps survived.
_MOST_COVARIED = 150  # With more weights than this, CMA-ES keeps only their variances.


@dataclass(frozen=True)
class Policies:
    """The affine policies of a system, over features in units of `scale` from `centre`.

    A policy is a flat vector: (features + 1, outputs) weights, the last row being the bias, and then
    the logarithm of the bound on each feature. Without those, a far position would ask for a wild tilt.
    """

    system: System
    space: Any
    centre: np.ndarray
    scale: np.ndarray

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.centre) + 1, gym.spaces.flatdim(self.space)

    def controller(self, policy: np.ndarray) -> FoundController:
        rows, reach = (
            policy[: -len(self.centre)].reshape(self.shape),
            np.exp(policy[-len(self.centre) :].clip(-5, 5)),
        )
        bounds = self.centre + np.outer([-1, 1], reach * self.scale)
        weights = rows[:-1] / self.scale[:, None]
        bias = rows[-1] - self.centre @ weights
        if not is_continuous(self.space):
            return FoundController(
                weights, bias, np.array([self.space.start], np.int64), bounds, self.system.features
            )
        low, high = usual_range(self.space)
        half, limits = (high - low) / 2, np.array([self.space.low, self.space.high])
        return FoundController(
            weights * half, bias * half + (high + low) / 2, limits, bounds, self.system.features
        )

    def cost(self, states: np.ndarray, survived: bool, steps: int) -> float:
        """Rate a run: mostly by how long it lasted, and a little by how calm it ended."""
        if not survived:
            return 1 + _CALM - 0.7 * len(states) / steps
        late = states[len(states) // 2 :: 4]
        distance = np.mean(((self.system.features_of(late) - self.centre) / self.scale) ** 2)
        unrest = float(distance**0.5 / (1 + distance**0.5))
        if self.system.recovered is not None:
            unrest = (unrest + np.mean([not self.system.recovered(state) for state in late])) / 2
        return _CALM * unrest


def _observe(session: Session, horizon: int) -> tuple[Policies, np.ndarray, np.ndarray, float, float]:
    """Step the backup's layer at random.

    Returns the policies, the steps' inputs and results, the seconds of a step, and an episode's steps.
    """
    system, simulator = session.system, stepped_simulator(session.system, session.env)
    space: Any = simulator.plant.action_space
    if not (is_continuous(space) or isinstance(space, gym.spaces.Discrete)):
        raise BadSystemError(
            f"a backup can be found for Box and Discrete actions, not {space}; give controller"
        )
    runs, pushes, seconds = list[np.ndarray](), list[np.ndarray](), np.inf
    while len(runs) < 200 and (len(runs) < 16 or sum(map(len, runs)) < 3000):
        actions = draw_actions(space, session.rng, min(horizon, 100))
        script, began = iter(actions), time.perf_counter()
        states, _ = hold(simulator, lambda _: next(script), session.starts(1)[0], len(actions))  # noqa: B023
        seconds = min(seconds, (time.perf_counter() - began) / len(states))
        runs.append(system.features_of(states))
        pushes.append(np.array([gym.spaces.flatten(space, action) for action in actions], np.float64))
    if is_continuous(space):
        low, high = usual_range(space)
        pushes = [(2 * each - high - low) / np.maximum(high - low, 1e-12) for each in pushes]
    centre, everywhere = np.mean([run[0] for run in runs], axis=0), np.concatenate(runs)
    if not is_finite(everywhere):
        raise BadSystemError("features must return a flat vector of finite numbers")
    spread = np.sqrt(np.mean((everywhere - centre) ** 2, axis=0))
    policies = Policies(system, space, centre, np.where(spread > 1e-9, spread, 1.0))
    early = [
        (run[: len(run) * 2 // 3 + 1] - centre) / policies.scale for run in runs
    ]  # Still near linear.
    inputs = np.concatenate(
        [np.hstack([run[:-1], push[: len(run) - 1]]) for run, push in zip(early, pushes, strict=True)]
    )
    return (
        policies,
        inputs,
        np.concatenate([run[1:] for run in early]),
        seconds,
        len(everywhere) / len(runs),
    )


def _guesses(
    policies: Policies, inputs: np.ndarray, results: np.ndarray, rng: np.random.Generator
) -> list[np.ndarray]:
    """Return the policy that does nothing, and varied regulators for a linear model of the steps."""
    size, guesses = len(policies.centre), [np.zeros(policies.shape).ravel()]
    inputs = np.column_stack([inputs, np.ones(len(inputs))])
    model = np.linalg.solve(inputs.T @ inputs + 1e-4 * np.eye(inputs.shape[1]), inputs.T @ results).T
    a, b, drift = model[:, :size], model[:, size:-1], model[:, -1]
    discrete = not is_continuous(policies.space)
    if discrete:  # Only the differences between the actions can steer.
        drift, b = drift + b.mean(axis=1), b - b.mean(axis=1, keepdims=True)
    # What the actions move at once is a rate of something, and caring more for those damps the motion.
    directness = np.linalg.norm(b, axis=1) / max(np.linalg.norm(b, axis=1).max(), 1e-12)
    for index in range(_GUESSES):
        with contextlib.suppress(np.linalg.LinAlgError, ValueError):
            damping = np.where(directness > 0.1, 10.0 ** (index % 3 - 1), 1.0)
            care = np.diag(damping * np.exp(rng.normal(0, 1.0, size) * (index >= _GUESSES // 2)))
            effort = 10.0 ** (index % 4 - 2) * np.eye(b.shape[1])
            value = solve_discrete_are(0.997 * a, 0.997 * b, care, effort)
            if (
                discrete
            ):  # The action that leaves the least cost to go. Only the order of the scores matters.
                rows = -np.vstack([a.T @ value @ b, drift @ value @ b + np.diag(b.T @ value @ b) / 2])
                guesses.append((rows / max(rows.std(), 1e-9)).ravel())
            else:
                gain = np.linalg.solve(effort + b.T @ value @ b, b.T @ value @ a)
                balance = np.clip(np.linalg.lstsq(b, -drift, rcond=1e-2)[0], -1, 1)
                guesses.append(np.vstack([-gain.T, balance]).ravel())
    return [np.append(guess, np.full(size, _WIDE)) for guess in guesses]


def _costs(
    session: Session, policies: Policies, candidates: np.ndarray, places: int, horizon: int, steps: int
) -> np.ndarray:
    """Return each candidate's mean cost, all from the same new places."""
    simulator = stepped_simulator(session.system, session.env)
    controllers = [policies.controller(candidate) for candidate in candidates]
    costs = [
        [policies.cost(*hold(simulator, each, place, steps, slips), steps) for each in controllers]
        for place in troubled_places(session, places, horizon, _REACH)
        for slips in [int(session.rng.integers(2**31))]
    ]
    return np.mean(costs, axis=0)


def find_backup(
    plants: Plants,
    horizon: int,
    seconds: float,
    share: float,
    seed: int,
    progress: Callable[[float], None],
) -> tuple[FoundController, Policies]:
    """Search for about `seconds` on two cores, or for `share` of the full size, and return the best."""
    ((policies, inputs, results, per_step, length),) = plants.run(_observe, [(0, horizon)], serial=True)
    turn, steps = 0, int(np.clip(2.5 * length, *_STEPS))

    def rate(candidates: Any, places: int, steps: int) -> np.ndarray:
        nonlocal turn
        turn += _JOBS
        jobs = [
            (job % len(plants.makers), policies, np.array(candidates), places, horizon, steps)
            for job in range(turn - _JOBS, turn)
        ]
        return np.mean(list(plants.run(_costs, jobs)), axis=0)

    generations, per_generation = (
        max(int(share * _GENERATIONS), 8),
        _POPULATION * _JOBS * _PLACES * steps * per_step / 2,
    )
    while generations > 4 and (1.5 * generations + 10) * per_generation > seconds:
        generations = generations * 3 // 4
    guesses = _guesses(policies, inputs, results, np.random.default_rng(seed))
    guesses = [guesses[index] for index in np.argsort(rate(guesses, 3, steps))[:6]]
    guesses = [guesses[index] for index in np.argsort(rate(guesses, 6, 2 * steps))[:2]]
    first = guesses[0]
    # CMA-ES takes steps of one size, so weights and bounds are put on a common scale.
    size, weights = len(policies.centre), first[: -len(policies.centre)]
    unit = np.append(
        np.full(len(weights), max(0.2 * np.abs(weights).mean(), 0.05) if weights.any() else 0.3),
        np.full(size, 0.5),
    )
    optimizer = (CMA if len(first) <= _MOST_COVARIED else SepCMA)(
        mean=first / unit, sigma=1.0, population_size=_POPULATION, seed=seed % 2**32
    )
    means = []
    for generation in range(generations):
        progress(generation / (generations + 6))
        asked = np.array([optimizer.ask() for _ in range(_POPULATION)])
        # A swing that grows slowly shows only in longer runs, which the second half gets.
        costs = rate(asked * unit, _PLACES, steps * (1 + 2 * generation // generations))
        optimizer.tell(list(zip(asked, costs.tolist(), strict=True)))
        means.append(unit * asked[np.argsort(costs)[: _POPULATION // 4]].mean(axis=0))
    # Averages cancel the search's own noise, and long runs show up a slow drift.
    finalists = [*guesses, *(np.mean(means[-count:], axis=0) for count in (2, max(generations // 3, 2)))]
    best = finalists[int(rate(finalists, 10, _LONG_STEPS).argmin())]
    progress(1.0)
    return policies.controller(best), policies
