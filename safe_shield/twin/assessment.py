"""Measuring a model on real steps: its error, its trust, and whether the plant has changed."""

import dataclasses
import time

import numpy as np

from safe_shield.simulation.recovery import RECOVERED
from safe_shield.twin.estimate import Estimate, Trust
from safe_shield.twin.identification import retune
from safe_shield.twin.memory import WINDOW, Window, motion, single_steps, violence
from safe_shield.twin.model import EXACT, Model, difference, spread
from safe_shield.twin.simulators import Simulators

FEWEST_WINDOWS = 12  # For trust.
SETTLED_WINDOWS = 150  # With so many, a twin that predicts badly will not get better.
# Shares of the usual motion.
MOST_ERROR = 0.5
_LEAST_MOTION = 0.1  # Calmer steps say too little about a rescue.
_LEAST_CHANGE = 0.005  # A smaller error is no news, even to an exact twin.
_GROSS_CHANGE = 0.08  # One step's error is never so large for long, in familiar states, with no change.


def assess(
    simulators: Simulators, model: Model, windows: list[Window], starts: np.ndarray, epoch: int
) -> Estimate:
    """Return the estimate, with no margin yet, of a model that was fitted to these windows."""
    scale = simulators.scale
    error = spread(simulators.errors(model, [each for each in windows if each.held_out] or windows))
    seen = np.concatenate([each.states for each in windows])
    room = np.where(simulators.idle, 1e30, scale)
    estimate = Estimate(
        model,
        Trust.LEARNING,
        epoch,
        error,
        float(np.sqrt(np.nanmean((simulators.errors(model, windows) / scale) ** 2))),
        scale,
        _tolerance(simulators, model, windows, error),
        np.array([seen.min(axis=0) - room, seen.max(axis=0) + room]),
        1.0,
        simulators.rest,
        starts,
        *_timings(simulators, model),
    )
    moves = np.quantile(motion(windows, scale), 0.9, axis=0)
    signal = np.median(np.sqrt(np.maximum(moves**2 - (2 * error / scale) ** 2, 0)))
    exact = estimate.relative_error < EXACT  # Then no noise hides small motions.
    if estimate.relative_error > MOST_ERROR:
        trust = Trust.INACCURATE if len(windows) >= SETTLED_WINDOWS else Trust.LEARNING
    elif len(windows) < FEWEST_WINDOWS or signal < _LEAST_MOTION / (10 if exact else 1):
        trust = Trust.LEARNING
    else:
        trust = Trust.TRUSTED if _saves(simulators, model, starts[-8:]) else Trust.UNRECOVERABLE
    return dataclasses.replace(estimate, trust=trust)


def _tolerance(
    simulators: Simulators, model: Model, windows: list[Window], error: np.ndarray
) -> np.ndarray:
    """Return an `Estimate.tolerance`, well above any error that has lasted for three steps."""
    steps, scale = single_steps(windows), simulators.scale
    before, after = np.array([step.states for step in steps]).transpose(1, 0, 2)
    predicted = np.nan_to_num(simulators.predict(model, steps)[:, 0])
    errors, unseen = difference(after, predicted), 1 + 2 * FEWEST_WINDOWS / len(windows)
    noise = 4.5 * np.median(np.abs(errors), axis=0)  # Three deviations.
    beyond = errors - np.clip(errors, -noise / 2, noise / 2)
    beyond /= violence(WINDOW * difference(predicted, before) / scale)[:, None]
    threes = np.stack([np.roll(beyond, shift, axis=0) for shift in range(3)])
    lasting = np.maximum(threes.min(axis=0), -threes.max(axis=0)).max(axis=0, initial=0)
    # A model that errs anywhere errs far more in rare places, and so may a residual, however well it
    # fits where it was learned. Smaller changes are left to `is_another_plant`.
    least = _GROSS_CHANGE / 2 if len(model.residual) else _LEAST_CHANGE
    floor = np.clip(25 * np.max([error, lasting] / scale), least, _GROSS_CHANGE) * scale
    return unseen * np.array([np.maximum(noise, floor), 2 * lasting])


def _timings(simulators: Simulators, model: Model) -> tuple[float, float]:
    simulator, limit, rates, lengths = simulators.open(model), simulators.system.recovery_limit, [], []
    for states, commands, _ in simulators.probes[:5]:
        began = time.perf_counter()
        _, path = simulator.dynamics.fly(model, states[0], commands[-len(states) + 1 :], 0, True, limit)
        lengths.append(max(len(path) - 1, 1))
        rates.append((time.perf_counter() - began) / lengths[-1])
    quickest = min(rates)  # It had no other thread to await.
    return quickest, quickest * float(np.median(lengths))


def _saves(simulators: Simulators, model: Model, starts: np.ndarray) -> bool:
    simulator, rest = simulators.open(model), np.tile(simulators.rest, (model.lead, 1))
    outcomes = [simulator.dynamics.fly(model, start, rest, model.lead, True)[0] for start in starts]
    return outcomes.count(RECOVERED) >= len(starts) / 2


def _errors(simulators: Simulators, model: Model, windows: list[Window]) -> np.ndarray:
    """Return each entry's root mean square error, and its median over the windows."""
    errors = simulators.errors(model, windows) / simulators.scale
    each = np.sqrt(np.nanmean(errors**2, axis=1))
    return np.maximum([spread(errors), np.median(each, axis=0)], _LEAST_CHANGE / 5)


def rise(simulators: Simulators, model: Model, old: list[Window], new: list[Window]) -> float:
    """Return by how many times the model's error has grown, in the mean and in the median alike."""
    before, now = (_errors(simulators, model, windows) for windows in (old, new))
    return float(np.max(np.min(now / before, axis=0)))


def is_another_plant(simulators: Simulators, model: Model, old: list[Window], new: list[Window]) -> bool:
    """Tell whether the new windows need other numbers, which the old windows rule out.

    A model that merely lacks something, such as drag, is not mended by other numbers.
    """
    (before, now), (other_before, other_now) = (
        [_errors(simulators, each, windows) for windows in (old, new)]
        for each in (model, retune(simulators, model, new))
    )
    gains = np.min([now / other_now, other_before / before, now / before], axis=0)
    return bool(((gains[0] > 1.7) & (gains[1] > 1.3)).any())
