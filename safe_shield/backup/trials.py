"""Long runs of a backup from the states of random episodes, by which one is searched for and judged."""

from collections.abc import Callable
from typing import Any

import gymnasium as gym
import numpy as np

from safe_shield.errors import is_finite
from safe_shield.simulation.explorer import draw_actions
from safe_shield.simulation.plants import Session
from safe_shield.simulation.recovery import move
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
    view, renew, space = simulator.view, simulator.renew, simulator.plant.action_space
    states, swapped = [simulator.enter(place)], {}
    if slips is not None and isinstance(space, gym.spaces.Discrete):
        rng = np.random.default_rng(slips)
        when = np.flatnonzero(rng.random(steps) < SLIPS).tolist()
        swapped = dict(
            zip(when, (space.start + rng.integers(space.n, size=len(when))).tolist(), strict=True)
        )
    getattr(controller, "reset", lambda: None)()
    again = (lambda: renew(states[-1])) if renew else None
    for step in range(steps):
        state, crashed, ended = move(view, swapped.get(step, controller(states[-1])), again)
        if crashed or not is_finite(state):
            return np.array(states), False
        if ended:
            break
        states.append(state)
    return np.array(states), True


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
