"""What the scripts share: their arguments, their JSON, and their tables."""

import argparse
import functools
import json
import os
import platform
import re
import shlex
import subprocess
import sys
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from importlib.metadata import version
from pathlib import Path
from typing import Any

import gymnasium as gym
import joblib
import numpy as np

from safe_shield import Shield, System
from safe_shield.beliefs.prior import TrainingBeliefs
from safe_shield.evaluation.statistics import rate_interval, ratio_interval

PERTURBED = functools.partial(gym.make, "SafeShield/QuadcopterPerturbed-v0")
# Fits of a few seconds, for --quick.
QUICK_FIT: dict[str, Any] = {
    "episodes": 500,
    "landmarks": 100,
    "iterations": 30,
    "training_steps": 200,
    "candidates": 1,
}
QUICK_PAPER: dict[str, Any] = {"states": 300, "iterations": 60, "training_steps": 300, "cells": 12}
_PACKAGES = ("safe-shield", "numpy", "numba", "torch", "openTSNE", "scikit-learn", "gymnasium")

Table = dict[str, dict[str, Any]]
Section = Callable[[argparse.Namespace], dict[str, Table]]


def quadcopter(mass: float, max_lift: float) -> Callable[[], gym.Env]:
    """Return what builds a quadcopter of this mass (kg) and greatest lift (N)."""
    return functools.partial(gym.make, "SafeShield/Quadcopter-v0", mass=mass, max_lift=max_lift)


def seeds(options: argparse.Namespace) -> range:
    """Return the seeds of the fits."""
    return range(options.seed, options.seed + (1 if options.quick else options.seeds))


def in_parallel(
    options: argparse.Namespace, function: Callable[..., Any], jobs: Iterable[tuple[Any, ...]]
) -> list[Any]:
    """Return function(*job) for each job, using every core."""
    return joblib.Parallel(n_jobs=1 if options.quick else -1, batch_size=1)(
        joblib.delayed(function)(*job) for job in jobs
    )


def cuts_of(shield: Shield) -> list[str]:
    """Return what the clock left undone in a shield's fit. Sections keep that in `options.fits`."""
    return list(shield.report.cut_short) if shield.report else []


def trained(
    make_env: Callable[[], gym.Env],
    system: System,
    shield: Shield | None,
    algorithm: str,
    steps: int,
    seed: int,
    look_ahead: bool = False,
) -> tuple[dict[str, Any], list[list[float]]]:
    """Train an agent under a copy of the shield. Return its row of a table, and its episodes."""
    from safe_shield.agents import evaluate, train

    began, look_ahead = time.perf_counter(), look_ahead and shield is not None
    run = train(
        make_env,
        system,
        shield and shield.copy(),
        algorithm=algorithm,
        steps=steps,
        seed=seed,
        look_ahead=look_ahead,
    )
    seconds, episodes = time.perf_counter() - began, 50 if steps > 5000 else 2
    scores = evaluate(
        run.model, make_env, system, run.shield, episodes=episodes, seed=seed, look_ahead=look_ahead
    )
    own = scores["shield_on" if shield else "shield_off"]
    row = {key: run.record.totals[key] for key in ("crashes", "timeouts", "interventions")} | {
        "training_return": run.record.recent_return,
        "episodes": episodes,
        "return": own["mean_return"],
        "return_interval": own["return_interval"],
        "return_shield_off": scores["shield_off"]["mean_return"],
        "crashes_shield_off": scores["shield_off"]["crashes"],
        "seconds": seconds,
    }
    return row, run.record.episodes


def rate_and_steps(failed: np.ndarray, granted: np.ndarray, possible: np.ndarray) -> dict[str, Any]:
    """Return the share of the episodes that failed, and of the possible steps that were granted."""
    return {
        "crash_rate": float(failed.mean()),
        "crash_rate_interval": rate_interval(int(failed.sum()), len(failed)),
        "steps": float(granted.sum() / max(possible.sum(), 1)),
        "steps_interval": ratio_interval(granted, possible),
    }


