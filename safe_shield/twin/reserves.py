"""What a correction holds back for errors that no real step has shown yet.

A corrected agent stays on the edge for thousands of steps, and so meets errors far beyond the twin's
record. The worst come where a rescue passes close by a failure, or asks more of the actuators than any
step has.
"""

import dataclasses
import itertools
from collections.abc import Sequence

import numpy as np

from safe_shield.simulation.recovery import RECOVERED
from safe_shield.twin.memory import Window, furthest, reach
from safe_shield.twin.model import EXACT, LEAD, Model, unlimited
from safe_shield.twin.simulators import Simulators

_CLEARANCE = 0.12  # Of the way from a start to a failure.
_BEYOND = 3.0 * 2.0 ** np.arange(4)  # Times the agent's own reach. The least that will do is counted on.
_SHORT_OF = 0.8  # The share of a window's reach at which a limit is tried on it.
_WITNESSES = 3  # Windows that must tell against a limit. Noise can make one or two do so.


def clearances_of(simulators: Simulators, pushes: np.ndarray) -> np.ndarray:
    """Return offsets toward failure, each along one entry: a share of the way, less what is pushed."""
    ways, pushed, offsets = simulators.ways_to_failure, np.abs(pushes).max(axis=0, initial=0), []
    for entry, side in itertools.product(range(len(pushed)), (-1, 1)):
        if len(lengths := side * ways[side * ways[:, entry] > 0, entry]) > 1:
            length = max(_CLEARANCE * np.quantile(lengths, 0.25) - pushed[entry], 0)
            offsets.append(side * length * (np.arange(len(pushed)) == entry))
    return np.reshape([each for each in offsets if each.any()], (-1, len(pushed)))


def followed(
    simulators: Simulators, model: Model, windows: Sequence[Window], starts: np.ndarray
) -> np.ndarray:
    """Return the (2, commands) lowest and highest commands that the actuators are counted on for.

    That is a few times what the agent can ask, or else as far as the windows show them to go.
    """
    none = unlimited(simulators.codec.size)
    if not simulators.codec.continuous:
        return none
    rest, sides = simulators.rest, np.array([[-1], [1]])
    asked = np.concatenate([probe.commands[LEAD:] for probe in simulators.probes])
    own = np.abs(asked - rest).max(axis=0)
    room = np.abs([simulators.codec.encode(end) for end in none] - rest)
    if (_BEYOND[0] * own >= room).all():
        return none
    shown = np.array([[_shown(simulators, model, windows, side)] for side in (-1, 1)])
    for times in _BEYOND:
        distance = np.maximum(times * own, shown)
        limits = np.where(distance < room, rest + sides * distance, none)
        if saves(simulators, model.within(limits), starts):
            return limits
    return none


def _shown(simulators: Simulators, model: Model, windows: Sequence[Window], side: int) -> float:
    """Return how far from rest a few windows are better predicted with no limit than with one."""
    rest, distances = simulators.rest, [0.0] * _WITNESSES
    # A residual can have learned a saturation where it was seen, and be wrong about it elsewhere.
    bare = dataclasses.replace(model, residual=simulators.nominal.residual)

    def worsens(model: Model, limits: np.ndarray, window: Window, times: float) -> bool:
        free, limited = (
            np.nanmean((simulators.errors(each, [window]) / simulators.scale) ** 2)
            for each in (model, model.within(limits))
        )
        return bool(limited > times * free + EXACT**2)

    for window in (windows[at] for at in furthest(windows, rest, side)):
        distance, limits = _SHORT_OF * reach(window, rest, side), unlimited(len(rest))
        limits[max(side, 0)] = rest + side * distance
        if worsens(model, limits, window, 2) and worsens(bare, limits, window, 1):
            distances.append(distance)
    return sorted(distances)[-_WITNESSES]


def saves(simulators: Simulators, model: Model, starts: np.ndarray) -> bool:
    """Tell whether the backup recovers from most of these starts."""
    simulator, rest = simulators.open(model), np.tile(simulators.rest, (model.lead, 1))
    outcomes = [simulator.dynamics.fly(model, start, rest, model.lead, True)[0] for start in starts]
    return outcomes.count(RECOVERED) >= len(starts) / 2
