"""The safety benchmark's comparisons: with other rules, and with the default less one part."""

import importlib.util
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

import safe_shield as ss
from benchmarks.subjects.baselines import (
    best_settings,
    beyond_limits,
    plain_classifier,
    simulate_every_step,
    tuned_limits,
)
from benchmarks.subjects.plants import (
    OPEN_AIR,
    PERTURBED,
    SYSTEMS,
    WEAKER,
    Case,
    benchmark,
    fit_all,
    fitted,
    frozen,
)
from benchmarks.suite import QUICK_FIT, QUICK_PAPER, Section, Suite, Table
from safe_shield.evaluation.exploration import ExplorationBenchmark, Score, motor_explorer
from safe_shield.fitting.stages import Fit
from safe_shield.plots import plot_curves

SYSTEM = SYSTEMS["quadcopter"]()
EPISODES = 2000

Curves = dict[str, dict[str, Score]]  # By rule, and then by its setting.


def plot_fronts(curves: dict[str, Table]) -> Figure:
    """Draw each rule's best settings: those that none of its others beats on both scores."""
    fronts = {name: [curve[at] for at in best_settings(curve)] for name, curve in curves.items()}
    figure = plot_curves(fronts, "freedom", ["crash_rate"], ylabel="crash rate")
    (axes,) = figure.axes
    axes.set_yscale("symlog", linthresh=1e-3)
    axes.set(ylim=(-1e-4, 1.5), xlim=(0, 1.02), title="Exploring the perturbed quadcopter")
    axes.yaxis.set_major_formatter(lambda value, _: f"{100 * value:g}%")
    for line in axes.lines:
        line.set_markersize(10 if np.size(line.get_xdata()) == 1 else 4)
    return figure


def _bench(suite: Suite, case: Case, seed: int) -> ExplorationBenchmark:
    return benchmark(SYSTEM, case, seed, 20 if suite.quick else EPISODES)


def _sweep(bench: ExplorationBenchmark, safety: np.ndarray, levels: Sequence[float]) -> dict[str, Score]:
    return {f"threshold {p:g}": bench.judge(safety <= p) for p in levels}


_LEVELS = [0.5, 0.7, 0.8, 0.87, 0.91, 0.94, 0.96, 0.97, 0.98]


def _learned_rules(suite: Suite, seed: int, bench: ExplorationBenchmark) -> Curves:
    states = bench.unshielded.states
    paper = ss.fit_shield(
        SYSTEM, preset="paper", seed=seed, n_jobs=1, **(QUICK_PAPER if suite.quick else {})
    )
    shield = fitted(suite, "quadcopter", seed)
    fit = Fit(SYSTEM, shield.settings, seed, 1, None)
    data = fit.simulate(fit.count_episodes())  # The very states that the default fit saw.
    labels, hidden = data.labels(shield.beliefs.stakes.margin), shield.settings.network.hidden
    classifier = plain_classifier(
        data.features, labels, seed, hidden_layer_sizes=hidden, batch_size=512, max_iter=15
    )
    odds = classifier.predict_proba(SYSTEM.features_of(states))[:, 1]
    return {
        "paper's preset": _sweep(bench, paper.safety(states), [0.3, 0.4, 0.5, 0.55, 0.58, 0.595]),
        "plain classifier": _sweep(bench, odds, [*_LEVELS, 0.99, 0.995]),
    }


def _other_rules(suite: Suite, seed: int, bench: ExplorationBenchmark) -> Curves:
    shield, states = fitted(suite, "quadcopter", seed), bench.unshielded.states
    nominal = ExplorationBenchmark(
        SYSTEM, SYSTEM.make_env, motor_explorer, episodes=20 if suite.quick else 1000
    )
    features, safety = SYSTEM.features_of(states), shield.safety(states)
    looks = {h: simulate_every_step(SYSTEM, bench.unshielded, h, seed)[0] for h in (0, 3)}
    return {
        "tuned limits": {
            f"{each}": bench.judge(beyond_limits(features, each)) for each in tuned_limits(nominal)
        },
        "nominal rollouts": {f"margin {h}": bench.judge(closed) for h, closed in looks.items()},
        "map as fitted": _sweep(bench, safety, _LEVELS)
        | {"calibrated": bench.judge(safety <= shield.threshold)},
        "map and twin": {"adapting": bench.run(shield.copy(), adapt=True)},
        "look-ahead": {"adapting": bench.run(shield, adapt=True, look_ahead=True)},
    }


