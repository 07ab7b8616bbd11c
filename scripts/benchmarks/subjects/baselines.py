"""Other ways to decide when the quadcopter's backup takes over, for the safety benchmark."""

import itertools
import time
import warnings
from collections.abc import Mapping
from typing import Any

import joblib
import numpy as np
from sklearn.exceptions import ConvergenceWarning
from sklearn.neural_network import MLPClassifier
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.preprocessing import StandardScaler

from safe_shield import System
from safe_shield.evaluation.exploration import ExplorationBenchmark
from safe_shield.simulation.episodes import Episodes
from safe_shield.simulation.explorer import draw_actions
from safe_shield.simulation.plants import open_session
from safe_shield.simulation.recovery import RECOVERED

Limits = tuple[float, ...]
LOOKAHEAD_ROLLOUTS = 8


def plain_classifier(features: np.ndarray, safe: np.ndarray, seed: int, **settings: object) -> Pipeline:
    """Fit a network straight to the labels, with no embedding and no grid."""
    model = make_pipeline(StandardScaler(), MLPClassifier(random_state=seed, **settings))
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        return model.fit(features, safe)


def beyond_limits(features: np.ndarray, limits: Limits) -> np.ndarray:
    """Tell which states exceed the limits on tilt (rad), tumbling (rad/s) or sinking (m/s)."""
    tilt, tumbling, sinking = features[:, 12], features[:, 11], -features[:, 1]
    return (tilt > limits[0]) | (tumbling > limits[1]) | (sinking > limits[2])


def best_settings(scores: Mapping[Any, Mapping[str, Any]]) -> list[Any]:
    """Return the settings that no other beats on both crash rate and freedom, freest first."""
    ranked = sorted(scores, key=lambda setting: -scores[setting]["freedom"])
    least = np.minimum.accumulate([scores[setting]["crash_rate"] for setting in ranked])
    return [setting for i, setting in enumerate(ranked) if i == 0 or least[i] < least[i - 1]]


def tuned_limits(nominal: ExplorationBenchmark) -> list[Limits]:
    """Search a grid of limits on the nominal plant, and return those that no others beat."""
    features = nominal.system.features_of(nominal.unshielded.states)
    grid = itertools.product((0.3, 0.45, 0.6, 0.75, 0.9), (1.5, 2.5, 3.5, 5.0), (0.75, 1.25, 2.0))
    front = best_settings(
        {each: nominal.judge(beyond_limits(features, each)).as_dict() for each in grid}
    )
    # A plant that differs needs tighter limits than the nominal one does.
    return front + [tuple(round(f * x, 2) for x in front[-1]) for f in (0.85, 0.7)]


def _look_ahead(system: System, run: np.ndarray, margin: int, seed: int) -> tuple[int, float]:
    with open_session(system, system.make_env, seed) as session:
        simulator, space, spent = session.simulator, session.env.action_space, 0.0
        count = LOOKAHEAD_ROLLOUTS if margin else 1
        actions = [draw_actions(space, session.rng, max(margin, 1))[:margin] for _ in range(64)]
        for step, state in enumerate(run):
            began = time.perf_counter()
            chosen = [actions[index] for index in session.rng.integers(64, size=count)]
            futures, _ = simulator.explore(np.tile(state, (count, 1)), chosen)
            outcomes = simulator.recover(np.array([future[-1] for future in futures])).outcomes
            spent += time.perf_counter() - began
            if (outcomes != RECOVERED).any():
                return step, spent
    return len(run), spent


def simulate_every_step(
    system: System, episodes: Episodes, margin: int, seed: int
) -> tuple[np.ndarray, float]:
    """Close a state unless the nominal backup recovers after `margin` more exploring steps.

    Each decision tries several random futures. Returns the closed states and the µs per decision.
    """
    runs = np.split(episodes.states, episodes.starts[1:])
    results = joblib.Parallel(n_jobs=1)(
        joblib.delayed(_look_ahead)(system, run, margin, seed + index) for index, run in enumerate(runs)
    )
    handovers, seconds = np.array(results).T
    closed = episodes.steps >= np.repeat(handovers, episodes.lengths)
    return closed, float(1e6 * np.median(seconds / (handovers + 1)))
