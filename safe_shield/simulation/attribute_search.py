"""Guessing which of an env's attributes are its state. The replay checks then prove a guess."""

import functools
from collections.abc import Iterator

import gymnasium as gym
import numpy as np

from safe_shield.attributes import Attribute, AttributeState, numeric_attributes
from safe_shield.simulation.explorer import draw_actions

_EPISODES = 16

Snapshots = list[dict[str, np.ndarray]]


def _episode(env: gym.Env, rng: np.random.Generator, horizon: int) -> Snapshots:
    env.reset()
    snapshots = [numeric_attributes(env)]
    for action in draw_actions(env.action_space, rng, horizon):
        ended = any(env.step(action)[2:4])
        snapshots.append(numeric_attributes(env))
        if ended:
            break
    return snapshots


def _changing(snapshots: Snapshots) -> Iterator[Attribute]:
    for name, first in snapshots[0].items():
        values = [each.get(name) for each in snapshots]
        steady = [value for value in values if value is not None and value.shape == first.shape]
        if len(steady) == len(values) and any((value != first).any() for value in steady):
            dtype = functools.reduce(np.promote_types, {value.dtype for value in steady})
            yield Attribute(name, first.shape, dtype.name)


def _only_counts(attribute: Attribute, episodes: list[Snapshots]) -> bool:
    """Tell whether an attribute counts something, or keeps the time."""
    if attribute.shape or attribute.dtype == "bool":
        return False
    steps = np.concatenate([np.diff([float(each[attribute.name]) for each in run]) for run in episodes])
    if attribute.dtype.startswith("float"):
        return bool(steps[0] > 0 and np.allclose(steps, steps[0]))
    # One that stands still within an episode may be a layout, which each reset draws.
    starts = np.diff([float(run[0][attribute.name]) for run in episodes])
    return bool((steps >= 0).all() and (starts >= 0).all())


def attribute_states(env: gym.Env, rng: np.random.Generator, horizon: int) -> list[AttributeState]:
    """Return what may be the state: the attributes that change, without the counters and then with."""
    episodes = [_episode(env, rng, horizon) for _ in range(_EPISODES)]
    changing = sorted(
        _changing([each for run in episodes for each in run]),
        key=lambda each: (each.name != "state", each.name),
    )
    fewer = [each for each in changing if not _only_counts(each, episodes)]
    return [AttributeState(each) for each in dict.fromkeys([tuple(fewer), tuple(changing)]) if each]
