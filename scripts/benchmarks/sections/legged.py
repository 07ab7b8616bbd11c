"""PPO from scratch on legs, from one line and in the advised mode. The seeds of a task share one fit."""

import functools
from typing import Any

import gymnasium as gym

import safe_shield as ss
from benchmarks.sections.envs import is_installed
from benchmarks.sections.tasks import Trial
from benchmarks.subjects.agents import fly, summary, train_ppo
from benchmarks.subjects.other_envs import ENVS, heavier
from benchmarks.suite import QUICK_FIT, Fit, Section, Suite, Table
from safe_shield.agents.training import supervised
from safe_shield.core.modes import keywords_of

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
    return suite.fit(name, suite.seed, _system(name), **size)


def _train(suite: Suite, name: str, shielded: bool, seed: int) -> dict[str, Any]:
    (env_id, pay), (fitted, facts), trial = _TASKS[name], _fit(suite, name), Trial(suite, seed)
    real, mode = functools.partial(heavier, env_id, healthy_reward=pay), facts["mode"]
    shield = fitted if shielded else None
    run = train_ppo(real, fitted.system, shield, trial.size(200_000), seed, legged=True, mode=mode)

    def scored(under: ss.Shield | None) -> dict[str, Any]:
        env = supervised(real(), fitted.system, under, adapt=False, **keywords_of(mode))
        return summary(fly(env, run.model, trial.episodes(10), ENVS["hopper"].has_crashed), "distance")

    row = {"seconds": run.seconds, "falls": run.crashes} | scored(shield)
    if shielded:
        row |= {"mode": mode, "stops": run.stops, "corrected": run.corrections / run.model.num_timesteps}
        row |= {f"loose_{key}": value for key, value in scored(None).items()}
    return row


def _section(name: str) -> Section:
    def section(suite: Suite) -> dict[str, Table]:
        if not is_installed("hopper"):
            return {}
        facts = _fit(suite, name).facts  # On every core, as a user would.
        jobs = [(shielded, seed) for shielded in (True, False) for seed in suite.seeds]
        rows = suite.cells(_train, [(suite, name, *job) for job in jobs])
        names = [f"seed {seed}, {'shielded' if shielded else 'no shield'}" for shielded, seed in jobs]
        return {name: dict(zip(names, rows, strict=True)) | {"fit": facts}}

    return section


SECTIONS: dict[str, Section] = {name: _section(name) for name in _TASKS}
