"""What the look-ahead costs a training, in time and in crashes. The seeds of each env share one fit."""

import functools
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import gymnasium as gym

import safe_shield as ss
from benchmarks.sections.envs import is_installed
from benchmarks.sections.tasks import HOPPER, LANDER, Trial
from benchmarks.subjects.agents import lander_pilot, train_ppo
from benchmarks.subjects.other_envs import ENVS, heavier_hopper
from benchmarks.subjects.plants import PERTURBED, fitted
from benchmarks.suite import QUICK_FIT, Section, Suite, Table
from safe_shield.agents import train
from safe_shield.envs import lunar_lander_system
from safe_shield.intervals import rate_interval

_CERTAINTIES = (0.98, 0.998, 0.9998)
_SLOW_HOPPER = functools.partial(heavier_hopper, healthy_reward=0.1)  # Standing hardly pays.


class Run(NamedTuple):
    """A training's seconds on its one core, its crashes with timeouts, and its hand-overs."""

    seconds: float
    crashes: int
    stops: int


def _fit(suite: Suite, name: str, system: ss.System, agent: Callable[[], Any]) -> ss.Shield:
    size = QUICK_FIT | {"episodes": 200} if suite.quick else {"episodes": 2000}
    return suite.fit(name, suite.seed, system, agent=agent(), n_jobs=1, **size).shield


def _hopper_shield(suite: Suite) -> ss.Shield:
    return _fit(suite, "hopper", ENVS[HOPPER].system(), Trial(suite, suite.seed).gait)


def _lander_shield(suite: Suite) -> ss.Shield:
    return _fit(suite, "lander", lunar_lander_system(), lander_pilot)


def _ppo(*work: Any, **settings: Any) -> tuple[int, int]:
    run = train_ppo(*work, **settings)
    return run.crashes, run.stops


def _default_ppo(
    make_env: Callable[[], gym.Env], system: ss.System, shield: ss.Shield | None, steps: int, seed: int
) -> tuple[int, int]:
    totals = train(
        make_env, system, shield, steps=steps, seed=seed, look_ahead=bool(shield)
    ).record.totals
    return totals["crashes"] + totals["timeouts"], totals["interventions"]


class Work(NamedTuple):
    """A fit, the real plant, the way to train on it, and for how many steps."""

    shield: Callable[[Suite], ss.Shield]
    make_env: Callable[[], gym.Env]
    train: Callable[..., tuple[int, int]]
    steps: int

    def run(self, suite: Suite, seed: int, shielded: bool, certainty: float | None = None) -> Run:
        shield = self.shield(suite)
        shield.certainty = certainty or shield.certainty
        steps = 2000 if suite.quick else self.steps
        began = time.process_time()
        counts = self.train(self.make_env, shield.system, shield if shielded else None, steps, seed)
        return Run(time.process_time() - began, *counts)


_HOPPER = Work(_hopper_shield, _SLOW_HOPPER, functools.partial(_ppo, legged=True, penalty=0), 200_000)
# A hand-over costs what the env takes for a crash, or it would be a way out.
_LANDER = Work(
    _lander_shield, ENVS[LANDER].make_real, functools.partial(_ppo, legged=False, penalty=100), 500_000
)
_QUADCOPTER = Work(
    lambda suite: fitted(suite, "quadcopter", suite.seed), PERTURBED, _default_ppo, 300_000
)


def _row(shielded: list[Run], bare: list[Run]) -> dict[str, Any]:
    ratios = [ours.seconds / theirs.seconds for ours, theirs in zip(shielded, bare, strict=True)]
    crashes, stops = sum(run.crashes for run in shielded), sum(run.stops for run in shielded)
    return {
        "times_as_long": sum(ratios) / len(ratios),
        "times_as_long_interval": (min(ratios), max(ratios)),
        "crashes": crashes,
        "crashes_of_each": [run.crashes for run in shielded],
        "stops": stops,
        "crashes_per_stop_at_most": rate_interval(min(crashes, stops), max(stops, 1))[1],
        "unshielded_crashes": sum(run.crashes for run in bare),
        "unshielded_seconds": sum(run.seconds for run in bare) / len(bare),
    }


def _compare(suite: Suite, work: Work, certainties: dict[str, float | None]) -> Table:
    suite.cells(lambda: work.shield(suite).threshold, [()])
    jobs = [(suite, seed, True, each) for each in certainties.values() for seed in suite.seeds]
    runs, count = (
        suite.cells(work.run, jobs + [(suite, seed, False) for seed in suite.seeds]),
        len(suite.seeds),
    )
    return {name: _row(runs[at * count :][:count], runs[-count:]) for at, name in enumerate(certainties)}


def _section(name: str, work: Work, env: str | None) -> Section:
    def section(suite: Suite) -> dict[str, Table]:
        if env and not is_installed(env):
            return {}
        return {name: _compare(suite, work, {f"{name}, {work.steps:,} steps": None})}

    return section


def certainty(suite: Suite) -> dict[str, Table]:
    """The first steps of a training on Hopper, which have the most hand-overs."""
    if not is_installed(HOPPER):
        return {}
    values: dict[str, float | None] = {str(each): each for each in _CERTAINTIES}
    return {"Certainty": _compare(suite, _HOPPER._replace(steps=16_000), values)}


SECTIONS: dict[str, Section] = {
    "quadcopter": _section("Quadcopter", _QUADCOPTER, None),
    "hopper": _section("Hopper", _HOPPER, HOPPER),
    "lander": _section("Lander", _LANDER, LANDER),
    "certainty": certainty,
}
