"""What the wrapper needs to know about the stack of wrappers that it is given."""

from collections.abc import Mapping
from typing import Any

import gymnasium as gym
import numpy as np

from safe_shield.access import layers_of
from safe_shield.errors import is_finite, warn
from safe_shield.taps import Tap
from safe_shield.wrappers.settable import Settable

# By name, since the core does not import Stable-Baselines3.
_EPISODE_LOGGERS = {"Monitor", "RecordEpisodeStatistics"}


def innermost_logger(env: gym.Env) -> gym.Env | None:
    """Return the innermost wrapper of `env` that logs episodes, if there is one."""
    loggers = [
        layer
        for layer in layers_of(env)[:-1]
        if _EPISODE_LOGGERS & {kind.__name__ for kind in type(layer).__mro__}
    ]
    return loggers[-1] if loggers else None


def tap_layer(env: gym.Env, layer: gym.Env) -> Tap:
    """Tap a layer of `env`, also for a wrapper above it that has kept a reference to its `step`."""
    step, tap = layer.step, Tap(layer)
    for above in layers_of(env)[: -len(layers_of(layer))]:
        for name, value in vars(above).items():
            if type(value) is type(step) and value == step:
                setattr(above, name, tap.step)
    return tap


def warn_of_stray_step() -> None:
    """Say that the plant was stepped from outside the supervisor."""
    warn(
        "the plant was stepped past the supervisor, which cannot guard that step. If a wrapper "
        "outside it calls unwrapped.step, put that wrapper inside"
    )


def check_penalty(env: gym.Env, logged: gym.Env) -> None:
    """Warn if something would change the penalty, which is taken at the layer `logged`, or drop it."""
    outside = layers_of(env)[: -len(layers_of(logged))]
    if any(isinstance(layer, gym.RewardWrapper | gym.wrappers.NormalizeReward) for layer in outside):
        warn(
            "the penalty is taken beneath the episode logger, so the reward wrappers outside "
            "that logger will change it; move them, or the logger, outside the supervisor"
        )
    if any(hasattr(layer, "compute_reward") for layer in layers_of(env)):
        warn(
            "HER computes rewards anew, without the penalty. To keep it, pass copy_info_dict=True "
            "to HerReplayBuffer, and take it off in compute_reward where info['intervened'] is true"
        )


def harmless(action: Any, space: Any) -> Any:
    """Replace what is not finite in a refused action. Wrappers still see it, and some remember it."""
    if is_finite(action):
        return action
    if isinstance(action, Mapping):
        return {key: harmless(part, space[key]) for key, part in action.items()}
    if isinstance(space, gym.spaces.Tuple):
        return tuple(map(harmless, action, space))
    if isinstance(space, gym.spaces.Discrete):
        return int(space.start)
    numbers = np.nan_to_num(np.asarray(action, np.float64), posinf=0, neginf=0)
    if isinstance(space, gym.spaces.Box):
        numbers = np.clip(numbers, space.low, space.high)
    return numbers.astype(space.dtype)


def check_arguments(env: Any, on_backup_step: Any) -> None:
    """Refuse what the supervisor cannot wrap, or call."""
    if not isinstance(env, gym.Env):
        raise TypeError(f"env must be one Gymnasium env (wrap each env of a vector), got {env!r}")
    if on_backup_step is not None and not callable(on_backup_step):
        raise TypeError(f"on_backup_step must be a function, got {on_backup_step!r}")
    for layer in layers_of(env):
        if isinstance(layer, gym.wrappers.Autoreset | Settable):
            raise ValueError(
                f"{type(layer).__name__} cannot be inside the supervisor, which must see every "
                "reset and end; remove it, or put it outside"
            )
