"""Reading logged actions: their shape, and whether they are the agent's or the backup's."""

from collections.abc import Sequence
from typing import Any

import gymnasium as gym
import numpy as np

from safe_shield.errors import is_finite
from safe_shield.logs.checks import error_of
from safe_shield.logs.clock import nearest
from safe_shield.twin.simulators import Simulators

_LAYERS = ("the agent's", "the backup's")


def _fits(space: Any, action: Any, *, bounded: bool = False) -> bool:
    if not isinstance(space, gym.spaces.Box):
        return bool(space.contains(action))
    if np.shape(action) != space.shape:
        return False
    return not bounded or bool(((space.low <= action) & (action <= space.high)).all())


def _as_action(space: Any, value: Any) -> Any:
    """Undo what a table does to an action: it has one row of floats for any shape or kind."""
    if isinstance(value, list | np.ndarray | float | np.floating) and space.shape is not None:
        value = np.array(value)
        whole = np.dtype(space.dtype).kind in "iu" and (value == np.round(value)).all()
        if value.size == np.prod(space.shape):
            return value.reshape(space.shape).astype(space.dtype if whole else value.dtype)[()]
    return value


def require_actions(actions: Any, states: int, next_states: int) -> None:
    """Refuse all but one finite action and one next state for each state."""
    if not hasattr(actions, "__len__") or not states == len(actions) == next_states:
        raise ValueError(f"actions and next_states must have one entry for each of the {states} states")
    try:
        if broken := [row for row, action in enumerate(actions) if not is_finite(action)]:
            raise ValueError(f"row {broken[0]} is not finite")
    except (TypeError, ValueError) as error:
        raise ValueError(f"actions must be finite numbers: {error}") from error


def read_actions(
    simulators: Simulators, before: np.ndarray, actions: Any, after: np.ndarray, backup: Any
) -> tuple[list[Any], list[bool]]:
    """Return each action as its layer takes it, and whether that layer is the backup's."""
    translator = simulators.translator
    spaces = (translator.env.action_space, simulators.codec.space)
    readings = [[_as_action(space, action) for action in actions] for space in spaces]

    def error_as(backups: bool, rows: np.ndarray) -> float:
        rows = rows[:: -(-len(rows) // 100)]
        if not all(_fits(spaces[backups], readings[backups][row]) for row in rows):
            return np.inf
        commands = np.array([translator.command(readings[backups][row], backups) for row in rows])
        return error_of(simulators, before[rows], commands, after[rows])

    one_layer = translator.identical or bool(translator.problem)
    # Motors that are off say nothing of their units: the agent's 0 may be a hover, and explain the rest.
    off = np.array([isinstance(action, np.ndarray) and not action.any() for action in readings[1]])
    off &= not off.all()
    if backup is None:  # Tell each action's units by its space, or else by which predicts better.
        agents, owns = (
            np.array([_fits(space, action, bounded=True) for action in reading])
            for space, reading in zip(spaces, readings, strict=True)
        )
        if not one_layer and len(unsure := np.flatnonzero((agents == owns) & ~off)):
            owns[unsure] = error_as(True, unsure) <= error_as(False, unsure)
        on, unsure = np.flatnonzero(~off), np.flatnonzero(off & agents & owns)
        owns[unsure] = owns[on[nearest(on, unsure)]]
        owns |= one_layer
    elif np.shape(backup) in ((), (len(actions),)) and np.isin(backup, (0, 1)).all():
        owns = np.broadcast_to(np.asarray(backup, bool), len(actions))
    else:
        raise ValueError(f"backup must be one bool, or one for each of the {len(actions)} actions")
    backups = owns.tolist()
    actions = [readings[own][row] for row, own in enumerate(backups)]
    for row, (action, own) in enumerate(zip(actions, backups, strict=True)):
        if not _fits(spaces[own], action):
            raise ValueError(f"row {row} of actions is {action!r}, which is no action of {spaces[own]}")
        if not own and translator.problem:
            raise ValueError(f"give the actions in the backup's units: {translator.problem}")
    for own in set(owns[~off].tolist()) if backup is not None and not one_layer else ():
        rows = np.flatnonzero((owns == own) & ~off)
        given, other = (
            np.mean([_fits(spaces[layer], readings[layer][row], bounded=True) for row in rows])
            for layer in (own, not own)
        )
        if other > 0.5 and error_as(not own, rows) < error_as(own, rows) / (2 if given > 0.5 else 1):
            raise ValueError(
                f"the log was not added: its actions were given as {_LAYERS[own]}, but the simulator "
                f"explains the steps better if they are {_LAYERS[not own]}. Pass backup={not own}"
            )
    return actions, backups


def out_of_bounds(
    simulators: Simulators, actions: list[Any], backups: list[bool], names: Sequence[str]
) -> str:
    """Return a fault if an actuator is beyond one end of its range all along, or else "".

    Commands are clipped, so no later check could see what such a column holds.
    """
    codec, own = (
        simulators.codec,
        [each for each, backup in zip(actions, backups, strict=True) if backup],
    )
    if not codec.continuous or len(own) < 50:
        return ""
    values, low, high = (
        np.reshape(own, (len(own), -1)),
        codec.space.low.ravel(),
        codec.space.high.ravel(),
    )
    beyond = np.maximum((values < low).mean(axis=0), (values > high).mean(axis=0)) > 0.9
    beyond &= (low < simulators.rest) & (simulators.rest < high)
    if not beyond.any():
        return ""
    at = int(beyond.argmax())
    return (
        f"{names[at]} is about {np.median(values[:, at]):.3g}, and its actuator takes {low[at]:.4g} to "
        f"{high[at]:.4g}; check the units, and whether its sign is reversed"
    )
