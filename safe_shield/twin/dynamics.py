"""Running the corrected simulator: a few commands, and then the backup."""

import math
import os
import time
import weakref
from collections.abc import Callable
from typing import Any, Protocol

import gymnasium as gym
import numpy as np

from safe_shield.access import find_layer
from safe_shield.background import yield_to_caller
from safe_shield.errors import is_finite
from safe_shield.simulation.bare import simulated_view
from safe_shield.simulation.recovery import CRASHED, RECOVERED, Attempt
from safe_shield.system import System
from safe_shield.twin.commands import Codec
from safe_shield.twin.model import Model, actuate, correct
from safe_shield.twin.physics import build
from safe_shield.twin.quiet import quiet_like
from safe_shield.view import has_ended


class OutOfTime(Exception):
    """A decision's time was spent before the twin had an answer."""


class Dynamics(Protocol):
    """What the twin asks of a simulator. A system's batched simulator may offer it, for speed."""

    def fly(
        self,
        model: Model,
        state: np.ndarray,
        commands: np.ndarray,
        lead: int,
        recover: bool,
        glance: int = 0,
        disturbance: np.ndarray = ...,
    ) -> tuple[int, np.ndarray]:
        """From `state`, apply `commands` but for the first `lead`, which were given before it.

        Returns an index into `OUTCOMES`, and the states from the start to the last command or a
        crash. With `recover` the backup then takes over, and the outcome is its own. Without, the
        outcome is `RECOVERED` unless there was a crash. With a `glance` the backup gets only so many
        steps, and its states are returned too. Row i of `disturbance` is added to the state after the
        backup's step i.
        """


class EnvDynamics:
    """`Dynamics` that steps an env.

    Attributes:
        until: The `time.perf_counter()` from which it raises `OutOfTime` in place of calling the env.
        noisy: Whether the simulator keeps its own noise.
        enough: Is shown each state that the backup reaches, and ends the run by returning true.
    """

    def __init__(self, system: System, env: gym.Env) -> None:
        self.system, self.env, self.until = system.with_own_controller(), env, math.inf
        self._view = simulated_view(system, find_layer(env, system.backup_layer))
        self._codec, self._ended = Codec(self._view.plant.action_space), False
        self.noisy = False
        self.enough: Callable[[np.ndarray], bool] | None = None
        self._set_state: Any = system.set_state
        core: Any = env.unwrapped
        self._noise = core.np_random = quiet_like(core.np_random)

    def fly(
        self,
        model: Model,
        state: np.ndarray,
        commands: np.ndarray,
        lead: int,
        recover: bool,
        glance: int = 0,
        disturbance: Any = (),
    ) -> tuple[int, np.ndarray]:
        self._enter(state, self._ended)
        self._noise.restart(state)
        given, limit = len(commands), min(glance or math.inf, self.system.recovery_limit)
        line = np.empty((given + recover * int(limit), commands.shape[1]))
        line[:given], path = commands, [state]
        held, output = np.empty((2, commands.shape[1]))
        for step in range(given):
            actuate(line, step, model.actuators, held, output)
            if step >= lead:
                state, crashed, finished = self._step(model, state, output, ())
                path.append(state)
                if crashed or finished:
                    return CRASHED if crashed else RECOVERED, np.array(path)
        if not recover:
            return RECOVERED, np.array(path)
        attempt = Attempt(self.system, state)
        for step in range(given, len(line)):
            line[step] = self._codec.encode(attempt.action())
            actuate(line, step, model.actuators, held, output)
            state, crashed, finished = self._step(model, state, output, disturbance[step - given :][:1])
            attempt.arrive(state, crashed, finished)
            if crashed or attempt.settled or (self.enough and self.enough(state)):
                break
        return attempt.outcome, np.array(path + attempt.states[1:] if glance else path)

    def _enter(self, state: np.ndarray, reset: bool) -> None:
        if reset:  # An env may remember that it has ended.
            self._check_time()
            self.env.reset()
            self._ended = False
        self._set_state(self.env.unwrapped, state.copy())

    def _check_time(self) -> None:
        yield_to_caller()
        if time.perf_counter() >= self.until:
            raise OutOfTime

    def _step(
        self, model: Model, state: np.ndarray, output: np.ndarray, push: Any, renews: bool = True
    ) -> tuple[np.ndarray, bool, bool]:
        self._check_time()
        if not self.noisy:
            self._noise.begin()
        try:
            result = self._view.step(self._codec.decode(output))
        finally:
            self._noise.end()
        reached = self._view.state()
        if len(model.residual) or len(push):
            correct(model.residual, state, output, reached)
            reached += sum(push)
            self._set_state(self.env.unwrapped, reached.copy())
        crashed = self._view.crashed(reached, result) or not is_finite(reached)
        self._ended = crashed or has_ended(result)
        if self._ended and renews and not (crashed or self._view.finished(result)):
            self._enter(state, True)  # As `move` does: a count of steps may have ended it.
            return self._step(model, state, output, push, renews=False)
        return reached, crashed, self._ended and not crashed


class OpenSimulator:
    """An env with these parameters, and its `Dynamics`. The env is closed when this is let go of.

    Attributes:
        dynamics: The system's batched simulator if the twin can run on it, or else `stepped`.
    """

    def __init__(
        self, system: System, parameters: dict[str, float], physics: dict[str, float] | None = None
    ) -> None:
        self.env = build(system, parameters, physics or {})
        weakref.finalize(self, _close, self.env, os.getpid())
        self.env.reset(seed=0)
        self.stepped = EnvDynamics(system, self.env)
        batched: Any = system.simulator and system.simulator(system, self.env)
        self.dynamics: Dynamics = batched if hasattr(batched, "fly") else self.stepped


def _close(env: gym.Env, opened_in: int) -> None:
    if os.getpid() == opened_in:  # A forked child must not close what its parent is using.
        env.close()
