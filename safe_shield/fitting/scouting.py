"""Training a scout: PPO on the simulator's own reward, with no shield, since crashes there are free."""

import contextlib
import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import gymnasium as gym
import numpy as np
import torch
from stable_baselines3 import PPO
from stable_baselines3.common.logger import Logger
from stable_baselines3.common.vec_env import DummyVecEnv, VecMonitor, VecNormalize

from safe_shield.simulation.agent_runs import fly_agent, steps_allowed
from safe_shield.simulation.explorer import is_continuous
from safe_shield.simulation.plants import Session, open_session
from safe_shield.simulation.scout import FURTHEST, Scout, Stage, action_for, choices_of, flat
from safe_shield.system import System
from safe_shield.threads import one_thread

_ENVS, _ROLLOUT, _STAGES = 16, 64, 10
_MOST_INPUTS = 4096
_PATIENCE, _PROGRESS = 3, 0.04  # It stops once so many stages have added no such share to its gain.
_TESTS, _SURE = 24, 3.0  # Episodes, in which it must beat random actions by so many standard errors.


class _Plain(gym.Wrapper):
    """An env as PPO can take it: flat, finite, and with an end."""

    render_mode = None

    def __init__(self, env: gym.Env) -> None:
        super().__init__(gym.wrappers.TimeLimit(env, steps_allowed(env)))
        choices, size = choices_of(env.action_space), gym.spaces.flatdim(env.action_space)
        self.observation_space = gym.spaces.Box(
            -np.inf, np.inf, (gym.spaces.flatdim(env.observation_space),), np.float64
        )
        self.action_space = (
            gym.spaces.Box(-1, 1, (size,)) if choices is None else gym.spaces.MultiDiscrete(choices)
        )

    def reset(
        self, *, seed: int | None = None, options: Any = None
    ) -> tuple[np.ndarray, dict[str, Any]]:
        return flat(self.env.observation_space, self.env.reset(seed=seed)[0]), {}

    def step(self, action: Any) -> tuple[np.ndarray, float, bool, bool, dict[str, Any]]:
        seen, reward, terminated, truncated, _ = self.env.step(action_for(self.env.action_space, action))
        if not math.isfinite(reward := float(reward)):
            reward, terminated = 0.0, True
        return flat(self.env.observation_space, seen), reward, bool(terminated), bool(truncated), {}

    def close(self) -> None:
        """Its session does that."""


def _stage(model: PPO, envs: Any, space: Any) -> Stage:
    policy: Any = model.policy
    layers = [*list(policy.mlp_extractor.policy_net)[::2], policy.action_net]
    return Stage(
        envs.obs_rms.mean.copy(),
        np.sqrt(envs.obs_rms.var + envs.epsilon),
        tuple(torch.vstack([x.weight.T, x.bias]).detach().double().numpy() for x in layers),
        policy.log_std.detach().exp().numpy() if is_continuous(space) else np.empty(0),
        space,
    )


def _train(
    sessions: list[Session], steps: int, seed: int, progress: Callable[[float], None]
) -> tuple[Scout, int]:
    """Return the stages up to the best, and the steps that were taken."""
    plain = DummyVecEnv([functools.partial(_Plain, each.env) for each in sessions])
    envs = VecNormalize(VecMonitor(plain), clip_obs=FURTHEST)
    # It keeps PPO's wide first noise. With less, it often settles for a dive and never finds a gait.
    model = PPO("MlpPolicy", envs, 1e-3, _ROLLOUT, 256, n_epochs=6, seed=seed % 2**31, device="cpu")
    model.set_logger(Logger(None, []))
    stages, returns = list[Stage](), list[float]()
    while model.num_timesteps < steps:
        progress(model.num_timesteps / steps)
        model.learn(max(steps // _STAGES, 1), reset_num_timesteps=False)
        if not (episodes := [each["r"] for each in model.ep_info_buffer or ()][-2 * _ENVS :]):
            continue
        stages.append(_stage(model, envs, sessions[0].env.action_space))
        returns.append(float(np.mean(episodes)))
        best, earlier = max(returns), max(returns[:-_PATIENCE], default=-math.inf)
        if best - earlier <= _PROGRESS * (best - returns[0]):
            break
    if not stages:  # No episode has ended.
        return Scout((_stage(model, envs, sessions[0].env.action_space),)), model.num_timesteps
    return Scout(tuple(stages[: len(stages) - int(np.argmax(returns[::-1]))])), model.num_timesteps


def _beats_chance(session: Session, scout: Scout, steps: int) -> bool:
    """Compare whole returns, past any failure that the env itself does not end an episode for."""
    system = dataclasses.replace(session.system, failed=None, failed_step=lambda *_: False)
    heedless, returns = dataclasses.replace(session, system=system), list[list[float]]()
    while len(returns) < _TESTS and (len(returns) < 4 or steps > 0):
        runs = [fly_agent(heedless, each) for each in (scout, None)]
        returns.append([float(run.rewards.sum()) for run in runs])
        steps -= sum(run.acted_in for run in runs)
    own, random = np.array(returns).T
    error = math.sqrt((own.var(ddof=1) + random.var(ddof=1)) / len(own))
    return bool(own.mean() - random.mean() > _SURE * error + 1e-9 * abs(random.mean()))


def _obstacle(env: gym.Env) -> str:
    if not is_continuous(env.action_space) and choices_of(env.action_space) is None:
        return f"no scout can take the actions {env.action_space}"
    with contextlib.suppress(NotImplementedError, ValueError):  # A space of the env's own, or a graph.
        if gym.spaces.flatdim(env.observation_space) <= _MOST_INPUTS:
            return ""
    return f"no scout can take observations unless they flatten to at most {_MOST_INPUTS:,} numbers"


def train_scout(
    system: System, steps: int, seed: int, progress: Callable[[float], None]
) -> tuple[Scout | None, str]:
    """Train for up to `steps`. Return the scout if it has learned something, and say how it went."""
    stepped = dataclasses.replace(system, simulator=None)
    with contextlib.ExitStack() as stack:

        def session(number: int) -> Session:  # It keeps the global generators from PPO's seed.
            return stack.enter_context(open_session(stepped, system.make_env, (seed, 30, number)))

        if obstacle := _obstacle((judge := session(_ENVS)).env):
            return None, obstacle
        sessions = [session(number) for number in range(_ENVS)]
        for guard in (torch.random.fork_rng(devices=[]), torch.enable_grad(), one_thread()):
            stack.enter_context(guard)
        try:
            scout, taken = _train(sessions, steps, seed, progress)
        except ValueError as error:  # Torch's word for a network that has become NaN.
            return None, f"a scout's training failed ({str(error)[:80]!r})"
        progress(1.0)
        if _beats_chance(judge, scout, steps // 4):
            return scout, f"A scout learned the task in {taken:,} steps."
    return None, f"in {taken:,} steps a scout learned nothing over random actions"
