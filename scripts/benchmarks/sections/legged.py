"""PPO from scratch on legs, from one line and in the advised mode. The seeds of a task share one fit."""

import functools
import time
from typing import Any

import gymnasium as gym
import joblib
from stable_baselines3.common.callbacks import ConvertCallback

import safe_shield as ss
from benchmarks.sections.envs import EPISODE_SEEDS, is_installed
from benchmarks.subjects.agents import fly, make_ppo, summary
from benchmarks.subjects.other_envs import ENVS, heavier
from benchmarks.suite import QUICK_FIT, Fit, Section, Suite, Table
from safe_shield.agents import ShieldCallback
from safe_shield.agents.training import supervised
from safe_shield.threads import one_thread

# Each task's env, and what it pays for a step upright. That is 1 by default.
_TASKS = {
    "hopper": ("Hopper-v5", 0.1),
    "paid-hopper": ("Hopper-v5", 1.0),
    "walker": ("Walker2d-v5", 0.1),
}


def _system(name: str) -> ss.System:
    env_id, pay = _TASKS[name]
    return ss.System(functools.partial(gym.make, env_id, healthy_reward=pay))


def _fit(suite: Suite, name: str) -> Fit:
    size: dict[str, Any] = QUICK_FIT | {"episodes": 200} if suite.quick else {}
    return suite.fit(name, suite.seed, _system(name), n_jobs=1, **size)


def _train(suite: Suite, name: str, shielded: bool, seed: int) -> dict[str, Any]:
    (env_id, pay), shield = _TASKS[name], _fit(suite, name).shield if shielded else None
    mode = shield.report.mode if shield and shield.report else {}

    def make_env(under: ss.Shield | None, adapt: bool = True) -> gym.Env:
        return supervised(heavier(env_id, healthy_reward=pay), _system(name), under, adapt=adapt, **mode)

    def scored(under: ss.Shield | None) -> dict[str, Any]:
        seeds = range(first := EPISODE_SEEDS + 1000 * seed, first + (2 if suite.quick else 10))
        return summary(fly(make_env(under, False), model, seeds, ENVS["hopper"].has_crashed), "distance")

    model, callback = make_ppo(lambda: make_env(shield), seed, legged=True), ShieldCallback(shield)
    corrected, began = list[bool](), time.process_time()

    def count(seen: dict[str, Any], _: Any) -> bool:
        corrected.extend(info.get("corrected", False) for info in seen["infos"])
        return True

    with one_thread(), joblib.parallel_config("sequential"):
        model.learn(2000 if suite.quick else 200_000, [callback, ConvertCallback(count)])
    seconds, totals = time.process_time() - began, callback.record.totals
    row = {
        "mode": next(iter(mode), "map") if shield else "",
        "seconds": seconds,
        "steps": model.num_timesteps,
    }
    row |= {"falls": totals["crashes"] + totals["timeouts"], "stops": totals["interventions"]}
    row |= {"corrections": sum(corrected)}
    return row | scored(shield) | {f"loose_{key}": value for key, value in scored(None).items()}


def _section(name: str) -> Section:
    def section(suite: Suite) -> dict[str, Table]:
        if not is_installed("hopper"):
            return {}
        (facts,) = suite.cells(lambda: _fit(suite, name).facts, [()])
        jobs = [(shielded, seed) for shielded in (True, False) for seed in suite.seeds]
        rows = suite.cells(_train, [(suite, name, *job) for job in jobs])
        names = [f"seed {seed}, {'shielded' if shielded else 'no shield'}" for shielded, seed in jobs]
        return {name: dict(zip(names, rows, strict=True)) | {"fit": facts}}

    return section


SECTIONS: dict[str, Section] = {name: _section(name) for name in _TASKS}
