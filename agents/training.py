"""Training an agent, with a shield or without, and going on from a checkpoint."""

import contextlib
import importlib.util
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import gymnasium as gym
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.logger import configure
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env import DummyVecEnv

from safe_shield.agents.algorithms import ENV_COUNT, make_agent
from safe_shield.agents.callback import ShieldCallback
from safe_shield.agents.checkpoint import SHIELD, RunRecord, load_agent
from safe_shield.agents.ownership import require_unused
from safe_shield.errors import require_count
from safe_shield.map.mapping import CustomMapping
from safe_shield.shield import Shield
from safe_shield.system import System
from safe_shield.threads import one_thread
from safe_shield.wrappers.unshielded import CrashCounter
from safe_shield.wrappers.wrapper import SafetySupervisorWrapper


class Run(NamedTuple):
    """The trained agent, its shield as adapted, and what happened on the way."""

    model: BaseAlgorithm
    shield: Shield | None
    record: RunRecord


def supervised(env: gym.Env, system: System, shield: Shield | None, **keywords: Any) -> gym.Env:
    """Put `env` under the shield or, with none, just count its crashes."""
    if shield is None:
        return CrashCounter(env, system)
    return SafetySupervisorWrapper(env, shield, **keywords)


def train(
    make_env: Callable[[], gym.Env],
    system: System,
    shield: Shield | None,
    *,
    algorithm: str = "ppo",
    steps: int = 300_000,
    seed: int = 0,
    folder: str | os.PathLike[str] | None = None,
    resume: bool = False,
    look_ahead: bool = False,
    expand_every: int | None = None,
    options: dict[str, Any] | None = None,
    progress: Callable[[int], Any] | None = None,
    **wrapper_keywords: Any,
) -> Run:
    """Train an agent on 8 copies of the real env, which share one shield.

    Args:
        make_env: Builds the real env.
        system: Says what a crash is.
        shield: It adapts in place. None trains without one.
        steps: The total to reach, counting those before a resumption.
        folder: Gets checkpoints, also on Ctrl-C, and TensorBoard logs if TensorBoard is installed.
            Unless it is resumed, it must hold none of a run's files.
        resume: Go on from the agent and the shield in `folder`, in place of `algorithm` and `shield`.
        look_ahead: As for `SafetySupervisorWrapper`.
        expand_every: Steps between calls of `shield.expand`.
        options: Kept in the run's record, for the caller.
        progress: Called with the number of steps so far.
        **wrapper_keywords: For `SafetySupervisorWrapper`, such as `correct` and `penalty`.
    """
    require_count("steps", steps, 1)
    require_count("seed", seed, 0, 2**31)
    record = RunRecord()
    if resume:
        if folder is None:
            raise ValueError("resume needs the folder of an earlier run")
        record = RunRecord.load(folder)
        own = shield.mapping if shield and isinstance(shield.mapping, CustomMapping) else None
        shield = Shield.load(Path(folder, SHIELD), system, mapping=own) if record.shielded else None
    elif folder is not None:
        require_unused(Path(folder))
    record.options |= options or {}

    def build() -> gym.Env:
        if shield is None:
            return Monitor(CrashCounter(make_env(), system))
        # Outermost, since that is the only layer that a vector env's `set_attr` reaches.
        return SafetySupervisorWrapper(
            Monitor(make_env()), shield, look_ahead=look_ahead, **wrapper_keywords
        )

    with contextlib.closing(DummyVecEnv([build] * ENV_COUNT)) as env, one_thread():
        if folder is not None and resume:
            model = load_agent(folder, env)
            model.set_random_seed(seed + record.steps)  # Or it would replay its first episodes.
        else:
            model = make_agent(algorithm, env, seed=seed)
        if folder is not None and importlib.util.find_spec("tensorboard"):
            model.set_logger(configure(str(Path(folder, "tensorboard")), ["tensorboard"]))
        if steps > model.num_timesteps:
            with ShieldCallback(
                shield, folder, expand_every=expand_every, record=record, progress=progress
            ) as callback:
                model.learn(steps - model.num_timesteps, callback, reset_num_timesteps=not resume)
            model.logger.close()
    return Run(model, shield, record)
