"""Shields for other people's envs, most from one line, scored on a copy that differs by 10 to 15%."""

import argparse
import functools
import importlib.util
import time
import warnings
from collections.abc import Sequence
from typing import Any

import gymnasium as gym
import joblib
import numpy as np
from common import QUICK_FIT, Table, run_sections, seeds, trained
from other_envs import ENVS, OtherEnv, heavier_hopper

import safe_shield as ss
from safe_shield.evaluation.statistics import rate_interval, ratio_interval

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


def score(name: str, shield: ss.Shield, seed: int, count: int, look_ahead: bool) -> dict[str, Any]:
    """Fly random episodes, adapting, and the same ones unshielded."""
    other, first = ENVS[name], EPISODE_SEEDS + 1000 * seed
    bare = fly(other.make_real(), other, first, count)
    with warnings.catch_warnings(action="ignore", category=ss.ShieldWarning):
        env = ss.SafetySupervisorWrapper(other.make_real(), shield.copy(), look_ahead=look_ahead)
        steps, crashed, timed_out = fly(env, other, first, count).T
    falls = bare[:, 1] > 0
    granted, possible = np.minimum(steps, bare[:, 0])[falls], bare[falls, 0]
    return {
        "crashes": int(crashed.sum()),
        "timeouts": int(timed_out.sum()),
        "crash_rate": float((crashed | timed_out).mean()),
        "crash_rate_interval": rate_interval(int((crashed | timed_out).sum()), count),
        "steps": float(granted.sum() / max(possible.sum(), 1)),
        "steps_interval": ratio_interval(granted, possible),
        "unshielded_crashes": int(falls.sum()),
    }


def fitted(name: str, seed: int, options: argparse.Namespace) -> tuple[ss.Shield, float]:
    """Return a shield and the seconds of its fit. It is kept in the results' folder."""
    other, began = ENVS[name], time.perf_counter()
    size: dict[str, Any] = QUICK_FIT | {"episodes": 450} if options.quick else {}
    with warnings.catch_warnings(action="ignore", category=ss.ShieldWarning):  # The verdict has them.
        shield = ss.fit_shield(other.system(), seed=seed, **other.settings | size)
    seconds = time.perf_counter() - began
    shield.save(options.out / f"{name}_{seed}.shield")
    return shield, seconds


def env_section(name: str, options: argparse.Namespace) -> dict[str, Table]:
    if importlib.util.find_spec(ENVS[name].needs) is None:
        print(f"\nSkipped {name}: {ENVS[name].needs} is not installed")
        return {}
    fits = {seed: fitted(name, seed, options) for seed in seeds(options)}
    jobs = [(seed, False) for seed in fits]
    # A twin of the slow simulators is of no use to the look-ahead, and a replay allows none.
    jobs += [(seed, True) for seed in fits if name in ("cartpole", "inverted-pendulum", "hopper")]
    rows = joblib.Parallel(n_jobs=1 if options.quick else -1)(
        joblib.delayed(score)(name, fits[seed][0], seed, 10 if options.quick else EPISODES, look)
        for seed, look in jobs
    )
    table = {}
    for (seed, look), row in zip(jobs, rows, strict=True):
        shield, seconds = fits[seed]
        facts = {"fit_seconds": seconds, "verdict": shield.report and shield.report.verdict}
        table[f"seed {seed}" + ", look-ahead" * look] = row if look else row | facts
    return {name: table}


def hopper_training(options: argparse.Namespace) -> dict[str, Table]:
    """Train PPO on the heavier Hopper: unshielded, and under the one-line shield with each rule."""
    if importlib.util.find_spec("mujoco") is None:
        print("\nSkipped hopper-training: mujoco is not installed")
        return {}
    path, system, seed = (
        options.out / f"hopper_{options.seed}.shield",
        ENVS["hopper"].system(),
        options.seed,
    )
    shield = ss.Shield.load(path, system) if path.exists() else fitted("hopper", seed, options)[0]
    cases = {"unshielded": None, "shielded": shield}
    rows = joblib.Parallel(n_jobs=1 if options.quick else -1)(
        joblib.delayed(trained)(
            heavier_hopper, shield.system, each, "ppo", 2000 if options.quick else 150_000, seed
        )
        for each in cases.values()
    )
    return {"PPO on Hopper-v5": {name: row for name, (row, _) in zip(cases, rows, strict=True)}}


def main(argv: Sequence[str] | None = None) -> None:
    sections: dict[str, Any] = {name: functools.partial(env_section, name) for name in ENVS}
    run_sections(__doc__, "envs", sections | {"hopper-training": hopper_training}, argv)


if __name__ == "__main__":
    main()
