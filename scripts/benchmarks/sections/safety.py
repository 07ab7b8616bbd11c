"""Crashes prevented and freedom kept: explorers, agents, the room and exported files."""

import functools
import importlib.util
import shutil
import warnings
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

import safe_shield as ss
from benchmarks.scores import trained
from benchmarks.sections.deadlines import deadlines
from benchmarks.subjects.headers import CompiledHeader, cortex_m4_size
from benchmarks.subjects.plants import (
    INDOORS,
    OPEN_AIR,
    PERTURBED,
    ROOM,
    SYSTEMS,
    WEAKER,
    Case,
    balancers,
    benchmark,
    fit_all,
    fitted,
    frozen,
)
from benchmarks.subjects.random_plants import HELD_OUT, case_of, describe, draw_plant
from benchmarks.suite import Section, Suite, Table
from safe_shield.envs.quadcopter.env import hover_state
from safe_shield.evaluation.exploration import Score
from safe_shield.intervals import rate_interval
from safe_shield.plots import plot_slice, plot_training

EPISODES = 4000
RULES = {"adapting": False, "look-ahead": True}


def _explore(suite: Suite, name: str, case: Case, seed: int, episodes: int) -> Table:
    """Score one shield on one case: frozen, and adapting from the first episode by each rule."""
    episodes, system, rows = 30 if suite.quick else suite.episodes or episodes, SYSTEMS[name](), {}
    plants = [case] if case.later is None else [case, Case(case.later)]
    benches = [
        benchmark(system, each, seed + 500 * i, episodes // len(plants)) for i, each in enumerate(plants)
    ]
    if case.later is None and case.recovers is None:
        rows["frozen"] = frozen(benches[0], fitted(suite, name, seed))
    for rule, look_ahead in RULES.items():
        shield = fitted(suite, name, seed)
        first, *later = (bench.run(shield, adapt=True, look_ahead=look_ahead) for bench in benches)
        rows[rule] = functools.reduce(type(first).then, later, first).as_dict()
        rows[rule] |= (
            {"twin": shield.twin.describe(), "changes": shield.twin.counts.changes}
            if shield.twin
            else {}
        )
    return rows


def explorers(
    suite: Suite, cases: Mapping[str, tuple[str, Case]], episodes: int = EPISODES
) -> dict[str, Table]:
    titles = list(cases)[: 1 if suite.quick else None]
    fit_all(suite, sorted({cases[title][0] for title in titles}), suite.seeds)
    jobs = [(title, seed) for title in titles for seed in suite.seeds]
    results = suite.cells(_explore, [(suite, *cases[title], seed, episodes) for title, seed in jobs])
    tables: dict[str, Table] = {title: {} for title in titles}
    for (title, seed), rows in zip(jobs, results, strict=True):
        tables[title] |= {f"seed {seed}, {rule}": row for rule, row in rows.items()}
    return tables


def targets(suite: Suite) -> dict[str, Table]:
    return explorers(suite, {title: ("quadcopter", case) for title, case in OPEN_AIR.items()})


def on_random_plant(
    suite: Suite, plant: Any, number: int, seed: int, episodes: int, look_aheads: Iterable[bool]
) -> list[Any]:
    """Return each rule's score and alarms. The plant never changes, so every alarm is a false one."""
    results = []
    bench = benchmark(SYSTEMS["quadcopter"](), case_of(plant), number, episodes)
    for look_ahead in look_aheads:
        with warnings.catch_warnings(record=True, action="always", category=ss.ShieldWarning) as heard:
            score = bench.run(fitted(suite, "quadcopter", seed), adapt=True, look_ahead=look_ahead)
        results.append((score, sum("has changed" in str(each.message) for each in heard)))
    return results


def random_plants(suite: Suite) -> dict[str, Table]:
    """Explore 24 plants drawn at random, which the fits take in turn."""
    fit_all(suite, ["quadcopter"], fits := suite.seeds)
    numbers = range(100 * suite.seed + 51, 100 * suite.seed + (52 if suite.quick else 75))
    jobs = [(draw_plant(number, HELD_OUT), number, fits[number % len(fits)]) for number in numbers]
    sizes = (20 if suite.quick else 1000, [*RULES.values()])
    results, tables = suite.cells(on_random_plant, [(suite, *job, *sizes) for job in jobs]), {}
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


def other_envs(suite: Suite) -> dict[str, Table]:
    return explorers(suite, {name: (name, WEAKER[name]) for name in balancers()})


def _resume(suite: Suite, name: str, seed: int) -> dict[str, Any]:
    make_env = PERTURBED if name == "quadcopter" else WEAKER[name].make_env
    env = ss.SafetySupervisorWrapper(
        make_env(), fitted(suite, name, seed), adapt=False, after_recovery="resume"
    )
    count, totals = 2 if suite.quick else 200, np.zeros(3, int)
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


def resuming(suite: Suite) -> dict[str, Table]:
    names = ["quadcopter"] if suite.quick else [*balancers(), "quadcopter"]
    fit_all(suite, names, suite.seeds)
    jobs = [(name, seed) for name in names for seed in suite.seeds]
    rows = suite.cells(functools.partial(_resume, suite), jobs)
    return {
        "Whole resumed episodes, frozen": {
            f"{name}, seed {seed}": row for (name, seed), row in zip(jobs, rows, strict=True)
        }
    }


def _train(suite: Suite, algorithm: str, task: str, steps: int, seed: int, shielded: bool) -> Any:
    name, make_env = (
        ("room", ROOM) if task == "room" else ("quadcopter", functools.partial(PERTURBED, task=task))
    )
    shield = fitted(suite, name, seed) if shielded else None
    return trained(
        make_env,
        SYSTEMS[name](),
        shield,
        algorithm,
        2000 if suite.quick else steps,
        seed,
        look_ahead=True,
    )


def training(suite: Suite, runs: list[tuple[str, str, int, int]]) -> dict[str, Table]:
    jobs = [(*run, shielded) for run in runs[-1 if suite.quick else 0 :] for shielded in (True, False)]
    tables: dict[str, Table] = {}
    curves: dict[str, dict[str, list]] = {}
    results = suite.cells(functools.partial(_train, suite), jobs)
    for (algorithm, task, steps, seed, shielded), (row, episodes) in zip(jobs, results, strict=True):
        name = f"seed {seed}, {'look-ahead' if shielded else 'unshielded'}"
        tables.setdefault(f"{algorithm.upper()}, {task}, {steps:,} steps", {})[name] = row
        curves.setdefault(f"{algorithm}_{task}", {})[name] = episodes
    for name, episodes_by_run in curves.items():
        plot_training(episodes_by_run).savefig(suite.out / f"{name}.png", dpi=100)
    return tables


def agents(suite: Suite) -> dict[str, Table]:
    fit_all(suite, ["quadcopter"], suite.seeds)
    experiments = [("ppo", "trajectory", 300_000), ("ppo", "waypoint", 300_000)]
    runs = [(*each, seed) for each in experiments for seed in suite.seeds]
    return training(suite, runs)


def sac(suite: Suite) -> dict[str, Table]:
    fit_all(suite, ["quadcopter"], suite.seeds)
    return training(suite, [("sac", "waypoint", 80_000, seed) for seed in suite.seeds])


def _draw_room(suite: Suite) -> None:
    before, after = (fitted(suite, "room", suite.seed) for _ in range(2))
    benchmark(before.system, INDOORS["explorer"], suite.seed, 10 if suite.quick else 100).run(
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
        resolution=20 if suite.quick else 160,
    )
    figure.savefig(suite.out / "room.png", dpi=90)


def room(suite: Suite) -> dict[str, Table]:
    tables = explorers(suite, {f"room, {title}": ("room", case) for title, case in INDOORS.items()})
    _draw_room(suite)
    return tables | training(suite, [("ppo", "room", 300_000, seed) for seed in suite.seeds])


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


def _export(suite: Suite, seed: int) -> Table:
    shield, size = fitted(suite, "quadcopter", seed), 20 if suite.quick else EPISODES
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
        path = suite.out / f"quad_{seed}{suffix}"
        closed, facts = decide(shield, path, features)
        facts |= {"states": len(states), "other_decisions": int((closed != in_python).sum())}
        table[f"seed {seed}, {kind}"] = bench.judge(closed).as_dict() | facts
    return table


def exported(suite: Suite) -> dict[str, Table]:
    """Fly the benchmark by each exported file alone, beside the shield that wrote it."""
    fit_all(suite, ["quadcopter"], suite.seeds)
    tables = suite.cells(_export, [(suite, seed) for seed in suite.seeds])
    return {"Exported after 100 episodes": {name: row for each in tables for name, row in each.items()}}


SECTIONS: dict[str, Section] = {
    "targets": targets,
    "random-plants": random_plants,
    "deadlines": deadlines,
    "other-envs": other_envs,
    "resuming": resuming,
    "agents": agents,
    "sac": sac,
    "room": room,
    "exported": exported,
}
