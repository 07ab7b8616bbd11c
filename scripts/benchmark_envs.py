"""Shields for other people's envs, most from one line, scored on a copy that differs by 10 to 15%."""

import argparse
import functools
import importlib.util
import time
import warnings
from collections.abc import Sequence
from typing import Any

import gymnasium as gym
import numpy as np
from ceiling import perfect_rules
from common import QUICK_FIT, Table, cuts_of, in_parallel, rate_and_steps, run_sections, seeds, trained
from other_envs import ENVS, OtherEnv, heavier_hopper

import safe_shield as ss

EPISODES, TRAINING_STEPS = 300, 100_000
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


def fitted(
    name: str, seed: int, options: argparse.Namespace, reuse: bool = True
) -> tuple[ss.Shield, float | None]:
    """Return a shield, which is kept in the results' folder, and the seconds of its fit if it is new."""
    other, path, began = ENVS[name], options.out / f"{name}_{seed}.shield", time.perf_counter()
    if reuse and path.exists():
        shield, seconds = ss.Shield.load(path, other.system()), None
    else:
        size: dict[str, Any] = QUICK_FIT | {"episodes": 450} if options.quick else {}
        with warnings.catch_warnings(action="ignore"):  # The verdict has ours.
            shield = ss.fit_shield(other.system(), seed=seed, **other.settings | size)
        seconds = time.perf_counter() - began
        shield.save(path)
    options.fits[path.stem] = cuts_of(shield)
    return shield, seconds


def is_installed(name: str) -> bool:
    if not (found := importlib.util.find_spec(ENVS[name].needs) is not None):
        print(f"\nSkipped {name}: {ENVS[name].needs} is not installed")
    return found


def env_section(name: str, options: argparse.Namespace) -> dict[str, Table]:
    if not is_installed(name):
        return {}
    fits = {seed: fitted(name, seed, options, options.reuse) for seed in seeds(options)}
    count = episodes(options)
    jobs = {
        (seed, rule): (name, None if rule == "unshielded" else shield, seed, count, rule == "look-ahead")
        for rule in ("look-ahead", "map", "unshielded")
        for seed, (shield, _) in fits.items()
        if rule != "look-ahead" or shield.system.set_state is not None
    }
    flown, table = dict(zip(jobs, in_parallel(options, score, jobs.values()), strict=True)), {}
    for seed, (shield, seconds) in fits.items():
        facts = {"fit_seconds": seconds, "verdict": shield.report and shield.report.verdict}
        table[f"seed {seed}"] = compared(flown[seed, "map"], flown[seed, "unshielded"]) | facts
        if (ahead := flown.get((seed, "look-ahead"))) is not None:
            table[f"seed {seed}, look-ahead"] = compared(ahead, flown[seed, "unshielded"])
    return {name: table}


def episodes(options: argparse.Namespace) -> int:
    return 10 if options.quick else options.episodes or EPISODES


def ceilings(options: argparse.Namespace) -> dict[str, Table]:
    """Score the best rule that judges by the state alone, on the envs where one action can be fatal."""
    jobs = {
        name: (fitted(name, options.seed, options)[0].system, ENVS[name].make_real, episodes(options))
        for name in filter(is_installed, ("inverted-pendulum", "highway"))
    }
    tables = in_parallel(options, perfect_rules, [(*job, options.seed) for job in jobs.values()])
    return {f"{name}, a perfect map": table for name, table in zip(jobs, tables, strict=True)}


def hopper_training(options: argparse.Namespace) -> dict[str, Table]:
    """Train PPO on the heavier Hopper: unshielded, and under the one-line shield."""
    if not is_installed("hopper"):
        return {}
    jobs, steps = {}, 2000 if options.quick else TRAINING_STEPS
    for seed in seeds(options):
        shield, _ = fitted("hopper", seed, options)
        for rule, each in {"shielded": shield, "unshielded": None}.items():
            jobs[f"{rule}, seed {seed}"] = (heavier_hopper, shield.system, each, "ppo", steps, seed)
    rows = in_parallel(options, trained, jobs.values())
    return {"PPO on Hopper-v5": {name: row for name, (row, _) in zip(jobs, rows, strict=True)}}


def main(argv: Sequence[str] | None = None) -> None:
    sections: dict[str, Any] = {name: functools.partial(env_section, name) for name in ENVS}
    sections |= {"ceilings": ceilings, "hopper-training": hopper_training}
    run_sections(__name__, "envs", sections, argv)


if __name__ == "__main__":
    main()