def training_of(shield: Shield) -> TrainingBeliefs:
    """Return the training beliefs that a shield of the paper's preset revises."""
    if shield.beliefs.training is None:
        raise ValueError("only a shield with revise=True keeps its training beliefs")
    return shield.beliefs.training


def _cell(row: Mapping[str, Any], key: str) -> str:
    def text(value: Any) -> str:
        if isinstance(value, float):
            return (
                f"{value:.3%}"
                if key == "crash_rate"
                else f"{value:,.0f}"
                if value >= 1000
                else f"{value:.3g}"
            )
        return "-" if value is None else str(value)

    interval = row.get(f"{key}_interval")
    return text(row.get(key)) + (f" ({text(interval[0])} to {text(interval[1])})" if interval else "")


def print_table(title: str, table: Table) -> None:
    """Print named rows as Markdown, each interval beside its value."""
    keys = dict.fromkeys(key for row in table.values() for key in row)
    columns = [key for key in keys if not key.endswith("_interval")]
    print(f"\n| {title} | " + " | ".join(key.replace("_", " ") for key in columns) + " |")
    print("|---" * (len(columns) + 1) + "|")
    for name, row in table.items():
        print(f"| {name} | " + " | ".join(_cell(row, key) for key in columns) + " |", flush=True)


def _processor() -> str:
    info = Path("/proc/cpuinfo")
    named = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    return re.sub(r"\((R|TM)\)| Processor", "", named[1]) if named else platform.machine()


def _commit() -> str | None:
    """Return the checkout's commit, with a + if the files differ from it."""
    command = ["git", "describe", "--always", "--dirty=+", "--exclude=*"]
    try:
        return subprocess.check_output(command, cwd=Path(__file__).parent, text=True).strip()
    except (OSError, subprocess.CalledProcessError):
        return None


def _command(script: str, section: str, options: argparse.Namespace, usual: argparse.Namespace) -> str:
    words = ["python", f"scripts/{script}", "--only", section]
    for flag in ("seed", "seeds", "episodes"):
        if (value := getattr(options, flag)) != getattr(usual, flag):
            words += [f"--{flag}", str(value)]
    return shlex.join(words + ["--quick"] * options.quick)


def run_sections(
    module: str, name: str, sections: Mapping[str, Section], argv: Sequence[str] | None
) -> None:
    """Run the sections that the command line asks for, print their tables, and keep them as JSON."""
    script = sys.modules[module]
    parser = argparse.ArgumentParser(description=script.__doc__)
    parser.add_argument("--out", type=Path, default=Path("runs", name), help="folder for the results")
    parser.add_argument("--only", nargs="+", choices=sections, default=list(sections))
    parser.add_argument("--seed", type=int, default=0, help="every other seed is an offset from it")
    parser.add_argument("--seeds", type=int, default=3, help="how many fits each figure is taken for")
    parser.add_argument("--episodes", type=int, help="exploring episodes of a fit, if not the usual")
    parser.add_argument("--reuse", action="store_true", help="keep the shields that are in the folder")
    parser.add_argument("--quick", action="store_true", help="tiny sizes, to see that it runs")
    options = parser.parse_args(argv)
    options.out.mkdir(parents=True, exist_ok=True)
    path = options.out / "results.json"
    for section in options.only:
        options.fits, began = {}, time.perf_counter()
        tables = sections[section](options)
        for title, table in tables.items():
            print_table(title, table)
        results = json.loads(path.read_text(encoding="utf-8")) if path.exists() else {}
        results[section] = {
            "command": _command(
                Path(str(script.__file__)).name, section, options, parser.parse_args([])
            ),
            "commit": _commit(),
            "seconds": time.perf_counter() - began,
            "seed": options.seed,
            "quick": options.quick,
            "episodes": options.episodes,
            "versions": {"python": platform.python_version()} | {p: version(p) for p in _PACKAGES},
            "machine": {
                "architecture": platform.machine(),
                "processor": _processor(),
                "cores": os.cpu_count(),
            },
            "fits": options.fits,
            "tables": tables,
        }
        path.write_text(json.dumps(results, indent=1), encoding="utf-8")
    print(f"\nResults are in {options.out}")
