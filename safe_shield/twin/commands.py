"""From actions, the agent's or the backup's, to the flat commands that the twin works with."""

import copy
from typing import Any

import gymnasium as gym
import numpy as np

from safe_shield.access import find_layer
from safe_shield.simulation.explorer import draw_actions, is_continuous
from safe_shield.system import System
from safe_shield.taps import Step, Tap


class Codec:
    """Flattens the actions of one space, and back. A Box's are clipped to it, as plants do."""

    def __init__(self, space: Any) -> None:
        self.space: Any = space
        self.continuous, self.size = is_continuous(space), gym.spaces.flatdim(space)
        self._one_hot = np.eye(self.size) if isinstance(space, gym.spaces.Discrete) else None
        if self.continuous:
            self._low, self._high = np.ravel(self.space.low), np.ravel(self.space.high)

    def encode(self, action: Any) -> np.ndarray:
        if self.continuous:
            flat = np.asarray(action, np.float64).reshape(self.size)
            return np.minimum(np.maximum(flat, self._low), self._high)
        if self._one_hot is not None:
            return self._one_hot[int(action) - self.space.start]
        return np.asarray(gym.spaces.flatten(self.space, action), np.float64)

    def decode(self, command: np.ndarray) -> Any:
        if self.continuous:  # A gain can carry a command out of the space, and an env may refuse that.
            inside = np.minimum(np.maximum(command, self._low), self._high)
            return inside.astype(self.space.dtype).reshape(self.space.shape)
        if self._one_hot is not None:
            return int(self.space.start + command.argmax())
        return gym.spaces.unflatten(self.space, command)


class Translator:
    """Finds the command that the simulator's wrappers make of an action of the agent's.

    Args:
        env: A simulator that has been reset, which is the translator's own from now on.

    Attributes:
        codec: For actions of the backup's layer.
        identical: Whether the wrappers leave actions as they are.
        problem: Why one action is not always one and the same command. Empty if it is.
    """

    def __init__(self, system: System, env: gym.Env) -> None:
        plant = find_layer(env, system.backup_layer)
        self.env, self.codec, self.identical = env, Codec(plant.action_space), False
        self._batched = getattr(system.simulator and system.simulator(system, env), "commands", None)
        self._tap, self._caught = Tap(plant), list[np.ndarray]()
        actions = list(draw_actions(env.action_space, np.random.default_rng(0), 100)[::10])
        observation, reward, _, _, info = env.step(actions[0])
        self._answer: Step = (copy.deepcopy(observation), reward, False, False, info)
        first = [self._catch(action) for action in actions]
        env.reset(seed=1)
        again = [self._catch(action) for action in actions[::-1]][::-1]
        self.problem = ""
        if any(len(commands) != 1 for commands in first) or not np.array_equal(first, again):
            self.problem = (
                "the simulator's wrappers repeat actions, or change them by more than a fixed rule"
            )
        elif env.action_space == plant.action_space:
            self.identical = np.array_equal(first, [[self.codec.encode(action)] for action in actions])

    def _intercept(self, action: Any) -> Step:
        self._caught.append(self.codec.encode(action))
        return (*self._answer[:4], dict(self._answer[4]))

    def _catch(self, action: Any) -> list[np.ndarray]:
        self._caught, self._tap.handler = [], self._intercept
        try:
            ended = any(self.env.step(action)[2:4])
        finally:
            self._tap.handler = None
        if ended:
            self.env.reset()
        return self._caught

    def command(self, action: Any, backups: bool) -> np.ndarray:
        """Return the command for an action in the backup's units, or else in the agent's."""
        if backups or self.identical:
            return self.codec.encode(action)
        if self.problem:
            raise ValueError(f"the twin cannot follow the agent's actions: {self.problem}")
        return self._catch(action)[0] if self._batched is None else self._batched([action])[0]

    def commands(self, actions: Any) -> np.ndarray:
        """Return the (steps, size) commands for a sequence of the agent's actions."""
        if self._batched is not None:
            return self._batched(actions)
        return np.array([self.command(action, False) for action in actions])
