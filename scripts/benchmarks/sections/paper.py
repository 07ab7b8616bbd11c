"""The paper's experiments at the paper's size, with its figures and with held-out scores."""

import functools
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

import safe_shield as ss
from benchmarks.scores import training_of
from benchmarks.subjects.baselines import plain_classifier
from benchmarks.subjects.plants import PERTURBED, quadcopter
from benchmarks.suite import QUICK_PAPER, Section, Suite, Table
from safe_shield import plots
from safe_shield.envs.quadcopter import quadcopter_system, sample_states
from safe_shield.evaluation.scores import held_out_scores
from safe_shield.map.fusion import fuse
from safe_shield.simulation.recovery import RECOVERED
from safe_shield.simulation.simulator import simulator_of

SYSTEM = quadcopter_system()
THRESHOLD = 0.5
SCORES = ("auc", "brier", "unsafe_among_accepted", "accepted_among_safe")
FEEDBACK_SEED, HELD_OUT_SEED = 1000, 2000  # Added to the fit's seed.

# The default preset's way of training the mapping, on the paper's labels and range of states.
LABEL_TRAINED = {
    "states": 1_000_000,
    "landmarks": 1500,
    "use_variants": True,
    "label_weight": 20.0,
    "training_steps": 20_000,
    "batch_size": 512,
    "smoothing": 1.0,
    "revise": False,
}


class Sample(NamedTuple):
    states: np.ndarray
    safe: np.ndarray


class Study:
    """The sizes, the real system's data, and the paper's shield, for one seed."""

    def __init__(self, seed: int, quick: bool) -> None:
        self.seed, self.quick = seed, quick
        self.stages = (0, 1, 2, 3) if quick else (0, 10, 50, 100)
        self.paper = self.fit()

    def fit(self, **settings: Any) -> ss.Shield:
        if self.quick:
            settings |= QUICK_PAPER
        return ss.fit_shield(SYSTEM, preset="paper", seed=self.seed, **settings)

    def sample(self, offset: int, count: int, plant: Callable[[], gym.Env], small: bool) -> Sample:
        states = sample_states(np.random.default_rng(self.seed + offset), count, small=small)
        return Sample(states, simulator_of(SYSTEM, plant()).recover(states).outcomes == RECOVERED)

    def feedback(self, plant: Callable[[], gym.Env] = PERTURBED, small: bool = False) -> Sample:
        return self.sample(FEEDBACK_SEED, 20 * self.stages[-1], plant, small)

    def held_out(self, plant: Callable[[], gym.Env] = PERTURBED, small: bool = False) -> Sample:
        return self.sample(HELD_OUT_SEED, 500 if self.quick else 10_000, plant, small)

    def adapt(self, shield: ss.Shield, feedback: Sample) -> list[ss.Shield]:
        """Return copies of `shield` after each of the stages' numbers of adaptations."""
        shield, copies = shield.copy(), []
        for stage in self.stages:
            rows = slice(len(shield.feedback), 20 * stage)
            shield.add_recoveries(feedback.states[rows], feedback.safe[rows])
            copies.append(shield.copy())
        return copies

    @functools.cached_property
    def physical(self) -> ss.Shield:
        """y = [v_x, v_y], safe with belief 0.6 within ±0.5 m/s and unknown elsewhere."""

        def conservative(centres: np.ndarray) -> np.ndarray:
            slow = (np.abs(centres) <= 0.5).all(axis=1, keepdims=True)
            return np.where(slow, (0.6, 0.0, 0.4), (0.05, 0.55, 0.4))

        velocities = ss.CustomMapping(lambda states: states[:, 6:8], extent=3.0)
        return self.fit(mapping=velocities, prior=conservative, cells=24)


study_of = functools.cache(Study)


def score(shield: ss.Shield, held_out: Sample) -> dict[str, Any]:
    return held_out_scores(shield.safety(held_out.states), held_out.safe, THRESHOLD)


