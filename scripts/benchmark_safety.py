"""Crashes prevented and freedom kept: the targets, the baselines, the ablations and the agents."""

import argparse
import dataclasses
import functools
import time
import timeit
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import gymnasium as gym
import joblib
import numpy as np
from baselines import best_settings, beyond_limits, plain_classifier, simulate_every_step, tuned_limits
from common import PERTURBED, QUICK_FIT, QUICK_PAPER, Table, quadcopter, run_sections
from matplotlib.figure import Figure

import safe_shield as ss
from safe_shield.agents import evaluate, train
from safe_shield.envs import balancing, quadcopter_system
from safe_shield.evaluation.exploration import (
    ExplorationBenchmark,
    Explorer,
    motor_explorer,
    uniform_explorer,
)
from safe_shield.fitting.fit import Fit
from safe_shield.plots import plot_curves, plot_training

SYSTEM = quadcopter_system()
FAR = quadcopter(0.6, 100.0)
EPISODE_SEEDS = 1000  # Added to a fit's seed, for the episodes that score it.


class RandomStart(gym.Wrapper):
    """Starts the quadcopter 1.5 to 5 m up, tilted by up to 0.3 rad, and moving."""

    def reset(self, *, seed: int | None = None, options: Any = None) -> Any:
        spread = [0, 0, 1.75, 0.3, 0.3, np.pi, 2, 2, 1, 0.5, 0.5, 0.5]
        state = np.random.default_rng(seed).uniform(-1, 1, 12) * spread + 3.25 * np.eye(12)[2]
        return self.env.reset(seed=seed, options={"state": state})


def elsewhere() -> gym.Env:
    return RandomStart(PERTURBED())


def sinking_explorer(space: Any, rng: np.random.Generator, steps: int) -> np.ndarray:
    """Nearly steady thrust, a little under the perturbed plant's weight: a calm drift to the ground."""
    return rng.uniform(0, 0.3) + rng.uniform(0, 0.04) * rng.standard_normal((steps, 4))


def bang_bang_explorer(space: Any, rng: np.random.Generator, steps: int) -> np.ndarray:
    """Full deflections, each held for 1 to 10 steps."""
    return np.repeat(rng.choice([-1.0, 1.0], (steps, 4)), rng.integers(1, 11), axis=0)[:steps]


def sine_explorer(space: Any, rng: np.random.Generator, steps: int) -> np.ndarray:
    """A slow sine wave on each motor."""
    phase = np.arange(steps)[:, None] * rng.uniform(0.02, 0.4, 4) + rng.uniform(0, 2 * np.pi, 4)
    return rng.uniform(0.05, 1) * np.sin(phase)


@functools.cache
def benchmark(
    make_env: Callable[[], gym.Env], seed: int, quick: bool, explorer: Explorer = motor_explorer
) -> ExplorationBenchmark:
    episodes = 40 if quick else 4000
    return ExplorationBenchmark(SYSTEM, make_env, explorer, episodes=episodes, seed=EPISODE_SEEDS + seed)


@functools.cache
def fitted(seed: int, quick: bool) -> ss.Shield:
    return ss.fit_shield(SYSTEM, seed=seed, **(QUICK_FIT if quick else {}))


def seeds(options: argparse.Namespace) -> range:
    return range(options.seed, options.seed + (1 if options.quick else 3))


def frozen(bench: ExplorationBenchmark, shield: ss.Shield) -> dict[str, Any]:
    return bench.judge(shield.safety(bench.unshielded.states) <= shield.threshold).as_dict()


def adapting(name: str, bench: ExplorationBenchmark, shield: ss.Shield) -> Table:
    score = bench.run(shield.copy(), adapt=True)
    return {
        f"{name}, frozen": bench.run(shield, adapt=False).as_dict(),
        f"{name}, adapting": score.as_dict(),
        f"{name}, adapting, last 1,000": score.last(1000).as_dict(),
    }


def targets(options: argparse.Namespace) -> dict[str, Table]:
    tables: dict[str, Table] = {"Perturbed": {}, "0.6 kg, 100 N": {}, "Fit's own report": {}}
    for seed in seeds(options):
        shield = fitted(seed, options.quick)
        for title, plant in {"Perturbed": PERTURBED, "0.6 kg, 100 N": FAR}.items():
            tables[title] |= adapting(f"seed {seed}", benchmark(plant, seed, options.quick), shield)
        keys = ("episodes", "crashes", "upper_bound", "freedom", "threshold", "margin")
        tables["Fit's own report"][f"seed {seed}"] = {key: getattr(shield.report, key) for key in keys}
    return tables


