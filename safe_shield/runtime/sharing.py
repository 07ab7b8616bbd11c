"""One shield for the workers of a vector env, each of which holds only a copy."""

import os
from collections.abc import Callable, Sequence
from typing import Any

import gymnasium as gym
import numpy as np

from safe_shield.runtime.feedback import Event
from safe_shield.runtime.shield import Decisions, Shield


class ShieldHub:
    """Gathers the workers' feedback into one shield, and sends its decisions back.

    Workers are asked in their own order, between steps, so a seeded run repeats exactly.

    Args:
        call: Runs the named method on every worker's env, and returns their results.
    """

    def __init__(self, shield: Shield, call: Callable[..., Sequence[list[Event]]]) -> None:
        if not isinstance(shield, Shield):
            raise TypeError(f"shield must be the Shield that the envs were given, got {shield!r}")
        self.shield, self._call = shield, call
        self._sent: tuple[float, int] | None = None
        self.send()

    def _exchange(self, decisions: Decisions | None) -> None:
        batches = self._call("sync_shield", (os.getpid(), id(self.shield)), decisions)
        for events in batches:
            for event in events:
                self.shield.record(event)

    def send(self) -> None:
        """Give the workers the shield's map and threshold, if either has changed."""
        while (version := (self.shield.threshold, self.shield.updates)) != self._sent:
            self._sent = version
            self._exchange(self.shield.decisions)

    def gather(self) -> None:
        """Take in the workers' new feedback, and give them the map if it adapts."""
        self._exchange(None)
        self.send()


class SharedShieldVectorEnv(gym.vector.VectorWrapper):
    """Makes the shielded envs of a Gymnasium vector env share one shield across processes.

    Feedback gathers in `shield`, k_u counts over all the workers, and each adaptation or change of
    `shield.threshold` reaches every worker before its next step.
    """

    def __init__(self, env: gym.vector.VectorEnv, shield: Shield) -> None:
        super().__init__(env)
        self.shield = shield
        workers: Any = env.unwrapped
        self._workers, self._hub = workers, ShieldHub(shield, workers.call)

    def reset(self, **keywords: Any) -> tuple[Any, dict[str, Any]]:
        self._hub.send()
        return self.env.reset(**keywords)

    def step(self, actions: Any) -> tuple[Any, Any, Any, Any, dict[str, Any]]:
        self._hub.send()
        result = _, _, terminated, truncated, info = self.env.step(actions)
        if np.any(terminated) or np.any(truncated) or np.any(info.get("intervened", False)):
            self._hub.gather()
        return result

    def set_attr(self, name: str, values: Any) -> None:
        """Set an attribute of the workers' envs. `threshold` is set on the one shield."""
        if name == "threshold":
            self.shield.threshold = values
            self._hub.send()
        else:
            self._workers.set_attr(name, values)

    def get_attr(self, name: str) -> tuple[Any, ...]:
        """Return an attribute of each worker's env."""
        return self.call(name)

    def call(self, name: str, *arguments: Any, **keywords: Any) -> tuple[Any, ...]:
        """Call a method of each worker's env."""
        self._hub.send()
        return tuple(self._workers.call(name, *arguments, **keywords))
