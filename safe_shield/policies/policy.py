"""From whatever a user calls an agent to one interface."""

import contextlib
import copy
import os
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import gymnasium as gym

Actor = Callable[[Any], Any]  # Observation -> action, for one episode.
Policy = Callable[[gym.Env], Actor]  # Begins an episode of an env that has just been reset.


@dataclass(frozen=True)
class _Function:
    function: Actor

    def __call__(self, env: gym.Env) -> Actor:
        function: Any = self.function
        if hasattr(function, "reset"):  # It has memory, and its owner may be in an episode with it.
            with contextlib.suppress(Exception):
                function = copy.deepcopy(function)
            function.reset()
        return function


def as_policy(agent: Any) -> Policy:
    """Take a Stable-Baselines3 model, a run's folder, a model's zip file, or a function."""
    saved = isinstance(agent, str | os.PathLike)
    if saved or hasattr(agent, "predict"):
        from safe_shield.policies.sb3 import ModelPolicy, load_model  # It imports torch.

        return ModelPolicy(load_model(agent) if saved else agent)
    if not callable(agent):
        raise ValueError(
            "agent must be a Stable-Baselines3 model, a run's folder, or a function from observation "
            f"to action, got {agent!r}"
        )
    return _Function(agent)
