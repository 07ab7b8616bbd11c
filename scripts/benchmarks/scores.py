"""Rows of results, and how a table of them is printed."""

import time
from collections.abc import Callable, Mapping
from typing import Any

import gymnasium as gym
import numpy as np

from benchmarks.suite import Table
from safe_shield import Shield, System
from safe_shield.intervals import rate_interval, ratio_interval
from safe_shield.map.prior import TrainingBeliefs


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


def print_table(title: str, table: Table, last: Table) -> None:
    """Print named rows as Markdown: each figure with its interval, and beside the `last` run's."""
    keys = dict.fromkeys(key for row in table.values() for key in row)
    columns = [key for key in keys if not key.endswith("_interval")]
    print(f"\n| {title} | " + " | ".join(key.replace("_", " ") for key in columns) + " |")
    print("|---" * (len(columns) + 1) + "|")
    for name, row in table.items():
        cells = {key: _cell(row, key) for key in columns}
        for key, value in last.get(name, {}).items():
            if key in cells and isinstance(value, int | float):
                cells[key] += f", was {_cell({key: value}, key)}"
        print(f"| {name} | " + " | ".join(cells.values()) + " |")
