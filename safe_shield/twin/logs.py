"""Turns logged transitions into stretches, refusing the lot if any is malformed."""

import itertools
from typing import Any

import gymnasium as gym
import numpy as np

from safe_shield.errors import is_finite
from safe_shield.twin.memory import Stretch, Window
from safe_shield.twin.model import LEAD
from safe_shield.twin.workshop import Workshop


def _fits(space: Any, action: Any, *, bounded: bool) -> bool:
    if not isinstance(space, gym.spaces.Box):
        return bool(space.contains(action))
    if np.shape(action) != space.shape:
        return False
    return not bounded or bool(((space.low <= action) & (action <= space.high)).all())


def _in_backups_units(
    shop: Workshop, before: np.ndarray, actions: list[Any], after: np.ndarray
) -> list[bool]:
    """Tell each action's units by the space that it lies in, or else by which predicts better."""
    translator, model = shop.translator, shop.nominal
    if translator.identical or translator.problem:
        return [True] * len(actions)
    spaces = (translator.env.action_space, shop.codec.space)
    agents, backups = (np.array([_fits(s, a, bounded=True) for a in actions]) for s in spaces)
    in_doubt = np.flatnonzero(agents == backups)

    def miss(as_backups: bool) -> float:
        space = spaces[as_backups]
        if not all(_fits(space, actions[row], bounded=False) for row in in_doubt):
            return np.inf
        windows = [
            Window(
                np.array([before[row], after[row]]),
                np.tile(translator.command(actions[row], as_backups), (LEAD + 1, 1)),
            )
            for row in in_doubt[:50]
        ]
        return float(np.nanmean(np.abs(shop.errors(model, windows)) / shop.scale))

    if len(in_doubt):
        backups[in_doubt] = miss(True) <= miss(False)
    return backups.tolist()


def logged_stretches(
    shop: Workshop, before: np.ndarray, actions: Any, after: np.ndarray, backup: Any
) -> list[Stretch]:
    """Check the arguments of `Shield.add_transitions`, and join the rows that follow on each other."""
    if not hasattr(actions, "__len__") or not len(before) == len(actions) == len(after):
        raise ValueError(
            f"actions and next_states must have one entry for each of the {len(before)} states"
        )
    actions = [np.array(each) if isinstance(each, list | np.ndarray) else each for each in actions]
    if broken := [row for row, action in enumerate(actions) if not is_finite(action)]:
        raise ValueError(f"row {broken[0]} of actions is not finite")
    if not actions:
        return []
    if backup is None:
        backups = _in_backups_units(shop, before, actions, after)
    elif np.shape(backup) in ((), (len(actions),)) and np.isin(backup, (0, 1)).all():
        backups = np.broadcast_to(np.asarray(backup, bool), len(actions)).tolist()
    else:
        raise ValueError(f"backup must be one bool, or one for each of the {len(actions)} actions")
    for row, (action, own) in enumerate(zip(actions, backups, strict=True)):
        space = shop.codec.space if own else shop.translator.env.action_space
        if not _fits(space, action, bounded=False):
            raise ValueError(f"row {row} of actions is {action!r}, which is no action of {space}")
        if not own and shop.translator.problem:
            raise ValueError(f"give the actions in the backup's units: {shop.translator.problem}")
    cuts = [0, *(np.flatnonzero((before[1:] != after[:-1]).any(axis=1)) + 1).tolist(), len(actions)]
    return [
        Stretch([before[first], *after[first:last]], actions[first:last], backups[first:last])
        for first, last in itertools.pairwise(cuts)
    ]
