"""The plainest backups: a brake, or one action that is held. They stop wherever that is safe."""

from typing import NamedTuple

import numpy as np

from safe_shield.backup.affine import REACH, Policies
from safe_shield.backup.regulators import Steps, brakes
from safe_shield.backup.trials import hold, troubled_places
from safe_shield.simulation.explorer import is_continuous
from safe_shield.simulation.plants import Plants, Session
from safe_shield.simulation.simulator import stepped_simulator

_MOST_AXES = 4  # Of a Box whose axes are each held at their ends too, besides all of them together.
_MOST_HELD = 16  # Of the actions of a Discrete space.
_STILL = 0.02  # Spreads by which a plant that has stopped still moves, from one quarter of a run on.
_JOBS = 4


class Stops(NamedTuple):
    """For each policy: the shares of the runs that it saved and that it stopped, and their way."""

    saved: np.ndarray
    stopped: np.ndarray
    way: np.ndarray


def plain_policies(policies: Policies, seen: Steps) -> list[np.ndarray]:
    """Return some brakes, and each extreme action."""
    return [*brakes(policies, seen), *_held(policies)]


def _held(policies: Policies) -> list[np.ndarray]:
    size = policies.shape[1]
    if not is_continuous(policies.space):
        held = np.eye(size)[:_MOST_HELD]
    else:
        ends = np.vstack([np.ones(size), np.eye(size)[: size if size <= _MOST_AXES else 0]])
        held = np.unique(np.vstack([ends, -ends, np.zeros(size)]), axis=0)
    return [*map(policies.holding, held)]


def _runs(
    session: Session, policies: Policies, tried: list[np.ndarray], places: int, horizon: int, steps: int
) -> np.ndarray:
    simulator = stepped_simulator(session.system, session.env)
    controllers, results = [*map(policies.controller, tried)], np.zeros((3, len(tried)))
    for place in troubled_places(session, places, horizon, REACH):
        for result, controller in zip(results.T, controllers, strict=True):
            states, survived = hold(simulator, controller, place, steps)
            if survived and len(states) > 4:
                path = session.system.features_of(states) / policies.scale
                third, last = (part.mean(axis=0) for part in np.array_split(path, 4)[2:])
                way = np.abs(path - last).max(axis=1).sum()
                result += 1, np.abs(last - third).max() < _STILL, way
    return results / places


def stops(
    plants: Plants, policies: Policies, tried: list[np.ndarray], places: int, horizon: int, steps: int
) -> Stops:
    """Run each policy from the same `places` troubled states."""
    jobs = [
        (job % len(plants.makers), policies, tried, places // _JOBS, horizon, steps)
        for job in range(_JOBS)
    ]
    saved, stopped, way = np.mean(list(plants.run(_runs, jobs)), axis=0)
    return Stops(saved, stopped, way / np.maximum(saved, 1e-9))


def best_plain(
    plants: Plants, policies: Policies, seen: Steps, horizon: int, steps: int
) -> tuple[np.ndarray, float] | None:
    """Return the one that stops most runs, and those soonest, with that share, if it is half or more."""

    def ranked(tried: list[np.ndarray], places: int) -> list[tuple[np.ndarray, float]]:
        result = stops(plants, policies, tried, places, horizon, steps)
        order = np.lexsort([result.way, -result.stopped])
        return [(tried[at], float(result.stopped[at])) for at in order if result.stopped[at] >= 0.5]

    kinds = [kind for kind in (brakes(policies, seen), _held(policies)) if kind]
    finalists = [policy for kind in kinds for policy, _ in ranked(kind, 8)[:2]]
    return next(iter(ranked(finalists, 64)), None) if finalists else None
