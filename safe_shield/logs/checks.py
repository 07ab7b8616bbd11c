"""Telling a log of a plant that differs from a log that was recorded or read wrongly."""

from collections.abc import Sequence

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from safe_shield.logs.steps import Steps, predicted_change
from safe_shield.twin.assessment import FEWEST_WINDOWS, MOST_ERROR, SETTLED_WINDOWS
from safe_shield.twin.experience import Experience
from safe_shield.twin.identification import identify
from safe_shield.twin.memory import WINDOW, Stretch
from safe_shield.twin.model import difference, relative, spread
from safe_shield.twin.simulators import Simulators

_UNITS = "check the units, the axes and signs, and the order of the columns"


def error_of(
    simulators: Simulators, before: np.ndarray, commands: np.ndarray, after: np.ndarray
) -> float:
    """Return the nominal simulator's mean error on single steps, as a share of the usual motion."""
    errors = difference(after, before) - predicted_change(simulators, before, commands)
    return float(np.mean(np.abs(errors) / simulators.scale))


def fault_of(simulators: Simulators, before: np.ndarray, commands: np.ndarray, after: np.ndarray) -> str:
    """Return the likely cause if (n, size) rows cannot be single steps of this plant, or else ""."""
    picked = _spread_out(len(before))
    before, commands, after = before[picked], commands[picked], after[picked]
    if np.mean([simulators.system.has_failed(state, False) for state in before]) > 0.1:
        return f"many of its states count as crashed; end each run at its crash, or {_UNITS}"
    real, predicted = difference(after, before), predicted_change(simulators, before, commands)
    moved, due = (np.quantile(np.abs(each), 0.75, axis=0) for each in (real, predicted))
    usual = simulators.scale / WINDOW
    if not moved.any() and (due > 0.1 * usual).any():
        return "next_states equals states; each row must hold the state one step later"
    # No plant that the backup can hold is five times as strong or as weak as its simulator.
    wrong = (moved > 5 * np.maximum(due, 2 * usual)) | ((5 * moved < due) & (due > 0.2 * usual))
    if wrong.any():
        entry = int(np.argmax(wrong * np.abs(np.log((moved + 1e-3 * usual) / (due + 1e-3 * usual)))))
        # A lag can hide most of what jittery commands would do, but only in the actuated entries.
        if moved[entry] > due[entry] or (50 * moved[entry] < due[entry]) or wrong.mean() > 0.6:
            return (
                f"state entry {entry} moves by {moved[entry]:.3g} in a step, and in the simulator "
                f"by {due[entry]:.3g}; {_UNITS}, of the states and of the actions"
            )
    others = predicted_change(simulators, before, commands[::-1])
    actuated = np.std(predicted - others, axis=0)
    if len(commands) >= 60 * commands.shape[1]:  # Commands that arrive late are no part of the state.
        commands = np.hstack([np.roll(commands, delay, axis=0) for delay in (0, 2, 4)])
    return _wrong_rate(before, real, predicted, actuated, commands, simulators.translator.problem)


def too_slow(simulators: Simulators, steps: Steps, waits: np.ndarray, names: Sequence[str]) -> str:
    """Return a fault if an entry bends much in the `waits` steps between its readings, or else "".

    Interpolation would flatten it, and the twin would take that for a weaker plant.
    """
    if (waits < 1.5).all():
        return ""
    before, commands, _ = steps.pick(_spread_out(len(steps.before)))
    due = predicted_change(simulators, before, commands)
    for entry in np.flatnonzero((waits >= 1.5) & (waits < len(due))).tolist():
        paths = sliding_window_view(due[:, entry], round(waits[entry]))
        bends = np.cumsum(paths - paths.mean(axis=1, keepdims=True), axis=1)
        if np.sqrt(np.mean(bends**2)) > 0.1 * simulators.scale[entry]:
            return (
                f"{names[entry]} has a new value only every {waits[entry]:.2g} periods, and moves too "
                "much in between to be interpolated. Log it faster"
            )
    return ""


def _spread_out(rows: int) -> np.ndarray:
    """Mark up to 1,000 rows, in blocks from all over a log."""
    return np.arange(rows) // 50 % -(-rows // 1000) == 0


def unexplained(simulators: Simulators, stretches: list[Stretch]) -> str:
    """Return a fault if even the best model of a log predicts it too badly to be trusted, or else ""."""
    trial = Experience()
    for stretch in stretches:
        trial.take(stretch, simulators, SETTLED_WINDOWS)
    windows = trial.windows[:: -(-len(trial.windows) // 100) | 1]
    errors = spread(simulators.errors(identify(simulators, windows), windows))
    error, short = relative(errors, simulators.scale), len(windows) < FEWEST_WINDOWS
    if error <= MOST_ERROR * (4 if short else 1):  # A short log may be too short to show a delay.
        return ""
    return (
        f"no correction of the simulator predicts it (the error is {error:.0%} of the usual motion, "
        f"most in state entry {np.argmax(errors / simulators.scale)}). Each action must be the one "
        f"applied in its row; also {_UNITS}"
    )


def _wrong_rate(
    before: np.ndarray,
    real: np.ndarray,
    predicted: np.ndarray,
    actuated: np.ndarray,
    commands: np.ndarray,
    wrappers: str,
) -> str:
    """Go by the entries that follow from the state, as position does from speed, on any plant."""
    rates: list[tuple[float, float]] = []  # Each with the gap from it that is no surprise.
    blocks = np.arange(0, len(real), 4 if len(real) >= 100 else 1)  # Sums lose a reading's noise.
    for entry in np.flatnonzero(actuated < 0.7 * predicted.std(axis=0)):
        # What the entry does to itself is damping, which may differ, or its own noise.
        rows = np.column_stack([predicted[:, entry], real[:, entry], before[:, entry], commands])
        rows = np.add.reduceat(rows, blocks)
        rows = rows[np.abs(rows[:, 1]) <= 3 * np.quantile(np.abs(rows[:, 1]), 0.9)]  # No glitches.
        pair, known = rows[:, :2], np.column_stack([np.ones(len(rows)), rows[:, 2:]])
        due, moved = (pair - known @ np.linalg.lstsq(known, pair, rcond=None)[0]).T
        if (freedom := len(known) - known.shape[1] - 1) > 3 and due @ due > 0:
            rate = due @ moved / (due @ due)
            doubt = np.linalg.norm(moved - rate * due) / np.sqrt(freedom * (due @ due))
            # A reading's noise is in both, and alone makes them up to half alike.
            alike = (due @ moved) ** 2 > 0.5 * (due @ due) * (moved @ moved)
            if abs(rate) > 5 * doubt and (alike or abs(rate - 1) < 0.15):
                driven = actuated[entry] / predicted[:, entry].std()  # That part goes with strength.
                rates.append((rate, 3 * doubt + 0.15 + driven**2 / 2))
    if not (off := [rate for rate, allowed in rates if abs(rate - 1) > allowed]):
        return ""
    rate = float(np.median(off))
    if any(abs(each - 1) < allowed < abs(each - rate) for each, allowed in rates):
        return ""  # That entry is on time, so the others only follow other physics.
    if rate < 0:
        return "time runs backwards in it; states and next_states may be swapped, or the speeds' signs"
    return (
        f"each row spans about {rate:.2g} steps of the simulator. Log every step of the backup's layer, "
        f"at the control rate{f' ({wrappers})' if wrappers else ''}; if the rate is right, {_UNITS}"
    )