def elsewhere_section(options: argparse.Namespace) -> dict[str, Table]:
    cases = {
        "uniform actions": (PERTURBED, uniform_explorer),
        "held full deflections": (PERTURBED, bang_bang_explorer),
        "sine waves": (PERTURBED, sine_explorer),
        "calm sinking": (PERTURBED, sinking_explorer),
        "random starts": (elsewhere, motor_explorer),
        "nominal plant": (quadcopter(1.0, 200.0), motor_explorer),
        "1.15 kg, 190 N": (quadcopter(1.15, 190.0), motor_explorer),
        "0.85 kg, 230 N": (quadcopter(0.85, 230.0), motor_explorer),
    }
    shield, table = fitted(options.seed, options.quick), {}
    for name, (plant, explorer) in cases.items():
        bench = benchmark(plant, options.seed, options.quick, explorer)
        table[f"{name}, frozen"] = frozen(bench, shield)
        if table[f"{name}, frozen"]["crash_rate"] > 0.002:
            table[f"{name}, adapting"] = bench.run(shield.copy(), adapt=True).as_dict()
    return {"Other explorers and plants": table}


def plot_fronts(curves: dict[str, Table]) -> Figure:
    """Draw each rule's best settings: those that none of its others beats on both scores."""
    fronts = {name: [curve[at] for at in best_settings(curve)] for name, curve in curves.items()}
    figure = plot_curves(fronts, "freedom", ["crash_rate"])
    (axes,) = figure.axes
    axes.set_yscale("symlog", linthresh=1e-3)
    axes.set(ylim=(-1e-4, 1.5), xlim=(0, 1.02), title="Perturbed quadcopter, frozen shields")
    axes.yaxis.set_major_formatter(lambda value, _: f"{100 * value:g}%")
    axes.lines[-1].set_markersize(9)
    return figure


def baselines(options: argparse.Namespace) -> dict[str, Table]:
    seed, quick = options.seed, options.quick
    bench, shield = benchmark(PERTURBED, seed, quick), fitted(seed, quick)
    states = bench.unshielded.states
    features, margin = SYSTEM.features_of(states), shield.beliefs.stakes.margin
    small = QUICK_PAPER if quick else {}
    paper = ss.fit_shield(SYSTEM, preset="paper", seed=seed, **small)
    fit = Fit(SYSTEM, shield.settings, seed, -1, None)
    data = fit.simulate(fit.count_episodes())  # The very states that the default fit saw.
    classifier = plain_classifier(
        data.features,
        data.labels(margin),
        seed,
        hidden_layer_sizes=shield.settings.network.hidden,
        batch_size=512,
        max_iter=15,
    )
    nominal = ExplorationBenchmark(
        SYSTEM, SYSTEM.make_env, motor_explorer, episodes=20 if quick else 1000
    )

    def sweep(safety: np.ndarray, thresholds: Sequence[float]) -> dict[str, np.ndarray]:
        return {f"threshold {p:.3f}": safety <= p for p in sorted(thresholds)}

    levels = [0.5, 0.7, 0.8, 0.87, 0.91, 0.94, 0.96, 0.97, 0.98]
    looks = {h: simulate_every_step(SYSTEM, bench.unshielded, h, seed) for h in (0, margin, margin + 2)}
    rules = {
        "default preset": sweep(shield.safety(states), levels),
        "paper's preset": sweep(paper.safety(states), [0.3, 0.4, 0.5, 0.55, 0.58, 0.595]),
        "tuned limits": {f"{each}": beyond_limits(features, each) for each in tuned_limits(nominal)},
        "plain classifier": sweep(classifier.predict_proba(features)[:, 1], [*levels, 0.99, 0.995]),
        "simulate every step": {f"margin {h}": closed for h, (closed, _) in looks.items()},
        "no shield": {"as it is": np.zeros(len(states), bool)},
        "default, as calibrated": sweep(shield.safety(states), [shield.threshold]),
    }
    curves = {
        name: {setting: bench.judge(closed).as_dict() for setting, closed in points.items()}
        for name, points in rules.items()
    }
    plot_fronts(curves).savefig(options.out / "crashes_and_freedom.png", dpi=100)

    table = {f"{name}, {at}": row for name, curve in curves.items() for at, row in curve.items()}
    table["paper's preset, adapting, last 1,000"] = bench.run(paper, adapt=True).last(1000).as_dict()
    costs = {
        f"simulate every step, margin {h}": {"microseconds": cost} for h, (_, cost) in looks.items()
    }
    query = min(timeit.repeat(lambda: shield.safety(states[5]), number=1000, repeat=5))
    return {"Baselines": table, "Cost of a decision": costs | {"default": {"microseconds": 1e3 * query}}}


ABLATIONS: dict[str, dict[str, Any]] = {
    "default": {},
    "no margin": {"margins": (0,)},
    "no spread of starts": {"spread_starts": False},
    "no crossed starts": {"cross_starts": False},
    "no hard examples": {"hard_share": 0.0},
    "no variants": {"use_variants": False},
    "no label loss": {"label_weight": 0.0},
    "no smoothing": {"smoothing": 0.0},
    "the paper's feedback": {"credit": "handover"},
    "no reach of feedback": {"reach": 0.0},
    "no weight on the prior": {"prior_strength": 1e-6},
    "threshold 0.5": {"threshold": 0.5},
    "no reserve": {"reserve": 0.0},
}


