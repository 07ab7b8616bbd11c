"""One shield for the workers of a vector env, each of which holds only a copy."""

import os
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import gymnasium as gym
import numpy as np

from safe_shield.core.adapting import Adapting
from safe_shield.core.feedback import Event
from safe_shield.core.rules import Rules
from safe_shield.interrupts import Uninterrupted

if TYPE_CHECKING:
    from safe_shield.shield import Shield


class ShieldHub:
    """Gathers the workers' feedback into one shield, and sends its decisions back.

    Workers are asked in their own order, between steps, so a seeded run repeats exactly.

    Args:
        call: Runs the named method on every worker's env, and returns their results.
    """

    def __init__(self, shield: "Shield", call: Callable[..., Sequence[list[Event] | None]]) -> None:
        if not isinstance(shield, Adapting):
            raise TypeError(f"shield must be the Shield that the envs were given, got {shield!r}")
        self.shield, self._call = shield, call
        self._sent: Rules | None = None
        owner = (os.getpid(), id(shield))
        if None in self._call("sync_shield", owner, None, None, shield.fingerprint):
            raise ValueError(
                "this is not the shield that the envs were given: its cells mean nothing to their "
                "mapping. Share the same one, or a copy of it"
            )
        self.send()

    def _exchange(self, *news: Any) -> None:
        for events in self._call("sync_shield", (os.getpid(), id(self.shield)), *news):
            for event in events or ():
                self.shield.record(event)

    def send(self) -> None:
        """Give the workers the shield's map, threshold and twin, if any has changed."""
        shield = self.shield
        while True:
            if (rules := shield.rules) is self._sent:
                return
            self._sent = rules
            self._exchange(shield.decisions, shield.guidance)

    def gather(self) -> None:
        """Take in the workers' new feedback, and give them the map if it adapts."""
        self._exchange(None)
        self.send()

    def learn(self) -> None:
        """Let the twin learn from what was gathered, now that an episode has ended."""
        self.shield.learn()
        self.send()


class SharedShieldVectorEnv(gym.vector.VectorWrapper):
    """Makes the shielded envs of a Gymnasium vector env share one shield across processes.

    Feedback gathers in `shield`, k_u counts over all the workers, and each adaptation or change of
    `shield.threshold` reaches every worker before its next step.
    """

    def __init__(self, env: gym.vector.VectorEnv, shield: "Shield") -> None:
        super().__init__(env)
        self.shield = shield
        workers: Any = env.unwrapped
        self._workers, self._hub = workers, ShieldHub(shield, workers.call)

    def reset(self, **keywords: Any) -> tuple[Any, dict[str, Any]]:
        self._hub.send()
        return self.env.reset(**keywords)

    def step(self, actions: Any) -> tuple[Any, Any, Any, Any, dict[str, Any]]:
        self._hub.send()
        with Uninterrupted():  # A worker may be in a recovery, which is to be finished and logged.
            result = _, _, terminated, truncated, info = self.env.step(actions)
            ended = bool(np.any(terminated) or np.any(truncated))
            if ended or np.any(info.get("intervened", False)):
                self._hub.gather()
        if ended:
            self._hub.learn()
        return result

    def set_attr(self, name: str, values: Any) -> None:
        """Set an attribute of the workers' envs. `threshold` is set on the one shield."""
        if name == "threshold":
            if np.ndim(values) and len(set(values)) != 1:
                raise ValueError(f"the envs share one shield, and so one threshold, got {values!r}")
            self.shield.threshold = values[0] if np.ndim(values) else values
            self._hub.send()
        elif name == "shield":
            raise ValueError("to change the shield, set it on the inner vector env, and share that anew")
        else:
            self._workers.set_attr(name, values)

    def get_attr(self, name: str) -> tuple[Any, ...]:
        """Return an attribute of each worker's env."""
        return self.call(name)

    def call(self, name: str, *arguments: Any, **keywords: Any) -> tuple[Any, ...]:
        """Call a method of each worker's env."""
        self._hub.send()
        results = tuple(self._workers.call(name, *arguments, **keywords))
        self._hub.gather()  # The call may have set a threshold.
        return results
