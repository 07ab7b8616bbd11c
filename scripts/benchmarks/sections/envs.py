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

EPISODES = 300
EPISODE_SEEDS = 100_000  # Added to 1,000 times a fit's seed, for the episodes that score it.


def fly(env: gym.Env, other: OtherEnv, first_seed: int, count: int) -> np.ndarray:
    """Return each episode's steps applied, whether it crashed, and whether a recovery timed out."""
    rows = []
    for seed in range(first_seed, first_seed + count):
        env.reset(seed=seed)
        env.action_space.seed(seed)
        steps, done = 0, False
        while not done:
            _, _, terminated, truncated, info = env.step(env.action_space.sample())
            steps, done = steps + (not info.get("vetoed", False)), terminated or truncated
        rows.append((steps, bool(other.has_crashed(env.unwrapped)), info.get("recovery") == "timeout"))
    return np.array(rows, np.int64)


def score(name: str, shield: ss.Shield | None, seed: int, count: int, look_ahead: bool) -> np.ndarray:
    """Return `fly`'s rows for a seed's episodes: under a copy of the shield, adapting, or unshielded."""
    other = ENVS[name]
    with warnings.catch_warnings(action="ignore"):
        env = other.make_real()
        if shield is not None:
            env = ss.SafetySupervisorWrapper(env, shield.copy(), look_ahead=look_ahead)
        return fly(env, other, EPISODE_SEEDS + 1000 * seed, count)


def compared(shielded: np.ndarray, bare: np.ndarray) -> dict[str, Any]:
    """Return the row of a table for two results of `fly`."""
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
        (seed, rule): (name, None if rule == "unshielded" else shield, seed, count, rule == "look-ahead")
        for rule in ("look-ahead", "map", "unshielded")
        for seed, (shield, _) in fits.items()
        if rule != "look-ahead" or shield.system.set_state is not None
    }
    flown, table = dict(zip(jobs, suite.cells(score, jobs.values()), strict=True)), {}
    for seed, (_, facts) in fits.items():
        table[f"seed {seed}"] = compared(flown[seed, "map"], flown[seed, "unshielded"]) | facts
        if (ahead := flown.get((seed, "look-ahead"))) is not None:
            table[f"seed {seed}, look-ahead"] = compared(ahead, flown[seed, "unshielded"])
    return {name: table}


SECTIONS: dict[str, Section] = {name: functools.partial(env_section, name) for name in ENVS}
