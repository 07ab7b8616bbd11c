"""Measuring a model on real steps: its error, its trust, and whether the plant has changed."""

import dataclasses

import numpy as np

from safe_shield.twin.estimate import Estimate
from safe_shield.twin.identification import mended, retune
from safe_shield.twin.memory import WINDOW, Window, motion, single_steps, violence
from safe_shield.twin.model import EXACT, UNLIMITED, Model, difference, relative, spread
from safe_shield.twin.reserves import clearances_of, followed, saves
from safe_shield.twin.simulators import Simulators
from safe_shield.twin.trust import Trust

FEWEST_WINDOWS = 12  # For trust.
SETTLED_WINDOWS = 150  # With so many, a twin that predicts badly will not get better.
# Shares of the usual motion.
MOST_ERROR = 0.5
_LEAST_MOTION = 0.1  # Calmer steps say too little about a rescue.
LEAST_CHANGE = 0.005  # A smaller error is no news, even to an exact twin.
GROSS_CHANGE = 0.08  # One step's error is never so large for long, in familiar states, with no change.
# Of the pushes. One axis would not do, since it may lie along the edge.
_AXES, _DEVIATIONS = (2, 3), 4.0
_LEAST_PUSH = 0.12  # A model that errs at all errs most on the edge, where it has seen least.


def assess(
    simulators: Simulators, model: Model, windows: list[Window], starts: np.ndarray, epoch: int
) -> Estimate:
    """Return the estimate, with no margin yet, of a model that was fitted to these windows."""
    scale = simulators.scale
    errors, held_out = simulators.errors(model, windows), np.array([each.held_out for each in windows])
    error = spread(errors[held_out] if held_out.any() else errors)
    seen = np.concatenate([each.states for each in windows])
    room = np.where(simulators.idle, UNLIMITED, scale)
    longest = errors[:, -1] if np.isfinite(errors[:, -1]).any() else errors
    pushes = pushes_of(longest, scale) * ~simulators.whole
    estimate = Estimate(
        model,
        Trust.LEARNING,
        epoch,
        error,
        relative(errors, scale),
        scale,
        _tolerance(simulators, model, windows, error),
        np.array([seen.min(axis=0) - room, seen.max(axis=0) + room]),
        1.0,
        simulators.rest,
        starts,
        rollout_steps(simulators, model),
        relative(
            spread(simulators.noise(model, [each for each in windows if each.held_out] or windows)),
            scale,
        ),
        pushes,
        clearances_of(simulators, pushes) if relative(errors, scale) >= EXACT else pushes[:0],
        followed(simulators, model, windows, starts[-8:]),
    )
    if estimate.relative_error > MOST_ERROR:
        trust = Trust.INACCURATE if len(windows) >= SETTLED_WINDOWS else Trust.LEARNING
    elif len(windows) < FEWEST_WINDOWS or not is_lively(windows, error, scale):
        trust = Trust.LEARNING
    else:
        trust = Trust.TRUSTED if saves(simulators, model, starts[-8:]) else Trust.UNRECOVERABLE
    return dataclasses.replace(estimate, trust=trust)


def is_lively(windows: list[Window], error: np.ndarray, scale: np.ndarray) -> bool:
    """Tell whether most entries, context aside, move by enough more than a twin's error."""
    moves = np.quantile(motion(windows, scale), 0.9, axis=0)
    signal = np.sqrt(np.maximum(moves**2 - (2 * error / scale) ** 2, 0))[scale < UNLIMITED]
    exact = relative(error, scale) < EXACT  # Then no noise hides small motions.
    return bool(np.median(signal) >= _LEAST_MOTION / (10 if exact else 1))


def pushes_of(errors: np.ndarray, scale: np.ndarray) -> np.ndarray:
    """Return `Estimate.pushes` for (..., state size) errors."""
    moving = scale < UNLIMITED
    shares = (errors / scale).reshape(-1, len(scale))[:, moving]
    shares = shares[np.isfinite(shares).all(axis=1)]
    sizes = np.linalg.norm(shares, axis=1, keepdims=True)
    if (most := 1.5 * np.quantile(sizes, 0.98)) < EXACT:
        return np.empty((0, len(scale)))
    shares *= most / np.maximum(sizes, most)  # One wrong reading must not close all the room.
    _, lengths, axes = np.linalg.svd(shares, full_matrices=False)
    axes = axes[: np.clip(np.count_nonzero(lengths > lengths[0] / 3), *_AXES)]
    along = np.abs(shares @ axes.T)
    reach = np.maximum(_DEVIATIONS * np.sqrt(np.mean(along**2, axis=0)), along.max(axis=0))
    reach = np.maximum(reach, _LEAST_PUSH)
    pushes = np.zeros((len(axes), len(scale)))
    pushes[:, moving] = reach[:, None] * axes * scale[moving]
    return pushes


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
    # fits where it was learned. Smaller changes are left to `Comparison`.
    least = GROSS_CHANGE / 2 if len(model.residual) else LEAST_CHANGE
    floor = np.clip(25 * np.max([error, lasting] / scale), least, GROSS_CHANGE) * scale
    return unseen * np.array([np.maximum(noise, floor), 2 * lasting])


def rollout_steps(simulators: Simulators, model: Model) -> float:
    """Return the steps of a typical recovery on a model."""
    dynamics, limit = simulators.open(model).dynamics, simulators.system.recovery_limit
    paths = [
        dynamics.fly(model, states[0], commands[-len(states) + 1 :], 0, True, limit)[1]
        for states, commands, _ in simulators.probes[:5]
    ]
    return max(float(np.median([len(path) - 1 for path in paths])), 1.0)


def _errors(simulators: Simulators, model: Model, windows: list[Window]) -> np.ndarray:
    """Return each entry's root mean square error, and its median over the windows."""
    errors = simulators.errors(model, windows) / simulators.scale
    each = np.sqrt(np.nanmean(errors**2, axis=1))
    return np.maximum([spread(errors), np.median(each, axis=0)], LEAST_CHANGE / 5)


class Comparison:
    """A model's errors on the windows that it was fitted to, and on newer ones.

    Attributes:
        rise: By how many times the error has grown, in the mean and in the median alike.
    """

    def __init__(
        self, simulators: Simulators, model: Model, old: list[Window], new: list[Window]
    ) -> None:
        self._simulators, self._model, self._old, self._new = simulators, model, old, new
        self._before, self._now = _errors(simulators, model, old), _errors(simulators, model, new)
        self.rise = float(np.max(np.min(self._now / self._before, axis=0)))

    def is_another_plant(self) -> bool:
        """Tell whether the new windows need other numbers, which the old windows rule out.

        A model that merely lacks something, such as drag, is not mended by other numbers. And where the
        plant has only moved on to other states, one residual explains old and new windows alike.
        """
        simulators, old, new = self._simulators, self._old, self._new
        other = retune(simulators, self._model, new)
        then, now = (_errors(simulators, other, each) for each in (old, new))
        gains = np.min([self._now / now, then / self._before, self._now / self._before], axis=0)
        if not (entries := (gains[0] > 1.7) & (gains[1] > 1.3)).any():
            return False
        both = mended(simulators, self._model, old + new)
        for_old, for_new = (_errors(simulators, both, each)[0] for each in (old, new))
        return bool((entries & ((for_new > 1.3 * now[0]) | (for_old > 1.3 * self._before[0]))).any())
