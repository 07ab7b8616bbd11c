"""What a perfect map would grant: one that knows the real plant, but not the agent's next action."""

from collections.abc import Callable
from typing import Any

import gymnasium as gym
import numpy as np
from common import Table, rate_and_steps

from safe_shield import System
from safe_shield.simulation.explorer import from_unit_box, uniform_actions
from safe_shield.simulation.plants import Session, open_session
from safe_shield.simulation.recovery import RECOVERED

RISKS = (0.0, 0.05, 0.1, 0.2)  # Shares of the actions that may lose the plant from an open state.
_HORIZON, _TRIED = 100, 21


def _tried_actions(space: Any) -> list[Any]:
    if isinstance(space, gym.spaces.Discrete):
        return list(range(space.start, space.start + space.n))
    return list(from_unit_box(space, np.linspace(-1, 1, _TRIED)[:, None]))  # For a single actuator.


def _risk(session: Session, state: np.ndarray) -> float:
    """Return the share of the actions after which the backup fails."""
    actions, simulator = _tried_actions(session.env.action_space), session.simulator
    runs, crashed = simulator.explore(np.tile(state, (len(actions), 1)), [[each] for each in actions])
    saved = simulator.recover(np.array([run[-1] for run in runs])).outcomes == RECOVERED
    return float(np.mean(crashed | ~saved))


def perfect_rules(system: System, make_real: Callable[[], gym.Env], count: int, seed: int) -> Table:
    """Score, on uniform actions, rules that hand over where the true risk is above each of `RISKS`."""
    with open_session(system, make_real, seed) as session:
        actions = [
            uniform_actions(session.env.action_space, session.rng, _HORIZON) for _ in range(count)
        ]
        runs, fell = session.simulator.explore(session.starts(count), actions)
        granted, lost = np.zeros((2, len(RISKS), count), np.int64)
        for episode, run in enumerate(runs):
            step = 0
            risk = _risk(session, run[0])
            for level, most in enumerate(RISKS):
                while risk <= most and step < len(run) - 1:
                    step += 1
                    risk = _risk(session, run[step])
                granted[level, episode] = step
                lost[level, episode] = (
                    session.simulator.recover(run[step, None]).outcomes[0] != RECOVERED
                )
    possible = np.array([len(run) - 1 for run in runs])[fell]
    return {
        f"risk up to {most:.0%}": {
            "episodes": count,
            "crashes": int(crashes.sum()),
            **rate_and_steps(crashes, steps[fell], possible),
        }
        for most, steps, crashes in zip(RISKS, granted, lost, strict=True)
    }
