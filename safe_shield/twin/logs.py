"""Turns logged transitions into stretches, refusing the lot if it is malformed or not this plant's."""

import itertools
from typing import Any

import gymnasium as gym
import numpy as np

from safe_shield.errors import is_finite
from safe_shield.twin.log_checks import error_of, fault_of, unexplained
from safe_shield.twin.memory import Stretch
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


def logged_stretches(
    simulators: Simulators, before: np.ndarray, actions: Any, after: np.ndarray, backup: Any
) -> list[Stretch]:
    """Check the arguments of `Shield.add_transitions`, and join the rows that follow on each other."""
    if not hasattr(actions, "__len__") or not len(before) == len(actions) == len(after):
        raise ValueError(
            f"actions and next_states must have one entry for each of the {len(before)} states"
        )
    try:
        if broken := [row for row, action in enumerate(actions) if not is_finite(action)]:
            raise ValueError(f"row {broken[0]} is not finite")
    except (TypeError, ValueError) as error:
        raise ValueError(f"actions must be finite numbers: {error}") from error
    if not len(actions):
        return []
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
    if backup is None:  # Tell each action's units by its space, or else by which predicts better.
        agents, owns = (
            np.array([_fits(space, action, bounded=True) for action in reading])
            for space, reading in zip(spaces, readings, strict=True)
        )
        if not one_layer and len(unsure := np.flatnonzero(agents == owns)):
            owns[unsure] = error_as(True, unsure) <= error_as(False, unsure)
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
    for own in set(backups) if backup is not None and not one_layer else ():
        rows = np.flatnonzero(owns == own)
        given, other = (
            np.mean([_fits(spaces[layer], readings[layer][row], bounded=True) for row in rows])
            for layer in (own, not own)
        )
        if other > 0.5 and error_as(not own, rows) < error_as(own, rows) / (2 if given > 0.5 else 1):
            raise ValueError(
                f"the log was not added: its actions were given as {_LAYERS[own]}, but the simulator "
                f"explains the steps better if they are {_LAYERS[not own]}. Pass backup={not own}"
            )
    commands = np.array([translator.command(*each) for each in zip(actions, backups, strict=True)])
    cuts = [0, *(np.flatnonzero((before[1:] != after[:-1]).any(axis=1)) + 1).tolist(), len(actions)]
    stretches = [
        Stretch([before[first], *after[first:last]], actions[first:last], backups[first:last])
        for first, last in itertools.pairwise(cuts)
    ]
    if fault := fault_of(simulators, before, commands, after) or unexplained(simulators, stretches):
        raise ValueError(f"the log was not added: {fault}")
    return stretches