def method(suite: Suite) -> dict[str, Table]:
    study, out = study_of(suite.seed, suite.quick), suite.out
    feedback, held_out = study.feedback(), study.held_out()
    stages = study.adapt(study.paper, feedback)
    plots.plot_embedding(study.paper, *held_out).savefig(out / "embedding.png", dpi=90)
    plots.plot_adaptation(*stages).savefig(out / "adaptation.png", dpi=80)

    rows = {
        "paper's method": stages,
        "physical features": study.adapt(study.physical, feedback),
        "label-trained mapping": study.adapt(study.fit(**LABEL_TRAINED), feedback),
    }
    scores = {name: [score(shield, held_out) for shield in shields] for name, shields in rows.items()}
    training, scores["plain classifier"] = training_of(study.paper), []
    for stage in study.stages:  # It gets the same training states, and the feedback as more.
        features = np.vstack([training.features, SYSTEM.features_of(feedback.states)[: 20 * stage]])
        safe = np.concatenate([training.labels, feedback.safe[: 20 * stage]])
        model = plain_classifier(
            features, safe, study.seed, hidden_layer_sizes=(128, 128), early_stopping=True
        )
        estimates = model.predict_proba(SYSTEM.features_of(held_out.states))[:, 1]
        scores["plain classifier"].append(held_out_scores(estimates, held_out.safe, THRESHOLD))
    curves = {
        name: [{"feedback_states": 20 * n} | row for n, row in zip(study.stages, each, strict=True)]
        for name, each in scores.items()
    }
    _draw_scores(curves, "feedback_states", out / "scores.png", xlabel="feedback states")

    first, last = stages[0].beliefs, stages[-1].beliefs
    steps = {
        "prior": first.prior,
        "prior revised by the GP": last.prior,
        "feedback alone": last.feedback,
        "prior and feedback, no GP": fuse(np.stack([first.prior, last.feedback])),
        "all three steps": last.fused,
    }
    cells = study.paper.locate(held_out.states)
    return {
        "Held-out scores": {
            f"{name}, {row['feedback_states']}": row for name, curve in curves.items() for row in curve
        },
        "Steps of the adaptation": {
            name: held_out_scores(np.append(beliefs[:, 0], 0)[cells], held_out.safe, THRESHOLD)
            for name, beliefs in steps.items()
        },
        "Training beliefs": {
            f"N = {shield.updates}": {"revised": training_of(shield).revised} for shield in stages
        },
    }


def physical(suite: Suite) -> dict[str, Table]:
    study = study_of(suite.seed, suite.quick)
    shields, table, shares = {"Physical, at the start": study.physical}, {}, {}
    for name, small in {"small range": True, "full range": False}.items():
        held_out, nominal = study.held_out(small=small), study.held_out(SYSTEM.make_env, small).safe
        shares[name] = {
            "safe_nominal": nominal.mean(),
            "safe_perturbed": held_out.safe.mean(),
            "safe_only_nominal": (nominal & ~held_out.safe).mean(),
        }
        for kind, start in {"Physical": study.physical, "Learned": study.paper}.items():
            shield = shields[f"{kind}, {name}"] = study.adapt(start, study.feedback(small=small))[-1]
            table[f"{kind}, {name}"] = score(shield, held_out)
    plots.plot_shields(shields).savefig(suite.out / "physical.png", dpi=80)
    return {"Physical and learned features": table, "Share of states": shares}


def _draw_scores(curves: Mapping[str, Any], x: str, path: Any, **axes: Any) -> None:
    figure = plots.plot_curves(curves, x, SCORES, **axes)
    for panel, name in zip(figure.axes, SCORES, strict=True):
        panel.set_ylabel(name.replace("_", " "))
    figure.savefig(path, dpi=85)


def _sensitivity(
    suite: Suite,
    name: str,
    cases: Mapping[float, tuple[ss.Shield, Callable]],
    **axes: Any,
) -> Table:
    study = study_of(suite.seed, suite.quick)
    curves: dict[str, list[dict[str, Any]]] = {"prior": [], "adapted": []}
    for value, (shield, plant) in cases.items():
        adapted, held_out = study.adapt(shield, study.feedback(plant))[-1], study.held_out(plant)
        for kind, each in {"prior": shield, "adapted": adapted}.items():
            curves[kind].append({name: value} | score(each, held_out))
    _draw_scores(curves, name, suite.out / f"{name}.png", **axes)
    return {f"{kind}, {row[name]:g}": row for kind, curve in curves.items() for row in curve}


def delta(suite: Suite) -> dict[str, Table]:
    study = study_of(suite.seed, suite.quick)
    values = (0.01, 1.0) if suite.quick else (0.0001, 0.001, 0.01, 0.1, 0.3, 1.0)
    shields = [study.fit(delta=value, states=4000) for value in values]
    cases = {value: (shield, PERTURBED) for value, shield in zip(values, shields, strict=True)}
    return {"Sensitivity to delta": _sensitivity(suite, "delta", cases, xscale="log")}


def gap(suite: Suite) -> dict[str, Table]:
    shield = study_of(suite.seed, suite.quick).paper
    sizes = (0.0, 1.0) if suite.quick else (0.0, 0.5, 1.0, 1.5, 2.0)
    cases = {size: (shield, quadcopter(1 - 0.2 * size, 200 - 55 * size)) for size in sizes}
    label = "gap, as a multiple of the paper's"
    return {"Sensitivity to the gap": _sensitivity(suite, "gap", cases, xlabel=label)}


SECTIONS: dict[str, Section] = {"method": method, "physical": physical, "delta": delta, "gap": gap}
