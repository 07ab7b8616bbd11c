"""PPO, SAC and TD3, with settings that learn the quadcopter's tasks on a CPU."""

from typing import Any

import gymnasium as gym
import numpy as np
from stable_baselines3 import PPO, SAC, TD3
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.buffers import NStepReplayBuffer
from stable_baselines3.common.noise import NormalActionNoise

from safe_shield.errors import require_choice

ALGORITHMS: dict[str, type[BaseAlgorithm]] = {"ppo": PPO, "sac": SAC, "td3": TD3}
ENV_COUNT = 8

_OFF_POLICY = {
    "learning_rate": 1e-3,
    "buffer_size": 300_000,
    "learning_starts": 2000,
    "gamma": 0.98,
    "tau": 0.02,
    "gradient_steps": 2,
}
_BUFFER_SETTINGS = {"replay_buffer_class", "replay_buffer_kwargs", "optimize_memory_usage", "n_steps"}
_SETTINGS: dict[str, dict[str, Any]] = {
    "ppo": {
        "learning_rate": 1e-3,
        "n_steps": 256,
        "batch_size": 256,
        "gamma": 0.98,
        "gae_lambda": 0.9,
    },
    "sac": _OFF_POLICY | {"ent_coef": "auto_0.1"},
    "td3": _OFF_POLICY,
}


def make_agent(algorithm: str, env: Any, *, seed: int = 0, **settings: Any) -> BaseAlgorithm:
    """Build an untrained agent. The settings suit a vector of 8 envs, and keywords override them.

    Args:
        algorithm: "ppo", "sac" or "td3". The last two need a Box of actions.
    """
    require_choice("algorithm", algorithm, ALGORITHMS)
    chosen: dict[str, Any] = _SETTINGS[algorithm] | {
        "device": "cpu",
        "policy_kwargs": {"net_arch": [64, 64]},
    }
    if algorithm == "ppo":
        chosen["policy_kwargs"]["log_std_init"] = -1.0
    elif not isinstance(env.action_space, gym.spaces.Box):
        raise ValueError(f"{algorithm} needs a Box of actions, not {env.action_space}; use ppo")
    elif algorithm == "td3":
        shape = env.action_space.shape
        chosen["action_noise"] = NormalActionNoise(np.zeros(shape), np.full(shape, 0.15))
    several = isinstance(env.observation_space, gym.spaces.Dict)
    own_buffer = several or settings.keys() & _BUFFER_SETTINGS
    if algorithm == "sac" and not own_buffer:  # Only the usual one has returns over several steps.
        # With one step, SAC learns markedly more slowly under a shield. `n_steps=` would warn on a load.
        returns = {"n_steps": 3, "gamma": (chosen | settings)["gamma"]}
        chosen |= {"replay_buffer_class": NStepReplayBuffer, "replay_buffer_kwargs": returns}
    policy = "MultiInputPolicy" if several else "MlpPolicy"
    return ALGORITHMS[algorithm](policy, env, seed=seed, **(chosen | settings))
