"""Labelled exploring episodes on the twin, from which the prior is revised."""

import numpy as np

from safe_shield.background import yield_to_caller
from safe_shield.simulation.episodes import NEVER, STEPS_PAST_LOSS, Episodes
from safe_shield.simulation.recovery import CRASHED, RECOVERED
from safe_shield.twin.dynamics import Dynamics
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


def _first_lost(
    dynamics: Dynamics,
    estimate: Estimate,
    path: np.ndarray,
    commands: np.ndarray,
    crashed: bool,
    rng: np.random.Generator,
) -> int:
    """Bisect a path for the first state from which the backup fails, or return `NEVER`."""
    model, offset, last = (
        estimate.model,
        estimate.error * rng.standard_normal(path.shape[1]),
        len(path) - 1,
    )
    saved, lost = -1, last if crashed else last + 1
    probe = last // 2 if crashed else last  # One try settles a run that stayed safe.
    while lost - saved > 1:
        past = commands[probe : probe + model.lead]
        ending = dynamics.fly(model, path[probe] + offset, past, model.lead, True)[0]
        saved, lost = (probe, lost) if ending == RECOVERED else (saved, probe)
        # Upward, since a rescue that fails is over sooner.
        probe = min((saved + 2 * lost) // 3, lost - 1) if lost - saved > 2 else lost - 1
    return NEVER if lost > last else lost


def relabel(twin: Twin, estimate: Estimate, episodes: Episodes, rng: np.random.Generator) -> Episodes:
    """Find where an agent's episodes are lost on the twin: where they were before, or sooner."""
    dynamics, losses = twin.simulators.open(estimate.model).dynamics, []
    at_rest = np.tile(twin.simulators.rest, (episodes.lengths.max() + estimate.model.lead, 1))
    for path, lost in zip(episodes.runs, episodes.lost_at.tolist(), strict=True):
        yield_to_caller()
        sooner = _first_lost(dynamics, estimate, path[:lost], at_rest, False, rng) if lost else NEVER
        losses.append(min(sooner, lost))
    return Episodes(episodes.states, episodes.lengths, np.array(losses), episodes.plants)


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
    simulator, lead, runs, losses = simulators.open(model), model.lead, [], []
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
        lost = _first_lost(simulator.dynamics, estimate, path, commands, outcome == CRASHED, rng)
        runs.append(path[: lost + STEPS_PAST_LOSS].copy())
        losses.append(lost)
    lengths = np.array([len(run) for run in runs])
    return Episodes(np.concatenate(runs), lengths, np.array(losses), habitual.astype(int))
