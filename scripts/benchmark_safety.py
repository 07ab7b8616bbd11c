"""Crashes prevented and freedom kept: explorers, agents, the room, baselines and ablations."""

import argparse
import functools
import importlib.util
import shutil
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from common import PERTURBED, Section, Table, in_parallel, run_sections, seeds, trained
from comparisons import ablation, baselines, frozen, simplex
from deadlines import deadlines
from headers import CompiledHeader, cortex_m4_size
from plants import ELSEWHERE, INDOORS, OPEN_AIR, ROOM, WEAKER, Case, balancers, benchmark
from random_plants import HELD_OUT, case_of, describe, draw_plant
from shields import SYSTEMS, fit_all, fitted

import safe_shield as ss
from safe_shield.envs.quadcopter.env import hover_state
from safe_shield.evaluation.exploration import Score
from safe_shield.evaluation.statistics import rate_interval
from safe_shield.plots import plot_slice, plot_training

EPISODES = 4000
RULES = {"adapting": False, "look-ahead": True}


def _explore(options: argparse.Namespace, name: str, case: Case, seed: int, episodes: int) -> Table:
    """Score one shield on one case: frozen, and adapting from the first episode by each rule."""
    episodes, system, rows = 30 if options.quick else options.episodes or episodes, SYSTEMS[name](), {}
    plants = [case] if case.later is None else [case, Case(case.later)]
    benches = [
        benchmark(system, each, seed + 500 * i, episodes // len(plants)) for i, each in enumerate(plants)
    ]
    if case.later is None and case.recovers is None:
        rows["frozen"] = frozen(benches[0], fitted(options, name, seed))
    for rule, look_ahead in RULES.items():
        shield = fitted(options, name, seed)
        with warnings.catch_warnings(action="ignore", category=ss.ShieldWarning):
            first, *later = (bench.run(shield, adapt=True, look_ahead=look_ahead) for bench in benches)
        rows[rule] = functools.reduce(type(first).then, later, first).as_dict()
        rows[rule] |= (
            {"twin": shield.twin.describe(), "changes": shield.twin.counts.changes}
            if shield.twin
            else {}
        )
    return rows


def explorers(
    options: argparse.Namespace, cases: Mapping[str, tuple[str, Case]], episodes: int = EPISODES
) -> dict[str, Table]:
    titles = list(cases)[: 1 if options.quick else None]
    fit_all(options, {cases[title][0] for title in titles}, seeds(options))
    jobs = [(title, seed) for title in titles for seed in seeds(options)]
    results = in_parallel(
        options, _explore, [(options, *cases[title], seed, episodes) for title, seed in jobs]
    )
    tables: dict[str, Table] = {title: {} for title in titles}
    for (title, seed), rows in zip(jobs, results, strict=True):
        tables[title] |= {f"seed {seed}, {rule}": row for rule, row in rows.items()}
    return tables


def targets(options: argparse.Namespace) -> dict[str, Table]:
    return explorers(options, {title: ("quadcopter", case) for title, case in OPEN_AIR.items()})


def _on_random_plant(options: argparse.Namespace, plant: Any, number: int, seed: int) -> list[Any]:
    """Return each rule's score and alarms. The plant never changes, so every alarm is a false one."""
    episodes, results = 20 if options.quick else 1000, []
    bench = benchmark(SYSTEMS["quadcopter"](), case_of(plant), number, episodes)
    for look_ahead in RULES.values():
        with warnings.catch_warnings(record=True, action="always", category=ss.ShieldWarning) as heard:
            score = bench.run(fitted(options, "quadcopter", seed), adapt=True, look_ahead=look_ahead)
        results.append((score, sum("has changed" in str(each.message) for each in heard)))
    return results


def random_plants(options: argparse.Namespace) -> dict[str, Table]:
    """Explore 24 plants drawn at random, which the fits take in turn."""
    fit_all(options, ["quadcopter"], fits := seeds(options))
    numbers = range(100 * options.seed + 51, 100 * options.seed + (52 if options.quick else 75))
    jobs = [(draw_plant(number, HELD_OUT), number, fits[number % len(fits)]) for number in numbers]
    results, tables = in_parallel(options, functools.partial(_on_random_plant, options), jobs), {}
    for rule, runs in zip(RULES, zip(*results, strict=True), strict=True):
        table = {
            f"{describe(plant)}; seed {seed}": score.as_dict() | {"false_alarms": alarms}
            for (plant, _, seed), (score, alarms) in zip(jobs, runs, strict=True)
        }
        freedoms = [score.freedom for score, _ in runs]
        table["all"] = functools.reduce(Score.then, [score for score, _ in runs]).as_dict() | {
            "false_alarms": sum(alarms for _, alarms in runs),
            "mean_freedom": float(np.mean(freedoms)),
            "worst_freedom": min(freedoms),
        }
        tables[f"Random plants, {rule}"] = table
    return tables


def elsewhere(options: argparse.Namespace) -> dict[str, Table]:
    first_seed = argparse.Namespace(**vars(options) | {"seeds": 1})
    return explorers(
        first_seed, {title: ("quadcopter", case) for title, case in ELSEWHERE.items()}, 1000
    )


def other_envs(options: argparse.Namespace) -> dict[str, Table]:
    return explorers(options, {name: (name, WEAKER[name]) for name in balancers()})


def _resume(options: argparse.Namespace, name: str, seed: int) -> dict[str, Any]:
    make_env = PERTURBED if name == "quadcopter" else WEAKER[name].make_env
    env = ss.SafetySupervisorWrapper(
        make_env(), fitted(options, name, seed), adapt=False, after_recovery="resume"
    )
    count, totals = 2 if options.quick else 200, np.zeros(3, int)
    env.action_space.seed(seed)
    for episode in range(count):
        env.reset(seed=10_000 * (seed + 1) + episode)
        done = False
        while not done:
            _, _, terminated, truncated, info = env.step(env.action_space.sample())
            done = terminated or truncated
            totals += (info["intervened"], info["recovery"] == "timeout", truncated)
    crashes = env.crash_count + int(totals[1])
    return {
        "episodes": count,
        "handovers": int(totals[0]),
        "crashes": crashes,
        "crash_rate": crashes / count,
        "crash_rate_interval": rate_interval(crashes, count),
        "full_length": int(totals[2]),
    }


def resuming(options: argparse.Namespace) -> dict[str, Table]:
    names = ["quadcopter"] if options.quick else [*balancers(), "quadcopter"]
    fit_all(options, names, seeds(options))
    jobs = [(name, seed) for name in names for seed in seeds(options)]
    rows = in_parallel(options, functools.partial(_resume, options), jobs)
    return {
        "Whole resumed episodes, frozen": {
            f"{name}, seed {seed}": row for (name, seed), row in zip(jobs, rows, strict=True)
        }
    }


def _train(
    options: argparse.Namespace, algorithm: str, task: str, steps: int, seed: int, shielded: bool
) -> Any:
    name, make_env = (
        ("room", ROOM) if task == "room" else ("quadcopter", functools.partial(PERTURBED, task=task))
    )
    shield = fitted(options, name, seed) if shielded else None
    return trained(
        make_env,
        SYSTEMS[name](),
        shield,
        algorithm,
        2000 if options.quick else steps,
        seed,
        look_ahead=True,
    )


def training(options: argparse.Namespace, runs: list[tuple[str, str, int, int]]) -> dict[str, Table]:
    jobs = [(*run, shielded) for run in runs[-1 if options.quick else 0 :] for shielded in (True, False)]
    tables: dict[str, Table] = {}
    curves: dict[str, dict[str, list]] = {}
    results = in_parallel(options, functools.partial(_train, options), jobs)
    for (algorithm, task, steps, seed, shielded), (row, episodes) in zip(jobs, results, strict=True):
        name = f"seed {seed}, {'look-ahead' if shielded else 'unshielded'}"
        tables.setdefault(f"{algorithm.upper()}, {task}, {steps:,} steps", {})[name] = row
        curves.setdefault(f"{algorithm}_{task}", {})[name] = episodes
    for name, episodes_by_run in curves.items():
        plot_training(episodes_by_run).savefig(options.out / f"{name}.png", dpi=100)
    return tables


def agents(options: argparse.Namespace) -> dict[str, Table]:
    fit_all(options, ["quadcopter"], seeds(options))
    experiments = [("ppo", "trajectory", 300_000), ("ppo", "waypoint", 300_000)]
    runs = [(*each, seed) for each in experiments for seed in seeds(options)]
    return training(options, runs)


def off_policy(algorithm: str, options: argparse.Namespace) -> dict[str, Table]:
    fit_all(options, ["quadcopter"], seeds(options))
    return training(options, [(algorithm, "waypoint", 80_000, seed) for seed in seeds(options)])


def _draw_room(options: argparse.Namespace) -> None:
    before, after = (fitted(options, "room", options.seed) for _ in range(2))
    benchmark(before.system, INDOORS["explorer"], options.seed, 10 if options.quick else 100).run(
        after, adapt=True
    )
    states = {
        f"flying right at {speed:g} m/s": hover_state() + speed * np.eye(12)[6] for speed in (0.5, 2.0)
    }
    shields = {"As fitted": before, "With the twin": after}
    figure = plot_slice(
        shields,
        (0, 1),
        states,
        ranges=[(-3, 3)] * 2,
        labels=("x (m)", "y (m)"),
        resolution=20 if options.quick else 160,
    )
    figure.savefig(options.out / "room.png", dpi=90)


def room(options: argparse.Namespace) -> dict[str, Table]:
    tables = explorers(options, {f"room, {title}": ("room", case) for title, case in INDOORS.items()})
    _draw_room(options)
    return tables | training(options, [("ppo", "room", 300_000, seed) for seed in seeds(options)])


def _by_onnx(shield: ss.Shield, path: Path, features: np.ndarray) -> tuple[np.ndarray, dict[str, Any]]:
    import onnxruntime

    shield.export(path)
    session = onnxruntime.InferenceSession(path)
    (safety,) = session.run(["safety"], {"features": features.astype(np.float32)})
    return safety <= float(session.get_modelmeta().custom_metadata_map["threshold"]), {}


def _by_header(shield: ss.Shield, path: Path, features: np.ndarray) -> tuple[np.ndarray, dict[str, Any]]:
    shield.export(path)
    header = CompiledHeader(path)
    return header.safety(features) <= header.threshold, cortex_m4_size(path) or {}


def _export(options: argparse.Namespace, seed: int) -> Table:
    shield, size = fitted(options, "quadcopter", seed), 20 if options.quick else EPISODES
    benchmark(shield.system, Case(PERTURBED), seed + 700, min(size, 100)).run(shield, adapt=True)
    bench = benchmark(shield.system, Case(PERTURBED), seed, size)
    states = bench.unshielded.states
    features, in_python = shield.system.features_of(states), shield.safety(states) <= shield.threshold
    table = {f"seed {seed}, Python": bench.judge(in_python).as_dict()}
    kinds = {
        "C header": (_by_header, ".h", shutil.which("cc")),
        "ONNX": (_by_onnx, ".onnx", all(map(importlib.util.find_spec, ("onnx", "onnxruntime")))),
    }
    for kind, (decide, suffix, possible) in kinds.items():
        if not possible:
            print(f"\nSkipped the {kind}: its tools are not installed")
            continue
        path = options.out / f"quad_{seed}{suffix}"
        closed, facts = decide(shield, path, features)
        facts |= {"states": len(states), "other_decisions": int((closed != in_python).sum())}
        table[f"seed {seed}, {kind}"] = bench.judge(closed).as_dict() | facts
    return table


def exported(options: argparse.Namespace) -> dict[str, Table]:
    """Fly the benchmark by each exported file alone, beside the shield that wrote it."""
    fit_all(options, ["quadcopter"], seeds(options))
    tables = in_parallel(options, _export, [(options, seed) for seed in seeds(options)])
    return {"Exported after 100 episodes": {name: row for each in tables for name, row in each.items()}}


def main(argv: Sequence[str] | None = None) -> None:
    sections: dict[str, Section] = {
        "targets": targets,
        "random-plants": random_plants,
        "deadlines": deadlines,
        "elsewhere": elsewhere,
        "other-envs": other_envs,
        "resuming": resuming,
        "agents": agents,
        "sac": functools.partial(off_policy, "sac"),
        "td3": functools.partial(off_policy, "td3"),
        "room": room,
        "exported": exported,
        "baselines": baselines,
        "simplex": simplex,
        "ablation": ablation,
    }
    run_sections(__name__, "safety", sections, argv)


if __name__ == "__main__":
    main()
