"""Lets the supervisor take part in a step from inside the env's own wrappers.

Two jobs need that. A wrapper that logs episodes must see the hand-over end one, and an observation
taken after a recovery must pass up through the observation wrappers.
"""

from collections.abc import Callable
from typing import Any

import gymnasium as gym

from safe_shield.system import layers_of

Step = tuple[Any, Any, bool, bool, dict[str, Any]]
StepFunction = Callable[[Any], Step]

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


class Detour(gym.Wrapper):
    """Steps `top`, with `handler` standing in for the step of `target`, a layer inside it.

    The detour is in the chain of wrappers only during that step, so the env is otherwise untouched.
    """

    def __init__(self, top: gym.Env, target: gym.Env, handler: StepFunction) -> None:
        super().__init__(target)
        layers = layers_of(top)
        place = next(index for index, layer in enumerate(layers) if layer is target)
        self._top, self._handler = top, handler
        self.reset_result: tuple[Any, dict[str, Any]] = (None, {})
        self._above: Any = layers[place - 1] if place else None

    def __getattr__(self, name: str) -> Any:
        # The wrapper above may reach for attributes of what it believes it wraps.
        if name == "env" or name.startswith("__"):
            raise AttributeError(name)
        return getattr(self.env, name)

    def step(self, action: Any) -> Step:
        return self._handler(action)

    def reset(self, **keywords: Any) -> tuple[Any, dict[str, Any]]:
        self.reset_result = self.env.reset(**keywords)
        return self.reset_result

    def run(self, action: Any) -> Step:
        """Step the top layer, by way of the handler."""
        return self._through("step", action)

    def run_reset(self, **keywords: Any) -> tuple[Any, dict[str, Any]]:
        """Reset the top layer, and keep what the target returned in `reset_result`."""
        return self._through("reset", **keywords)

    def _through(self, method: str, *arguments: Any, **keywords: Any) -> Any:
        if self._above is None:
            return getattr(self, method)(*arguments, **keywords)
        self._above.env = self
        try:
            return getattr(self._top, method)(*arguments, **keywords)
        finally:
            self._above.env = self.env
