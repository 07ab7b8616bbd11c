"""Listening in on a vector env, for an algorithm that does not show its steps to callbacks."""

import contextlib
from collections.abc import Iterator
from typing import Any

from stable_baselines3.common.vec_env import VecEnv, VecNormalize


@contextlib.contextmanager
def recorded_steps(envs: VecEnv) -> Iterator[list[tuple[Any, Any]]]:
    """Collect the `dones` and the `infos` of each step meanwhile.

    One more wrapper would not do: `EvalCallback` wants the same wrappers around its own envs.
    """
    while isinstance(envs, VecNormalize):  # It is pickled with whatever is set on it.
        envs = envs.venv
    steps, step_wait = list[tuple[Any, Any]](), envs.step_wait

    def recording() -> Any:
        result = step_wait()
        steps.append(result[2:])
        return result

    vars(envs)["step_wait"] = recording
    try:
        yield steps
    finally:
        vars(envs)["step_wait"] = step_wait
