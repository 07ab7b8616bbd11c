"""Finding the quaternions in a state, and giving logged ones the sign that the simulator uses."""

from typing import NamedTuple

import numpy as np

from safe_shield.logs.steps import follows, predicted_states
from safe_shield.twin.model import LEAD
from safe_shield.twin.simulators import Simulators


class Quaternion(NamedTuple):
    """Four entries of the state that mean the same with the other sign.

    Attributes:
        usual: (4,) unit vector, on whose side the simulator's own values lie.
        one_sided: Whether the simulator itself flips a value that leaves that side.
    """

    entries: slice
    usual: np.ndarray
    one_sided: bool


def find_quaternions(simulators: Simulators) -> list[Quaternion]:
    """Find four entries in a row that keep a length of 1, and whose sign the simulator ignores."""
    states = np.concatenate([simulators.starts, *(probe.states for probe in simulators.probes)])
    lengths = np.cumsum(np.pad(states**2, ((0, 0), (1, 0))), axis=1)
    strays = np.quantile(np.abs(lengths[:, 4:] - lengths[:, :-4] - 1), 0.9, axis=0)
    varies = states.std(axis=0) > 1e-9
    found: list[Quaternion] = []
    for at in sorted(np.flatnonzero(strays < 0.1).tolist(), key=lambda at: -varies[at : at + 4].sum()):
        taken = any(abs(at - each.entries.start) < 4 for each in found)
        if not taken and (quaternion := _tried(simulators, slice(at, at + 4))):
            found.append(quaternion)
    return found


def _tried(simulators: Simulators, entries: slice) -> Quaternion | None:
    probes = simulators.probes[:: -(-len(simulators.probes) // 8)]
    states = np.array([probe.states[0] for probe in probes])
    commands = np.array([probe.commands[LEAD] for probe in probes])
    # Off every axis, since a sine and a cosine beside two zeros have a length of 1 too.
    states[:, entries] += (0.05, 0.07, 0.09, 0.11)
    states[:, entries] /= np.linalg.norm(states[:, entries], axis=1, keepdims=True)
    flipped = states.copy()
    flipped[:, entries] *= -1
    try:
        one, other = (predicted_states(simulators, each, commands) for each in (states, flipped))
    except Exception:  # The simulator cannot take such a state, so it is not the same one.
        return None
    signs = _signs(one[:, entries], other[:, entries])
    other[:, entries] *= signs
    if not np.median(np.max(np.abs(one - other) / simulators.scale, axis=1)) < 1e-3:
        return None
    usual, one_sided = simulators.starts[:, entries].mean(axis=0), bool(signs.mean() > 0)
    if one_sided:  # It goes by one entry, as in w ≥ 0.
        usual = np.where(np.arange(4) == np.abs(usual).argmax(), usual, 0)
    return Quaternion(entries, usual / max(float(np.linalg.norm(usual)), 1e-9), one_sided)


def _signs(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Return the (n, 1) signs that put each row of `a` on the side of `b`."""
    return np.where((a * b).sum(axis=1, keepdims=True) < 0, -1.0, 1.0)


def with_usual_signs(
    quaternions: list[Quaternion], before: np.ndarray, after: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the states of the steps, the same whichever sign each quaternion was logged with."""
    before, after = before.copy(), after.copy()
    for entries, usual, _ in quaternions:
        for states in (before, after):
            states[:, entries] *= _signs(states[:, entries], usual)
    cuts = np.flatnonzero(~follows(before, after))[1:]
    for entries, usual, one_sided in quaternions:
        if not one_sided:
            for run in zip(*(np.split(each[:, entries], cuts) for each in (before, after)), strict=True):
                _make_continuous(run[0], run[1], usual)
    return before, after


def _make_continuous(before: np.ndarray, after: np.ndarray, usual: np.ndarray) -> None:
    """Let no step of a run jump, in place. Between steps, go back to the usual side from far off it."""
    turns = _signs(after, before)
    after *= turns
    sign = 1.0
    for step, nearness in enumerate(before @ usual):
        if nearness > 0.5:  # Not at once, or a heading near half a turn would cut the run to shreds.
            sign = 1.0
        before[step] *= sign
        after[step] *= sign
        sign *= turns[step, 0]
