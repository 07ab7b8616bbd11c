"""Every headline figure at a small size, to see what a change has done. One seed proves nothing."""

import functools
import importlib.util
from collections.abc import Callable
from typing import Any

import gymnasium as gym
import numpy as np

import safe_shield as ss
from benchmarks.sections.envs import EPISODE_SEEDS, compared, score
from benchmarks.sections.safety import on_random_plant
from benchmarks.subjects.agents import fly, lander_pilot, summary, train_ppo
from benchmarks.subjects.other_envs import ENVS
from benchmarks.subjects.plants import PERTURBED, Case, benchmark, fitted
from benchmarks.subjects.random_plants import DEVELOPMENT, draw_plant
from benchmarks.suite import QUICK_FIT, Section, Suite, Table
from safe_shield.envs import lunar_lander_system
from safe_shield.evaluation.exploration import Score
from safe_shield.intervals import rate_interval

_MODES = {"look-ahead": True, "map": False}


def _size(suite: Suite, usual: int) -> int:
    return max(usual // 30, 2) if suite.quick else usual


def _figure(value: float, interval: Any = None) -> dict[str, Any]:
    return {"figure": value, "figure_interval": interval}


def _crashes(name: str, crashes: int, episodes: int) -> Table:
    limits = [episodes * each for each in rate_interval(crashes, episodes)]
    return {f"{name}: crashes in {episodes:,} episodes": _figure(crashes, limits)}


def _training(
    suite: Suite,
    name: str,
    make_env: Callable[[], gym.Env],
    shield: ss.Shield,
    steps: int,
    penalty: float = 0.0,
) -> Table:
    """Train PPO with no shield, and then under the look-ahead, on one core."""
    steps = _size(suite, steps)
    bare, shielded = (
        train_ppo(make_env, shield.system, each, steps, suite.seed, legged=True, penalty=penalty)
        for each in (None, shield)
    )
    name = f"{name}, PPO for {steps:,} steps"
    return {
        f"{name}: times as long as unshielded": _figure(shielded.seconds / bare.seconds),
        f"{name}: crashes": _figure(shielded.crashes),
        f"{name}: crashes with no shield": _figure(bare.crashes),
    }


def quadcopter(suite: Suite) -> Table:
    table, count = Table(), _size(suite, 600)
    for mode, look_ahead in _MODES.items():
        shield = fitted(suite, "quadcopter", suite.seed)
        bench = benchmark(shield.system, Case(PERTURBED), suite.seed, count)
        row = bench.run(shield, adapt=True, look_ahead=look_ahead).as_dict()
        table |= _crashes(f"Quadcopter, {mode}", row["crashes"], count)
        table[f"Quadcopter, {mode}: freedom"] = _figure(row["freedom"], row["freedom_interval"])
    table |= _random_plants(suite)
    return table | _training(
        suite, "Quadcopter", PERTURBED, fitted(suite, "quadcopter", suite.seed), 60_000
    )


def _random_plants(suite: Suite) -> Table:
    """They are not those of the manual's table, whose rarer effects stay unseen while tuning."""
    numbers, count = (
        range(100 * suite.seed, 100 * suite.seed + (1 if suite.quick else 6)),
        _size(suite, 150),
    )
    runs = [
        on_random_plant(suite, draw_plant(number, DEVELOPMENT), number, suite.seed, count, [True])[0]
        for number in numbers
    ]
    pooled, name = functools.reduce(Score.then, [each for each, _ in runs]), f"{len(runs)} random plants"
    return _crashes(name, int(pooled.crashed.sum()), len(pooled.crashed)) | {
        f"{name}: mean freedom": _figure(float(np.mean([each.freedom for each, _ in runs]))),
        f"{name}: false alarms": _figure(sum(alarms for _, alarms in runs)),
    }


def _fit(
    suite: Suite, name: str, system: ss.System, episodes: int, **more: Any
) -> tuple[ss.Shield, Table]:
    size = QUICK_FIT if suite.quick else {"episodes": episodes, "candidates": 1}
    shield, facts = suite.fit(name, suite.seed, system, n_jobs=1, **size, **more)
    return shield, {f"{name}: seconds to fit, on one core": _figure(facts["fit_seconds"])}


def _explored(suite: Suite, name: str, env: str, shield: ss.Shield, *modes: str) -> Table:
    table, count = Table(), _size(suite, 150)
    bare = score(env, None, suite.seed, count, "map")
    for mode in modes:
        row = compared(score(env, shield, suite.seed, count, mode.replace("-", "_")), bare)
        table |= _crashes(f"{name}, {mode}", row["crashes"] + row["timeouts"], row["episodes"])
        table[f"{name}, {mode}: steps kept"] = _figure(row["steps"], row["steps_interval"])
    return table


def cartpole(suite: Suite) -> Table:
    shield, table = _fit(suite, "CartPole", ENVS["cartpole"].system(), 1000)
    return table | _explored(suite, "CartPole", "cartpole", shield, *_MODES)


def lander(suite: Suite) -> Table:
    other, first = ENVS["lander-continuous"], EPISODE_SEEDS + 1000 * suite.seed
    shield, table = _fit(suite, "Lander", lunar_lander_system(), 450, agent=lander_pilot())
    env = ss.SafetySupervisorWrapper(other.make_real(), shield.copy(), look_ahead=True)
    flights = fly(env, lander_pilot(), range(first, first + _size(suite, 10)), other.has_crashed)
    table[f"Lander, pilot: landings in {len(flights)}"] = _figure(summary(flights, "landed")["landed"])
    return table | _training(suite, "Lander", other.make_real, shield, 8000, penalty=100.0)


def hopper(suite: Suite) -> Table:
    other = ENVS["hopper"]
    shield, table = _fit(suite, "Hopper", other.system(), 1000)
    table |= _explored(suite, "Hopper", "hopper", shield, "look-ahead")
    return table | _training(suite, "Hopper", other.make_real, shield, 16_000)


# The longest come first, each with the module that it needs.
_CELLS = {hopper: "mujoco", lander: "Box2D", quadcopter: "numba", cartpole: "gymnasium"}


def headlines(suite: Suite) -> dict[str, Table]:
    cells = [cell for cell, needs in _CELLS.items() if importlib.util.find_spec(needs)]
    for cell in _CELLS.keys() - cells:
        print(f"Skipped {cell.__name__}: {_CELLS[cell]} is not installed")
    tables = suite.cells(lambda cell: cell(suite), [(cell,) for cell in cells])
    return {"Scoreboard": {name: row for table in reversed(tables) for name, row in table.items()}}


SECTIONS: dict[str, Section] = {"headlines": headlines}