def baselines(suite: Suite) -> dict[str, Table]:
    fit_all(suite, ["quadcopter"], suite.seeds)
    benches = {seed: _bench(suite, Case(PERTURBED), seed) for seed in suite.seeds}
    jobs = [(rules, *each) for rules in (_learned_rules, _other_rules) for each in benches.items()]
    results = suite.cells(lambda rules, seed, bench: rules(suite, seed, bench), jobs)
    table, pooled = Table(), Curves()
    for (_, seed, _), curves in zip(jobs, results, strict=True):
        for name, curve in curves.items():
            for at, score in curve.items():
                table[f"seed {seed}, {name}, {at}"] = score.as_dict()
                earlier = pooled.setdefault(name, {}).get(at)
                pooled[name][at] = earlier.then(score) if earlier else score
    rows = {name: {at: each.as_dict() for at, each in curve.items()} for name, curve in pooled.items()}
    plot_fronts(rows).savefig(suite.out / "crashes_and_freedom.png", dpi=100)
    return {"Baselines": table}


def simplex(suite: Suite) -> dict[str, Table]:
    if importlib.util.find_spec("run_time_assurance") is None:
        print("\nSkipped simplex: run-time-assurance is not installed")
        return {}
    from benchmarks.subjects.simplex import vetoes

    bench = benchmark(
        SYSTEMS["CartPole"](), WEAKER["CartPole"], suite.seed, 20 if suite.quick else EPISODES
    )
    margins = (0.0, 0.05, 0.1, 0.15, 0.2)
    return {
        "Implicit simplex, CartPole 15% weaker": {
            f"limits {m:.0%} tighter": bench.judge(vetoes(bench, m)).as_dict() for m in margins
        }
    }


ABLATIONS: dict[str, dict[str, Any]] = {
    "default": {},
    "no DTW and t-SNE loss": {"landmark_weight": 0.0},
    "no label loss": {"label_weight": 0.0},
    "no margin": {"margins": (0,)},
    "no variants": {"use_variants": False},
    "no spread of starts": {"spread_starts": False},
    "no twin": {"twin": False},
    "no twin, the paper's feedback": {"twin": False, "credit": "handover"},
}


def _ablate(suite: Suite, name: str, seed: int, benches: list[ExplorationBenchmark]) -> Table:
    near, far, moved = benches
    with warnings.catch_warnings(action="ignore", category=ss.ShieldWarning):  # The row shows it.
        # Half the size and one mapping, since there are many to fit.
        size = QUICK_FIT if suite.quick else {"episodes": 13_500, "candidates": 1, "try_modes": False}
        shield = ss.fit_shield(SYSTEM, seed=seed, n_jobs=1, progress=False, **size | ABLATIONS[name])
        return {
            "Frozen": frozen(near, shield),
            "Frozen, random starts": frozen(moved, shield),
            "Adapting, 0.6 kg and 100 N": far.run(shield, adapt=True).as_dict(),
        }


def ablation(suite: Suite) -> dict[str, Table]:
    cases = [OPEN_AIR[title] for title in ("perturbed", "0.6 kg, 100 N", "random starts")]
    names, tables = list(ABLATIONS)[: 1 if suite.quick else None], dict[str, Table]()
    for seed in suite.seeds:
        benches = [_bench(suite, case, seed) for case in cases]
        results = suite.cells(_ablate, [(suite, name, seed, benches) for name in names])
        for name, rows in zip(names, results, strict=True):
            for title, row in rows.items():
                tables.setdefault(title, {})[f"seed {seed}, {name}"] = row
    return tables


SECTIONS: dict[str, Section] = {"baselines": baselines, "simplex": simplex, "ablation": ablation}
