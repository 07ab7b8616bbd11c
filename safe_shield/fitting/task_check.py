"""Measuring what a map costs an agent.

An episode ends at its first hand-over, and until then it is the unshielded one. So each is run once.
"""

from collections.abc import Callable

import numpy as np

from safe_shield.core.task import AGENT, SCOUT, TaskReport, is_most, share_kept
from safe_shield.found import FoundController
from safe_shield.policies.policy import Policy
from safe_shield.simulation.agent_runs import AgentRun, agent_runs
from safe_shield.simulation.plants import Plants
from safe_shield.simulation.recovery import RECOVERED
from safe_shield.simulation.scout import Scout

EPISODES = 30
_TRIES = 16  # Closed states of an episode from which the backup is run.


def _suspects(safety: np.ndarray, threshold: float) -> list[int]:
    """Return the hand-over's step, and then the least safe one in each stretch of the closed ones."""
    closed = np.flatnonzero(safety <= threshold)
    stretches = np.array_split(closed[1:], _TRIES - 1)
    return [*closed[:1].tolist(), *(int(each[safety[each].argmin()]) for each in stretches if len(each))]


def _idle_cost(randoms: list[AgentRun]) -> float:
    """Return the mean reward of a random step, not counting what a crash pays, or 0 if that is more."""
    rewards = np.concatenate([run.rewards[: -1 if run.crashed else None] for run in randoms])
    return min(float(rewards.mean()), 0.0) if len(rewards) else 0.0


def _worth(run: AgentRun, stop: int | None, idle: float) -> float:
    """Return what a run earns if it is stopped at that step. Steps that are lost pay `idle` each."""
    lost = run.limit - run.acted_in if run.crashed else 0
    whole = float(run.rewards.sum()) + idle * lost
    return (
        whole
        if stop is None
        else min(float(run.rewards[:stop].sum()) + idle * (run.limit - stop), whole)
    )


def _kept(runs: list[AgentRun], stops: list[int | None], randoms: list[AgentRun]) -> float:
    """Return the share that these stops leave of what the runs earn over the random ones."""
    idle = _idle_cost(randoms)
    whole, least = (np.mean([_worth(run, None, idle) for run in each]) for each in (runs, randoms))
    left = np.mean([_worth(run, stop, idle) for run, stop in zip(runs, stops, strict=True)])
    return share_kept(whole, left, least)


def _mean_return(runs: list[AgentRun], stops: list[int | None]) -> float:
    return float(np.mean([run.rewards[:stop].sum() for run, stop in zip(runs, stops, strict=True)]))


def check_task(
    plants: Plants,
    policy: Policy,
    safety: Callable[[np.ndarray], np.ndarray],
    threshold: float,
    episodes: int = EPISODES,
) -> TaskReport:
    """Run the agent on the first of the plants, and say what a map with this p_t costs it."""
    runs, randoms = (
        [run for _, run in agent_runs(plants, each, [0.0] * episodes, nominal=True)]
        for each in (policy, None)
    )
    tried = [_suspects(safety(run.states[: run.acted_in]), threshold) for run in runs]
    places = np.concatenate([run.places[steps] for run, steps in zip(runs, tried, strict=True)])
    saved = plants.recover(places, np.zeros(len(places), int)).outcomes == RECOVERED
    by_map, by_backup, crashes = list[int | None](), list[int | None](), 0
    answers = np.split(saved, np.cumsum([len(steps) for steps in tried]))
    for run, steps, saves in zip(runs, tried, answers, strict=False):
        by_map.append(steps[0] if steps else None)
        by_backup.append(None if saves.all() else max(steps[saves.argmin()] - 1, 0))
        crashes += not saves[0] if steps else run.crashed
    stops = [(steps[0], run.states[steps[0]]) for run, steps in zip(runs, tried, strict=True) if steps]
    return TaskReport(
        episodes=episodes,
        unshielded_return=float(np.mean([run.rewards.sum() for run in runs])),
        shielded_return=_mean_return(runs, by_map),
        random_return=float(np.mean([run.rewards.sum() for run in randoms])),
        backup_return=_mean_return(runs, by_backup),
        unshielded_crashes=sum(run.crashed for run in runs),
        crashes=int(crashes),
        stopped_steps=tuple(step for step, _ in stops),
        stopped_states=tuple(tuple(state.tolist()) for _, state in stops),
        has_look_ahead=plants.system.set_state is not None,
        own_backup=not isinstance(plants.system.controller, FoundController),
        kept=_kept(runs, by_map, randoms),
        backup_kept=_kept(runs, by_backup, randoms),
        any_ending_fails=plants.system.any_ending_fails
        and is_most(sum(run.terminated for run in runs), episodes),
        agent=SCOUT if isinstance(policy, Scout) else AGENT,
    )
