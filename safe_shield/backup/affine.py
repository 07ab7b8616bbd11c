"""The affine backups of a system, as flat vectors that a search can vary and rate."""

from dataclasses import dataclass
from typing import Any

import gymnasium as gym
import numpy as np

from safe_shield.backup.trials import hold, troubled_places
from safe_shield.found import FoundController
from safe_shield.simulation.explorer import is_continuous, usual_range
from safe_shield.simulation.plants import Session
from safe_shield.simulation.simulator import stepped_simulator
from safe_shield.system import System

REACH = 0.8  # How far along a random episode a backup is tried from.
WIDE = 0.7  # The logarithm of the bound on a feature that a search begins with, in spreads.
_CALM = 0.2  # Weight of staying near the start, beside the share of the steps survived.


@dataclass(frozen=True)
class Policies:
    """The affine policies of a system, over features in units of `scale` from `centre`.

    A policy is a flat vector: (features + 1, outputs) weights, the last row being the bias, and then
    the logarithm of the bound on each feature. Without those, a far position would ask for a wild tilt.
    """

    system: System
    space: Any
    centre: np.ndarray
    scale: np.ndarray

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.centre) + 1, gym.spaces.flatdim(self.space)

    def controller(self, policy: np.ndarray) -> FoundController:
        rows, reach = (
            policy[: -len(self.centre)].reshape(self.shape),
            np.exp(policy[-len(self.centre) :].clip(-5, 5)),
        )
        bounds = self.centre + np.outer([-1, 1], reach * self.scale)
        weights = rows[:-1] / self.scale[:, None]
        bias = rows[-1] - self.centre @ weights
        if not is_continuous(self.space):
            return FoundController(
                weights, bias, np.array([self.space.start], np.int64), bounds, self.system.features
            )
        low, high = usual_range(self.space)
        half, limits = (high - low) / 2, np.array([self.space.low, self.space.high])
        return FoundController(
            weights * half, bias * half + (high + low) / 2, limits, bounds, self.system.features
        )

    def holding(self, outputs: np.ndarray) -> np.ndarray:
        """Return the policy whose outputs are always these."""
        rows = np.vstack([np.zeros((len(self.centre), len(outputs))), outputs])
        return np.append(rows, np.full(len(self.centre), WIDE))

    def cost(self, states: np.ndarray, survived: bool, steps: int) -> float:
        """Rate a run: mostly by how long it lasted, and a little by how calm it ended."""
        if not survived:
            return 1 + _CALM - 0.7 * len(states) / steps
        late = states[len(states) // 2 :: 4]
        distance = np.mean(((self.system.features_of(late) - self.centre) / self.scale) ** 2)
        unrest = float(distance**0.5 / (1 + distance**0.5))
        if self.system.recovered is not None:
            unrest = (unrest + np.mean([not self.system.recovered(state) for state in late])) / 2
        return _CALM * unrest


def mean_costs(
    session: Session, policies: Policies, candidates: np.ndarray, places: int, horizon: int, steps: int
) -> np.ndarray:
    """Return each candidate's mean cost, all from the same new places."""
    simulator = stepped_simulator(session.system, session.env)
    controllers = [policies.controller(candidate) for candidate in candidates]
    costs = [
        [policies.cost(*hold(simulator, each, place, steps, slips), steps) for each in controllers]
        for place in troubled_places(session, places, horizon, REACH)
        for slips in [int(session.rng.integers(2**31))]
    ]
    return np.mean(costs, axis=0)
