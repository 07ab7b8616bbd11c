"""Agents that have a task, and what they make of it on a changed plant."""

import functools
import time
from collections.abc import Callable
from pathlib import Path
from types import SimpleNamespace
from typing import Any, NamedTuple

import gymnasium as gym
import joblib
import numpy as np
from stable_baselines3 import PPO
from stable_baselines3.common.evaluation import evaluate_policy
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env import DummyVecEnv, VecNormalize

from safe_shield import Shield, System
from safe_shield.agents import ShieldCallback
from safe_shield.agents.training import supervised
from safe_shield.core.modes import keywords_of
from safe_shield.intervals import ratio_interval
from safe_shield.policies.folder import AGENT, NORMALIZATION
from safe_shield.policies.policy import as_policy
from safe_shield.threads import one_thread

GOOD_GAIT = 2500
_GAIT_ROUNDS, _GAIT_STEPS = 32, 25_000


class Flight(NamedTuple):
    """One episode. The distance is where the agent's own last step left a legged plant."""

    earned: float
    crashed: bool
    stopped: bool
    landed: bool
    distance: float


def fly(env: gym.Env, agent: Any, seeds: range, has_crashed: Callable[[Any], bool]) -> list[Flight]:
    """Run an episode for each seed. A recovery that times out counts as a crash."""
    policy, flights = as_policy(agent), []
    for seed in seeds:
        observation, _ = env.reset(seed=seed)
        act, earned, distance, done = policy(env), 0.0, 0.0, False
        while not done:
            observation, reward, terminated, truncated, info = env.step(act(observation))
            earned, done = earned + float(reward), terminated or truncated
            distance = distance if info.get("vetoed") else info.get("x_position", 0.0)
        crashed = bool(has_crashed(env.unwrapped)) or info.get("recovery") == "timeout"
        flights.append(Flight(earned, crashed, bool(info.get("intervened")), reward == 100, distance))
    return flights


def summary(flights: list[Flight], *measures: str) -> dict[str, Any]:
    """Return the counts, and the mean of each measure with its 95% interval."""
    columns = dict(zip(Flight._fields, np.array(flights, float).T, strict=True))
    row: dict[str, Any] = {"episodes": len(flights)}
    row |= {name: int(columns[name].sum()) for name in ("crashed", "stopped")}
    for name in measures:
        if name == "landed":
            row[name] = int(columns[name].sum())
        else:
            row[name] = float(columns[name].mean())
            row[f"{name}_interval"] = ratio_interval(columns[name], np.ones(len(flights)))
    return row


def lander_pilot() -> Callable[[np.ndarray], np.ndarray]:
    """Return Gymnasium's own pilot, which asks its env only whether that is continuous."""
    from gymnasium.envs.box2d.lunar_lander import heuristic

    return functools.partial(heuristic, SimpleNamespace(unwrapped=SimpleNamespace(continuous=True)))


def make_ppo(make_env: Callable[[], gym.Env], seed: int, *, legged: bool) -> PPO:
    """Return PPO on 8 envs: with its defaults and `VecNormalize`, or far-sighted for a landing."""
    env = DummyVecEnv([make_env] * 8)
    if legged:
        return PPO("MlpPolicy", VecNormalize(env), n_steps=256, seed=seed, device="cpu")
    settings: dict[str, Any] = {"n_epochs": 4, "gamma": 0.999, "gae_lambda": 0.98, "ent_coef": 0.01}
    return PPO("MlpPolicy", env, n_steps=1024, seed=seed, device="cpu", **settings)


class Training(NamedTuple):
    """A trained model, its seconds of CPU, its crashes with timeouts, and what the shield did."""

    model: PPO
    seconds: float
    crashes: int
    stops: int
    corrections: int


def train_ppo(
    make_env: Callable[[], gym.Env],
    system: System,
    shield: Shield | None,
    steps: int,
    seed: int,
    *,
    legged: bool,
    penalty: float = 0.0,
    mode: str = "look_ahead",
) -> Training:
    """Train `make_ppo`'s model on one core, under a shield or with none, and time `learn`."""
    model = make_ppo(
        lambda: supervised(make_env(), system, shield, penalty=penalty, **keywords_of(mode)),
        seed,
        legged=legged,
    )
    began, callback = time.process_time(), ShieldCallback(shield)
    with one_thread(), joblib.parallel_config("sequential"):
        model.learn(steps, callback)
    seconds, totals = time.process_time() - began, callback.record.totals
    crashes = totals["crashes"] + totals["timeouts"]
    return Training(model, seconds, crashes, totals["interventions"], callback.corrections)


def train_gait(folder: Path, seed: int, good: float = GOOD_GAIT) -> None:
    """Train a linear Hopper gait by ARS, starting over until one earns `good` in the simulator."""
    from sb3_contrib import ARS

    settings: dict[str, Any] = {"n_delta": 8, "n_top": 4, "learning_rate": 0.01, "delta_std": 0.025}
    for attempt in range(20):
        env = VecNormalize(DummyVecEnv([lambda: Monitor(gym.make("Hopper-v5"))]), norm_reward=False)
        model = ARS("LinearPolicy", env, alive_bonus_offset=-1, seed=100 * seed + attempt, **settings)
        for _ in range(_GAIT_ROUNDS):
            with one_thread():
                model.learn(_GAIT_STEPS, reset_num_timesteps=False)
            model.policy.load_from_vector(np.asarray(model.weights))
            env.training = False
            if all(np.mean(evaluate_policy(model, env, count)[0]) > good for count in (1, 10)):
                folder.mkdir(exist_ok=True)
                env.save(str(folder / NORMALIZATION))
                model.save(folder / AGENT)
                return
            env.training = True
    raise RuntimeError(f"ARS found no gait that earns {good}")
