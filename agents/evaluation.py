"""Evaluating an agent with its shield on and off, since an agent can come to lean on it."""

import contextlib
import inspect
from collections.abc import Callable
from typing import Any

import gymnasium as gym
import numpy as np
from scipy import stats
from stable_baselines3.common import vec_env
from stable_baselines3.common.base_class import BaseAlgorithm

from safe_shield.agents.training import supervised
from safe_shield.agents.vec_env import VecSharedShield
from safe_shield.errors import require_count, warn
from safe_shield.evaluation.statistics import rate_interval
from safe_shield.shield import Shield
from safe_shield.system import System

# Training seeds its envs with small numbers, so these episodes are new to the agent.
_SEED_OFFSET = 2**31 + 8
_LONGEST_EPISODE = 10_000
_UNSEEN = (VecSharedShield, vec_env.VecMonitor, vec_env.VecCheckNan, vec_env.VecVideoRecorder)


def _like(layer: Any, envs: vec_env.VecEnv) -> vec_env.VecEnv:
    """Wrap `envs` so that observations change as they did in one of the agent's own vector wrappers."""
    if isinstance(layer, vec_env.VecNormalize):
        frozen = object.__new__(type(layer))  # It shares the statistics, and never updates them.
        vars(frozen).update(vars(layer), venv=None)
        frozen.set_venv(envs)
        frozen.training = frozen.norm_reward = False
        return frozen
    if isinstance(layer, vec_env.VecFrameStack):
        stacks = layer.stacked_obs
        parts = getattr(stacks, "sub_stacked_observations", None)
        order: Any = {key: _order(part) for key, part in parts.items()} if parts else _order(stacks)
        return vec_env.VecFrameStack(envs, stacks.n_stack, order)
    if isinstance(layer, vec_env.VecTransposeImage):
        return vec_env.VecTransposeImage(envs, layer.skip)
    if isinstance(layer, vec_env.VecExtractDictObs):
        return vec_env.VecExtractDictObs(envs, layer.key)
    if isinstance(layer, _UNSEEN):
        return envs
    raise ValueError(
        f"the agent was trained under {type(layer).__name__}, which evaluate cannot rebuild; use "
        "Stable-Baselines3's evaluate_policy on envs of your own, with adapt=False"
    )


def _order(stacks: Any) -> str:
    return "first" if stacks.channels_first else "last"


def _as_trained(model: BaseAlgorithm, env: gym.Env) -> vec_env.VecEnv:
    layers, layer = [], model.get_env()
    while isinstance(layer, vec_env.VecEnvWrapper):
        layers.append(layer)
        layer = layer.venv
    if layer is None and (normalization := model.get_vec_normalize_env()) is not None:
        layers = [normalization]
    envs: vec_env.VecEnv = vec_env.DummyVecEnv([lambda: env])
    for each in reversed(layers):
        envs = _like(each, envs)
    return envs


def _measure(model: BaseAlgorithm, env: gym.Env, episodes: int, seed: int) -> dict[str, Any]:
    envs, masked = (
        _as_trained(model, env),
        "action_masks" in inspect.signature(type(model).predict).parameters,
    )
    returns, interventions, timeouts = np.zeros(episodes), 0, 0
    for episode in range(episodes):
        envs.seed(_SEED_OFFSET + (1_000_003 * seed + episode) % 2**30)
        observation: Any = envs.reset()
        memory = None
        for step in range(_LONGEST_EPISODE):
            masks: Any = {"action_masks": np.stack(envs.env_method("action_masks"))} if masked else {}
            action, memory = model.predict(
                observation,
                state=memory,
                episode_start=np.array([step == 0]),
                deterministic=True,
                **masks,
            )
            observation, (reward,), (done,), (info,) = envs.step(action)
            returns[episode] += float(reward)
            interventions += info.get("intervened", False)
            timeouts += info.get("recovery") == "timeout"
            if done:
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
        "crash_rate_interval": rate_interval(crashes + timeouts, episodes),
        "interventions": interventions,
        "timeouts": timeouts,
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
) -> dict[str, dict[str, Any]]:
    """Run the agent's deterministic policy on the same new episodes, with the shield and without.

    The agent runs as in training: with its memory, its action masks, and its `VecNormalize` or other
    vector wrappers, frozen. The shield does not adapt. Returns counts, the mean return and 95%
    intervals under "shield_on" (if there is a shield) and "shield_off". With the shield off,
    crashes are real. The crash rate counts timed-out recoveries too.
    """
    require_count("episodes", episodes, 2)
    require_count("seed", seed, 0)
    shields = {"shield_off": None} if shield is None else {"shield_on": shield, "shield_off": None}
    results = {}
    for name, each in shields.items():
        env = supervised(
            make_env(), system, each, adapt=False, after_recovery=after_recovery, look_ahead=look_ahead
        )
        with contextlib.closing(env):
            results[name] = _measure(model, env, episodes, seed)
    return results
