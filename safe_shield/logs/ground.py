"""Finding the steps that the simulator cannot have made: the plant was held, or its state jumped."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import ndimage

from safe_shield.logs.steps import Steps, follows, predicted_change
from safe_shield.twin.memory import WINDOW
from safe_shield.twin.simulators import Simulators

_BLOCK = 4  # Steps. A mean over so many loses half of a reading's noise.
_SPAN = 3 * _BLOCK  # Steps. The shortest stay on the ground that is found.
_LITTLE = 0.25  # Of the usual motion.


def on_the_ground(simulators: Simulators, steps: Steps) -> np.ndarray:
    """Tell for each step whether something that the simulator lacks held the plant still.

    There the plant stays put, though the simulator moves steadily away. A lighter plant does that in a
    hover too. So the commands must be idle, or below those that balance it in the rest of the log.
    """
    core = np.zeros(len(steps.before), bool)
    if len(core) < _SPAN:
        return core
    spans = sliding_window_view(np.arange(len(core)), _SPAN)[::_BLOCK]
    wander, noise = _wander(steps)
    little = _LITTLE * simulators.scale
    still = (wander <= little + np.minimum(noise, little)).mean(axis=1) >= 0.75  # Rotors may speed up.
    if not still.any():
        return core
    moving = np.flatnonzero(~still)
    looked_at = np.union1d(np.flatnonzero(still), moving[:: len(moving) // 40 + 1])
    spans, wander, noise, still = (each[looked_at] for each in (spans, wander, noise, still))
    rows, due = np.unique(spans), np.zeros_like(steps.before)
    due[rows] = predicted_change(simulators, steps.before[rows], steps.commands[rows])
    steady = np.abs(np.sign(due)[spans].sum(axis=1)) == _SPAN
    due, moved = due[spans].sum(axis=1), steps.change[spans].sum(axis=1)
    least = little * _SPAN / WINDOW
    held = (
        still[:, None]
        & steady
        & (np.abs(due) > np.max([20 * wander, 5 * np.abs(moved)], axis=0).clip(least))
    )
    efforts = _efforts(simulators, steps.commands)[spans].mean(axis=1)
    idle = held.any(axis=1)[:, None] & (3 * efforts < _efforts(simulators, simulators.rest))
    core[spans[idle[:, -1]]] = True
    if (free := ~held.any(axis=1)).sum() >= _SPAN:
        excess = np.sign(due) * (due - _balance(due[free], moved[free]))
        unbalanced = (held & (excess > np.maximum(least, 20 * wander))).any(axis=1)
        quiet = wander <= np.maximum(1.5 * noise, 0.2 * np.median(wander[free], axis=0)) + 0.02 * little
        unbalanced &= quiet.mean(axis=1) >= 0.75
        unbalanced &= (efforts < 0.9 * np.median(efforts[free], axis=0)).any(axis=1)
        unbroken = follows(steps.before, steps.after)[spans[:, 1:]].all(axis=1)  # Resets hold it too.
        core[spans[unbalanced & unbroken]] = True
    # A late plant lingers where it turns. So a short stay counts only with commands near 0.
    core = ndimage.binary_opening(core, np.ones(2 * _SPAN))
    failed = [simulators.system.has_failed(state, False) for state in steps.before[spans[:, _BLOCK]]]
    at_rest = (wander <= 0.05 * simulators.scale + noise).all(axis=1)
    core[spans[idle[:, 0] | (at_rest & np.array(failed, bool))]] = True
    return _widened(core, steps, simulators.scale)


def _efforts(simulators: Simulators, commands: np.ndarray) -> np.ndarray:
    """Return how far (..., size) commands are from each way to be off, as (..., ways).

    That is 0, or the lowest, as for a throttle from -1 to 1. Of discrete actions it is the first.
    """
    codec = simulators.codec
    offs = np.eye(1, codec.size)
    if codec.continuous:
        offs = np.array([np.zeros(codec.size), np.nan_to_num(codec.space.low.ravel(), neginf=0)])
    return np.linalg.norm(commands[..., None, :] - offs, axis=-1)


def _wander(steps: Steps) -> tuple[np.ndarray, np.ndarray]:
    """Return how far each entry strays in each span: from block to block, and within the blocks."""
    count, size = len(steps.before) // _BLOCK, steps.before.shape[1]
    blocks = (steps.before + steps.change / 2)[: count * _BLOCK].reshape(count, _BLOCK, size)
    means = sliding_window_view(blocks.mean(axis=1), _SPAN // _BLOCK, axis=0)
    spreads = sliding_window_view(blocks.std(axis=1), _SPAN // _BLOCK, axis=0)
    return means.std(axis=-1), np.median(spreads, axis=-1)


def _balance(due: np.ndarray, moved: np.ndarray) -> np.ndarray:
    """Return how far the simulator moves under the commands that would keep the free plant still."""
    slope = (due.std(axis=0) / np.maximum(moved.std(axis=0), 1e-12)).clip(0.2, 5)
    return np.median(due - slope * moved, axis=0)


def _widened(core: np.ndarray, steps: Steps, scale: np.ndarray) -> np.ndarray:
    """Take in the steps beside each core that touch its resting state: spool-up, lift-off, touchdown."""
    ground = np.zeros_like(core)
    for (run,) in ndimage.find_objects(ndimage.label(core)[0]):
        centre = np.median(steps.before[run], axis=0)
        reach = 4.5 * np.quantile(np.abs(steps.before[run] - centre), 0.75, axis=0) + 0.02 * scale
        reach = np.minimum(reach, 2 * scale)
        first, last = run.start + _BLOCK, run.stop - _BLOCK
        while first > 0 and (np.abs(steps.after[first - 1] - centre) <= reach).all():
            first -= 1
        while last < len(core) and (np.abs(steps.before[last] - centre) <= reach).all():
            last += 1
        ground[first:last] = True
    return ground


def at_a_jump(simulators: Simulators, steps: Steps) -> np.ndarray:
    """Tell for each step whether its state leaps as no other does, as at a reset or a wild reading."""
    change = steps.change
    sizes = np.abs(change)
    leaps = sizes > np.maximum(10 * np.quantile(sizes, 0.95, axis=0), simulators.scale)
    rows = np.flatnonzero(leaps.any(axis=1))
    due = predicted_change(simulators, steps.before[rows], steps.commands[rows])
    leaps[rows] &= 5 * np.abs(due) < sizes[rows]
    return leaps.any(axis=1)