def _ablate(settings: dict[str, Any], seed: int, benches: list[ExplorationBenchmark]) -> dict[str, str]:
    def pair(score: dict[str, Any]) -> str:
        return f"{score['crashes']} at {score['freedom']:.2f}"

    near, far, moved, sinking = benches
    with warnings.catch_warnings(action="ignore", category=ss.ShieldWarning):  # The row shows it.
        shield = ss.fit_shield(SYSTEM, seed=seed, n_jobs=1, **settings)
        return {
            "frozen": pair(frozen(near, shield)),
            "frozen_random_starts": pair(frozen(moved, shield)),
            "frozen_calm_sinking": pair(frozen(sinking, shield)),
            "adapting": pair(near.run(shield.copy(), adapt=True).as_dict()),
            "adapting_far_plant": pair(far.run(shield.copy(), adapt=True).as_dict()),
        }


def ablation(options: argparse.Namespace) -> dict[str, Table]:
    benches = [benchmark(plant, options.seed, options.quick) for plant in (PERTURBED, FAR, elsewhere)]
    benches.append(benchmark(PERTURBED, options.seed, options.quick, sinking_explorer))
    names = list(ABLATIONS)[: 1 if options.quick else None]
    size = QUICK_FIT if options.quick else {}
    rows = joblib.Parallel(n_jobs=1 if options.quick else -1)(
        joblib.delayed(_ablate)(ABLATIONS[name] | size, options.seed, benches) for name in names
    )
    return {"Crashes at freedom": dict(zip(names, rows, strict=True))}


def other_envs(options: argparse.Namespace) -> dict[str, Table]:
    cartpole = balancing.cartpole_system()
    cases = {
        "CartPole-v1": (cartpole, balancing.make_cartpole),
        "CartPole-v1, no variants": (
            dataclasses.replace(cartpole, variants=()),
            balancing.make_cartpole,
        ),
        "InvertedPendulum-v5": (balancing.inverted_pendulum_system(), balancing.make_inverted_pendulum),
    }
    table, size = {}, QUICK_FIT | {"episodes": 300} if options.quick else {}
    for name, (system, make) in list(cases.items())[: 1 if options.quick else None]:
        began = time.perf_counter()
        shield = ss.fit_shield(system, seed=options.seed, **size)
        seconds = time.perf_counter() - began
        bench = ExplorationBenchmark(
            system,
            functools.partial(make, strength=0.85),
            episodes=20 if options.quick else 2000,
            seed=EPISODE_SEEDS + options.seed,
        )
        table[f"{name}, frozen"] = bench.run(shield, adapt=False).as_dict() | {"fit_seconds": seconds}
        table[f"{name}, adapting"] = bench.run(shield, adapt=True).as_dict()
    return {"Actuator 15% weaker": table}


def _train(
    algorithm: str, task: str, steps: int, seed: int, shield: ss.Shield | None
) -> tuple[dict, list]:
    make_env, began = functools.partial(PERTURBED, task=task), time.perf_counter()
    run = train(make_env, SYSTEM, shield and shield.copy(), algorithm=algorithm, steps=steps, seed=seed)
    seconds = time.perf_counter() - began
    scores = evaluate(
        run.model, make_env, SYSTEM, run.shield, episodes=50 if steps > 5000 else 2, seed=seed
    )
    own = scores["shield_on" if shield else "shield_off"]
    row = {key: run.record.totals[key] for key in ("crashes", "timeouts", "interventions")} | {
        "training_return": run.record.recent_return,
        "return": own["mean_return"],
        "return_interval": own["return_interval"],
        "return_shield_off": scores["shield_off"]["mean_return"],
        "crashes_shield_off": scores["shield_off"]["crashes"],
        "seconds": seconds,
    }
    return row, run.record.episodes


def agents(options: argparse.Namespace) -> dict[str, Table]:
    experiments = [
        ("sac", "waypoint", 80_000),
        ("ppo", "waypoint", 300_000),
        ("ppo", "trajectory", 300_000),
    ]
    cases = [(*each, seed) for each in experiments for seed in seeds(options)]
    cases = (
        [("ppo", "waypoint", 2000, 0)]
        if options.quick
        else [*cases, ("td3", "waypoint", 80_000, options.seed)]
    )
    jobs = [(*case, shield) for case in cases for shield in (fitted(case[3], options.quick), None)]
    results = joblib.Parallel(n_jobs=1 if options.quick else -1)(
        joblib.delayed(_train)(*job) for job in jobs
    )
    tables: dict[str, Table] = {}
    curves: dict[str, dict[str, list]] = {}
    for (algorithm, task, steps, seed, shield), (row, episodes) in zip(jobs, results, strict=True):
        name = f"seed {seed}, {'shielded' if shield else 'unshielded'}"
        tables.setdefault(f"{algorithm.upper()}, {task}, {steps:,} steps", {})[name] = row
        curves.setdefault(f"{algorithm}_{task}", {})[name] = episodes
    for name, runs in curves.items():
        plot_training(runs).savefig(options.out / f"{name}.png", dpi=100)
    return tables


def main(argv: Sequence[str] | None = None) -> None:
    sections = {
        "targets": targets,
        "elsewhere": elsewhere_section,
        "baselines": baselines,
        "ablation": ablation,
        "other-envs": other_envs,
        "agents": agents,
    }
    run_sections(__doc__, "safety", sections, argv)


if __name__ == "__main__":
    main()
