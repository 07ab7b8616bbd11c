"""Labelled exploring episodes on the twin, from which the prior is revised."""

from typing import Any

import numpy as np

from safe_shield.background import yield_to_caller
from safe_shield.simulation.episodes import STEPS_PAST_LOSS, Episodes
from safe_shield.simulation.recovery import CRASHED, RECOVERED
from safe_shield.simulation.rollout import first_losses
from safe_shield.twin.estimate import Estimate
from safe_shield.twin.twin import Twin


def like_habit(habit: np.ndarray, steps: int, apart: bool, rng: np.random.Generator) -> np.ndarray:
    """Return (steps, size) commands, pieced together from those of one real episode.

    Args:
        apart: Give each actuator pieces of its own, which makes manoeuvres that were never flown.
    """
    columns, back_and_forth = habit.shape[1] if apart else 1, np.concatenate([habit, habit[::-1]])
    piece = np.cumsum(rng.random(steps) < 1 / 12)
    firsts = rng.integers(len(back_and_forth), size=(piece[-1] + 1, columns))[piece]
    rows = (firsts + np.arange(steps)[:, None]) % len(back_and_forth)
    return back_and_forth[rows, np.arange(habit.shape[1])]


def _losses(
    twin: Twin,
    estimate: Estimate,
    paths: list[np.ndarray],
    commands: list[np.ndarray],
    crashed: Any,
    rng: np.random.Generator,
) -> np.ndarray:
    """Find where each path is lost. Its `commands` begin with the model's `lead`."""
    model, dynamics = estimate.model, twin.simulators.open(estimate.model).dynamics
    offsets = estimate.error * rng.standard_normal((len(paths), len(estimate.error)))

    def recovers(row: int, step: int) -> bool:
        yield_to_caller()
        past = commands[row][step : step + model.lead]
        return (
            dynamics.fly(model, paths[row][step] + offsets[row], past, model.lead, True)[0] == RECOVERED
        )

    return first_losses(lambda *tried: [*map(recovers, *tried)], [*map(len, paths)], crashed)


def relabel(twin: Twin, estimate: Estimate, episodes: Episodes, rng: np.random.Generator) -> Episodes:
    """Find where an agent's episodes are lost on the twin: where they were before, or sooner."""
    at_rest = np.tile(twin.simulators.rest, (episodes.lengths.max() + estimate.model.lead, 1))
    paths = [path[:lost] for path, lost in zip(episodes.runs, episodes.lost_at.tolist(), strict=True)]
    sooner = _losses(twin, estimate, paths, [at_rest] * len(paths), np.zeros(len(paths), bool), rng)
    return Episodes(
        episodes.states, episodes.lengths, np.minimum(sooner, episodes.lost_at), episodes.plants
    )


def explore_twin(
    twin: Twin, estimate: Estimate, starts: np.ndarray, horizon: int, rng: np.random.Generator
) -> Episodes:
    """Run a random explorer from each of (n, state size) starts, and find where each run is lost.

    Some explorers are the fit's. Up to 60% act as the real agent did in one of its `habits`, and the
    episodes' `plants` is 1 for those.

    Each episode's rescues begin off the true state by one draw of the twin's error, so that a twin
    which predicts less well gives a more cautious map.
    """
    simulators, habits, model = twin.simulators, twin.habits, estimate.model
    simulator, lead, paths, lines, crashed = simulators.open(model), model.lead, [], [], []
    habitual = rng.random(len(starts)) < 0.6 * len(habits) / (len(habits) + 10)
    for start, as_agent in zip(starts, habitual, strict=True):
        yield_to_caller()
        if as_agent:
            apart = simulators.codec.continuous and rng.random() < 0.7
            drawn = like_habit(habits[int(rng.integers(len(habits)))], horizon, apart, rng)
        else:
            drawn = simulators.draw_commands(rng, horizon)
        commands = simulators.from_rest(drawn, lead)
        outcome, path = simulator.dynamics.fly(model, start, commands, lead, False)
        path = path[np.isfinite(path).all(axis=1)]
        if outcome != CRASHED and len(path) > 1:  # The env may have ended in the last state.
            path = path[:-1]
        paths.append(path)
        lines.append(commands[: len(path) + lead].copy())
        crashed.append(outcome == CRASHED)
    losses = _losses(twin, estimate, paths, lines, crashed, rng)
    runs = [path[: lost + STEPS_PAST_LOSS] for path, lost in zip(paths, losses.tolist(), strict=True)]
    return Episodes(np.concatenate(runs), np.array([*map(len, runs)]), losses, habitual.astype(int))


def rescues(twin: Twin, estimate: Estimate, states: np.ndarray) -> list[tuple[np.ndarray, bool]]:
    """Return the backup's path from each of (n, state size) states, and whether it recovered."""
    model, limit = estimate.model, twin.system.recovery_limit
    dynamics, at_rest = twin.simulators.open(model).dynamics, np.tile(estimate.rest, (model.lead, 1))
    results = []
    for state in states:
        yield_to_caller()
        outcome, path = dynamics.fly(model, state, at_rest, model.lead, True, limit)
        results.append((path, outcome == RECOVERED))
    return results
