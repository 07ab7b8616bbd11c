"""Shields for other people's envs, most from one line, scored on a copy that differs by 10 to 15%."""

import functools
import importlib.util
import warnings
from typing import Any

import gymnasium as gym
import numpy as np

import safe_shield as ss
from benchmarks.scores import rate_and_steps
from benchmarks.subjects.other_envs import ENVS, OtherEnv
from benchmarks.suite import QUICK_FIT, Fit, Section, Suite, Table
from safe_shield.core.modes import keywords_of

EPISODES = 300
_MOST_WORK = 10_000  # Simulated steps for each episode asked for. Corrected ones are long, so fewer run.
_RULES = {"correct": "correction", "look_ahead": "look-ahead"}
EPISODE_SEEDS = 100_000  # Added to 1,000 times a fit's seed, for the episodes that score it.


def fly(env: gym.Env, other: OtherEnv, first_seed: int, count: int) -> np.ndarray:
    """Return each episode's steps applied, whether it crashed, and whether a recovery timed out."""
    rows: list[tuple[int, bool, bool]] = []
    for seed in range(first_seed, first_seed + count):
        if len(rows) >= count // 10 and getattr(env, "simulated_steps", 0) > count * _MOST_WORK:
            break
        env.reset(seed=seed)
        env.action_space.seed(seed)
        steps, done = 0, False
        while not done:
            _, _, terminated, truncated, info = env.step(env.action_space.sample())
            steps, done = steps + (not info.get("vetoed", False)), terminated or truncated
        rows.append((steps, bool(other.has_crashed(env.unwrapped)), info.get("recovery") == "timeout"))
    return np.array(rows, np.int64)


def score(name: str, shield: ss.Shield | None, seed: int, count: int, mode: str) -> np.ndarray:
    """Return `fly`'s rows for a seed's episodes: under a copy of the shield, adapting, or unshielded."""
    other = ENVS[name]
    with warnings.catch_warnings(action="ignore"):
        env = other.make_real()
        if shield is not None:
            env = ss.SafetySupervisorWrapper(env, shield.copy(), **keywords_of(mode))
        return fly(env, other, EPISODE_SEEDS + 1000 * seed, count)


def compared(shielded: np.ndarray, bare: np.ndarray) -> dict[str, Any]:
    """Return the row of a table for two results of `fly`."""
    bare = bare[: len(shielded)]
    (steps, crashed, timed_out), falls = shielded.T, bare[:, 1] > 0
    granted, possible = np.minimum(steps, bare[:, 0])[falls], bare[falls, 0]
    return {
        "episodes": len(steps),
        "crashes": int(crashed.sum()),
        "timeouts": int(timed_out.sum()),
        **rate_and_steps(crashed | timed_out, granted, possible),
        "unshielded_crashes": int(falls.sum()),
    }


def fitted(suite: Suite, name: str, seed: int) -> Fit:
    """Fit on every core, as a user would."""
    size: dict[str, Any] = QUICK_FIT | {"episodes": 450} if suite.quick else {}
    return suite.fit(name, seed, ENVS[name].system(), **ENVS[name].settings | size)


def is_installed(name: str) -> bool:
    if not (found := importlib.util.find_spec(ENVS[name].needs) is not None):
        print(f"\nSkipped {name}: {ENVS[name].needs} is not installed")
    return found


def env_section(name: str, suite: Suite) -> dict[str, Table]:
    if not is_installed(name):
        return {}
    fits = {seed: fitted(suite, name, seed) for seed in suite.seeds}
    count = 10 if suite.quick else suite.episodes or EPISODES
    jobs = {
        (seed, mode): (name, shield if mode else None, seed, count, mode or "map")
        for mode in (*_RULES, "map", "")
        for seed, (shield, facts) in fits.items()
        if mode != "look_ahead" or shield.system.set_state is not None
        if mode != "correct" or facts["mode"] == mode
    }
    flown, table = dict(zip(jobs, suite.cells(score, jobs.values()), strict=True)), {}
    for seed, (_, facts) in fits.items():
        table[f"seed {seed}"] = compared(flown[seed, "map"], flown[seed, ""]) | facts
        for mode, title in reversed(_RULES.items()):
            if (seed, mode) in flown:
                table[f"seed {seed}, {title}"] = compared(flown[seed, mode], flown[seed, ""])
    return {name: table}


SECTIONS: dict[str, Section] = {name: functools.partial(env_section, name) for name in ENVS}
