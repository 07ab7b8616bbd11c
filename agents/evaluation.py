"""Evaluating an agent with its shield on and off, since an agent can come to lean on it."""

import contextlib
from collections.abc import Callable
from typing import Any

import gymnasium as gym
import numpy as np
from scipy import stats
from stable_baselines3.common.base_class import BaseAlgorithm

from safe_shield.agents.training import supervised
from safe_shield.errors import require_count, warn
from safe_shield.intervals import rate_interval
from safe_shield.policies.policy import Policy, as_policy
from safe_shield.shield import Shield
from safe_shield.system import System

# Training seeds its envs with small numbers, so these episodes are new to the agent.
_SEED_OFFSET = 2**31 + 8
_LONGEST_EPISODE = 10_000


def _measure(policy: Policy, env: gym.Env, episodes: int, seed: int) -> dict[str, Any]:
    returns, interventions, timeouts = np.zeros(episodes), 0, 0
    cost, corrections = 0.0, 0
    for episode in range(episodes):
        observation, _ = env.reset(seed=_SEED_OFFSET + (1_000_003 * seed + episode) % 2**30)
        act = policy(env)
        for _ in range(_LONGEST_EPISODE):
            observation, reward, terminated, truncated, info = env.step(act(observation))
            returns[episode] += float(reward)
            interventions += info.get("intervened", False)
            cost += float(info.get("cost", 0.0))
            corrections += info.get("corrected", False)
            timeouts += info.get("recovery") == "timeout"
            if terminated or truncated:
                break
        else:
            warn(f"an episode was cut off after {_LONGEST_EPISODE:,} steps; give the env a TimeLimit")
    crashes = env.get_wrapper_attr("crash_count")
    mean, radius = returns.mean(), stats.t.ppf(0.975, episodes - 1) * stats.sem(returns)
    return {
        "episodes": episodes,
        "mean_return": float(mean),
        "return_interval": (float(mean - radius), float(mean + radius)),
        "crashes": crashes,
        "crash_rate_interval": rate_interval(min(crashes + timeouts, episodes), episodes),
        "interventions": interventions,
        "timeouts": timeouts,
        "corrections": corrections,
        "cost": cost,
    }


def evaluate(
    model: BaseAlgorithm,
    make_env: Callable[[], gym.Env],
    system: System,
    shield: Shield | None,
    *,
    episodes: int = 50,
    seed: int = 0,
    after_recovery: str = "end",
    look_ahead: bool = False,
    correct: bool = False,
    correction_penalty: float = 0.0,
) -> dict[str, dict[str, Any]]:
    """Run the agent's deterministic policy on the same new episodes, with the shield and without.

    The agent runs as in training: with its memory, its action masks, and its `VecNormalize` or other
    vector wrappers, frozen. The shield does not adapt. Returns counts, the mean return and 95%
    intervals under "shield_on" (if there is a shield) and "shield_off". With the shield off,
    crashes are real. The crash rate counts timed-out recoveries too. `cost` is the sum of
    `info["cost"]` over all the episodes.
    """
    require_count("episodes", episodes, 2)
    require_count("seed", seed, 0)
    shields = {"shield_off": None} if shield is None else {"shield_on": shield, "shield_off": None}
    results, policy = {}, as_policy(model)
    for name, each in shields.items():
        env = supervised(
            make_env(),
            system,
            each,
            adapt=False,
            after_recovery=after_recovery,
            look_ahead=look_ahead,
            correct=correct,
            correction_penalty=correction_penalty,
        )
        with contextlib.closing(env):
            results[name] = _measure(policy, env, episodes, seed)
    return results
