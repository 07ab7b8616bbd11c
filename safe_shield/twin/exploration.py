"""Labelled exploring episodes on the twin, from which the prior is revised."""

from collections.abc import Sequence

import numpy as np

from safe_shield.background import breathe
from safe_shield.simulation.episodes import NEVER, STEPS_PAST_LOSS, Episodes
from safe_shield.simulation.recovery import CRASHED, RECOVERED
from safe_shield.twin.model import LEAD
from safe_shield.twin.predictor import Findings
from safe_shield.twin.workshop import Workshop

_HABIT_SHARE = 0.6  # Of the episodes, once there are many habits to draw on.
_PIECE = 12  # Steps.


def like_habit(habit: np.ndarray, steps: int, apart: bool, rng: np.random.Generator) -> np.ndarray:
    """Return (steps, size) commands, pieced together from those of one real episode.

    Args:
        apart: Give each actuator pieces of its own, which makes manoeuvres that were never flown.
    """
    columns, back_and_forth = habit.shape[1] if apart else 1, np.concatenate([habit, habit[::-1]])
    piece = np.cumsum(rng.random(steps) < 1 / _PIECE)
    rows = (
        rng.integers(len(back_and_forth), size=(piece[-1] + 1, columns))[piece]
        + np.arange(steps)[:, None]
    )
    return back_and_forth[rows % len(back_and_forth), np.arange(habit.shape[1])]


def explore_twin(
    shop: Workshop,
    findings: Findings,
    starts: np.ndarray,
    habits: Sequence[np.ndarray],
    horizon: int,
    rng: np.random.Generator,
) -> Episodes:
    """Run a random explorer from each of (n, state size) starts, and find where each run is lost.

    Some explorers are the fit's, and the others act as the real agent did in one of its `habits`;
    the episodes' `plants` is 1 for those.

    Each episode's rescues begin off the true state by one draw of the twin's error, so that a twin
    which predicts less well gives a more cautious map.
    """
    model, dynamics = findings.model, shop.dynamics(findings.model)
    lead, runs, losses, habitual = model.lead, [], [], []
    for start in starts:
        breathe()
        habitual.append(rng.random() < _HABIT_SHARE * len(habits) / (len(habits) + 10))
        if habitual[-1]:
            apart = shop.codec.continuous and rng.random() < 0.7
            drawn = like_habit(habits[int(rng.integers(len(habits)))], horizon, apart, rng)
            commands = np.concatenate([np.tile(shop.rest, (lead, 1)), drawn])
        else:
            commands = shop.draw_commands(rng, horizon)[LEAD - lead :]
        outcome, path = dynamics.fly(model, start, commands, lead, False)
        path = path[np.isfinite(path).all(axis=1)]
        offset, last = findings.margin * rng.standard_normal(len(start)), len(path) - 1
        saved, lost = -1, last if outcome == CRASHED else last + 1
        probe = last // 2 if outcome == CRASHED else last  # One try settles a run that stayed safe.
        while lost - saved > 1:
            ending = dynamics.fly(
                model, path[probe] + offset, commands[probe : probe + lead], lead, True
            )[0]
            saved, lost = (probe, lost) if ending == RECOVERED else (saved, probe)
            probe = (
                min((saved + 2 * lost) // 3, lost - 1) if lost - saved > 2 else lost - 1
            )  # Upward, since a rescue that fails is over sooner.
        runs.append(path[: lost + STEPS_PAST_LOSS].copy())
        losses.append(NEVER if lost > last else lost)
    lengths = np.array([len(run) for run in runs])
    return Episodes(np.concatenate(runs), lengths, np.array(losses), np.array(habitual, int))
