"""Long runs of a backup from the states of random episodes, by which one is searched for and judged."""

import itertools
from collections.abc import Callable
from typing import Any

import gymnasium as gym
import numpy as np

from safe_shield.simulation.explorer import draw_actions
from safe_shield.simulation.plants import Session
from safe_shield.simulation.rollout import rollout
from safe_shield.simulation.simulator import EnvSimulator, places_along, stepped_simulator

SLIPS = 0.08  # Share of discrete actions that are swapped at random, in place of weaker actuators.


def troubled_places(session: Session, count: int, horizon: int, reach: float) -> list[Any]:
    """Return places along random episodes, up to the share `reach` of the way to their end."""
    starts, rng = session.starts(count), session.rng
    actions = [draw_actions(session.env.action_space, rng, horizon) for _ in starts]
    runs, _ = session.simulator.explore(starts, actions)
    shares = reach * (rng.permutation(count) + rng.random(count)) / count
    return [
        places_along(start, each, run)[int(share * (len(run) - 1))]
        for start, each, run, share in zip(starts, actions, runs, shares, strict=True)
    ]


def hold(
    simulator: EnvSimulator,
    controller: Callable[[np.ndarray], Any],
    place: Any,
    steps: int,
    slips: int | None = None,
) -> tuple[np.ndarray, bool]:
    """Run a controller for `steps`, and return the states before any crash, and whether none came.

    Args:
        slips: A seed, to make a discrete plant slip now and then.
    """
    state, space, swapped = simulator.enter(place), simulator.plant.action_space, {}
    if slips is not None and isinstance(space, gym.spaces.Discrete):
        rng = np.random.default_rng(slips)
        when = np.flatnonzero(rng.random(steps) < SLIPS).tolist()
        swapped = dict(
            zip(when, (space.start + rng.integers(space.n, size=len(when))).tolist(), strict=True)
        )
    getattr(controller, "reset", lambda: None)()
    clock = itertools.count()
    act = (lambda state: swapped.get(next(clock), controller(state))) if swapped else controller
    states, crashed, ended = rollout(simulator.step, state, act, steps)
    return np.array(states[:-1] if crashed or ended else states), not crashed


def backup_runs(
    session: Session, count: int, horizon: int, reach: float, steps: int, slipping: bool
) -> list[tuple[np.ndarray, bool]]:
    """Return `hold`'s results for the system's own controller, from `count` troubled places."""
    simulator = stepped_simulator(session.system, session.env)
    return [
        hold(
            simulator, session.system.controller, place, steps, index if slipping and index % 2 else None
        )
        for index, place in enumerate(troubled_places(session, count, horizon, reach))
    ]
