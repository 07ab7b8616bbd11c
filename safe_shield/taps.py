"""Listening in on one layer of an env, whichever wrapper calls it and by whatever route."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import gymnasium as gym

Step = tuple[Any, Any, bool, bool, dict[str, Any]]


def five_values(result: tuple[Any, ...]) -> Step:
    """Return a step's result. If it has Safety-Gymnasium's six values, the cost moves into `info`."""
    if len(result) != 6:
        return result
    observation, reward, cost, terminated, truncated, info = result
    return observation, reward, terminated, truncated, info | {"cost": cost}


@contextlib.contextmanager
def overheard(layer: gym.Env) -> Iterator[list[tuple[Any, Step]]]:
    """Collect the actions that reach a layer meanwhile, each with what the layer returned."""
    steps, step, own = list[tuple[Any, Step]](), layer.step, vars(layer).get("step")

    def recording(action: Any) -> Any:
        result = step(action)
        steps.append((action, five_values(result)))
        return result

    vars(layer)["step"] = recording
    try:
        yield steps
    finally:
        vars(layer).pop("step") if own is None else vars(layer).update(step=own)


class Tap:
    """Stands in for a layer's `step` and `reset`, and passes both on.

    It is set once, on the layer itself, so the chain of wrappers stays as its owner built it.

    Attributes:
        handler: While there is one, it gets the layer's steps, and may call `forward`.
        on_stray: Called for a step that comes while there is no handler. A reset clears it.
        observation, info: What the layer last returned, from a step or a reset.
    """

    def __init__(self, layer: gym.Env) -> None:
        self.layer: Any = layer
        self.handler: Callable[[Any], Step] | None = None
        self.on_stray: Callable[[], None] | None = None
        self.observation: Any = None
        self.info: dict[str, Any] = {}
        self._has_cost = False  # Whether the layer's steps have six values, which its wrapper expects.
        # Not bound methods, which a pickle would look up again, and find this tap.
        self._step, self._reset = vars(layer).get("step"), vars(layer).get("reset")
        vars(layer).update(step=self.step, reset=self.reset)

    @property
    def in_place(self) -> bool:
        """False if the layer's `step` was replaced since, or the layer was rebuilt by a copy."""
        return bool(vars(self.layer).get("step") == self.step)

    def step(self, action: Any) -> tuple[Any, ...]:
        if self.handler is None and self.on_stray is not None:
            self.on_stray()
        result = (self.handler or self.forward)(action)
        if not self._has_cost:
            return result
        return *result[:2], result[4].get("cost", 0.0), *result[2:]

    def forward(self, action: Any) -> Step:
        """Take the layer's own step."""
        result = self._step(action) if self._step else type(self.layer).step(self.layer, action)
        self.observation, self.info, self._has_cost = result[0], result[-1], len(result) == 6
        return five_values(result)

    def reset(self, *args: Any, **kwargs: Any) -> tuple[Any, dict[str, Any]]:
        if self.handler is not None:
            raise RuntimeError(
                "a wrapper inside the supervisor reset the env during a step, but the supervisor "
                "must see every reset and end; put that wrapper outside"
            )
        layer, self.on_stray = self.layer, None
        result = (self._reset or type(layer).reset.__get__(layer))(*args, **kwargs)
        self.observation, self.info = result
        return result
