"""Telling, by an agent's own episodes, the terminations that are successes from the crashes."""

from typing import Any

import numpy as np

from safe_shield.access import find_layer
from safe_shield.found import FoundCrash
from safe_shield.policies.policy import Policy
from safe_shield.simulation.agent_runs import fly_agent
from safe_shield.simulation.plants import Session

_EPISODES = 10


def find_crash_test(session: Session, policy: Policy) -> FoundCrash | None:
    """Return a test if most of the agent's episodes end on a reward that stands out, or else None."""
    plant: Any = find_layer(session.env, session.system.backup_layer)
    step, steps = plant.step, list[tuple[float, bool]]()

    def watched(action: Any) -> Any:  # The test gets this layer's rewards, and not the wrappers'.
        result = step(action)
        steps.append((float(result[1]), bool(result[2])))
        return result

    def rewards(policy: Policy | None) -> tuple[np.ndarray, np.ndarray]:
        steps.clear()
        for _ in range(_EPISODES):
            fly_agent(session, policy)
        values, ended = np.array(steps).T
        return values[ended == 0], values[ended > 0]

    plant.step = watched
    (ordinary, endings), (_, accidents) = rewards(policy), rewards(None)
    if not len(ordinary) or not len(accidents):
        return None
    # A fall at speed can earn a little more than other steps, and a success earns far more.
    usual = max(np.quantile(ordinary, 0.99), np.median(accidents))
    bar = usual + abs(usual) + np.std(ordinary)
    successes = endings[endings > bar]
    if len(successes) < _EPISODES / 2:
        return None
    return FoundCrash(np.array([(bar + successes.min()) / 2]))
