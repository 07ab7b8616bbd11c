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
from safe_shield.simulation.bare import simulated_view
from safe_shield.simulation.recovery import CRASHED, RECOVERED, run_backup
from safe_shield.simulation.rollout import Move, move, rollout, script
from safe_shield.system import System
from safe_shield.twin.commands import Codec
from safe_shield.twin.model import Actuators, Model, correct
from safe_shield.twin.physics import build
from safe_shield.twin.quiet import quiet_like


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
        noisy: Whether the simulator keeps its own noise.
    """

    def __init__(self, system: System, env: gym.Env) -> None:
        self.system, self.env, self.noisy = system.with_own_controller(), env, False
        self._view = simulated_view(system, find_layer(env, system.backup_layer))
        self._codec, self._ended = Codec(self._view.plant.action_space), False
        self._set_state: Any = system.set_state
        core: Any = env.unwrapped
        self._core, self._noise = core, quiet_like(core.np_random)
        core.np_random = self._noise

    def fly(
        self,
        model: Model,
        state: np.ndarray,
        commands: np.ndarray,
        lead: int,
        recover: bool,
        glance: int = 0,
        disturbance: Any = (),
        *,
        enough: Callable[[np.ndarray], bool] | None = None,
        until: float = math.inf,
    ) -> tuple[int, np.ndarray]:
        """See `Dynamics`, and `run_backup` for `enough`.

        Raises:
            OutOfTime: `time.perf_counter()` has reached `until`.
        """
        if self._ended:  # An env may remember that it has ended.
            _check_time(until)
            self._renew(state)
        else:
            self._set_state(self._core, state.copy())
        self._noise.restart(state)
        actuators, pushes, codec = Actuators(model), iter(disturbance), self._codec

        def obey(state: np.ndarray, output: np.ndarray, push: np.ndarray | None = None) -> Move:
            def amend(reached: np.ndarray) -> None:
                correct(model.residual, state, output, reached)
                if push is not None:
                    reached += push
                self._set_state(self._core, reached.copy())

            amends = len(model.residual) or push is not None
            # The view clips a Box's action in any case.
            action = output.reshape(codec.space.shape) if codec.continuous else codec.decode(output)
            return self._move(state, action, until, amend if amends else None)

        def rescue(state: np.ndarray, action: Any) -> Move:
            if (push := next(pushes, None)) is None and model.is_plain:
                return self._move(state, action, until)
            return obey(state, actuators.follow(codec.encode(action)[None])[0], push)

        outputs = actuators.follow(commands)[lead:]
        path, crashed, ended = rollout(obey, state, script(outputs), len(outputs))
        if crashed or ended or not recover:
            return CRASHED if crashed else RECOVERED, np.array(path)
        outcome, states, _ = run_backup(self.system, rescue, path[-1], glance, enough=enough)
        return outcome, np.concatenate([path, states[1:]]) if glance else np.array(path)

    def _renew(self, state: np.ndarray) -> None:
        self.env.reset()
        self._set_state(self._core, state.copy())
        self._ended = False

    def _move(self, state: np.ndarray, action: Any, until: float, amend: Any = None) -> Move:
        _check_time(until)
        if not self.noisy:
            self._noise.begin()
        try:
            result = move(self._view, state, action, self._renew, amend)
        finally:
            self._noise.end()
        self._ended = result.crashed or result.ended
        return result


def _check_time(until: float) -> None:
    yield_to_caller()
    if until < math.inf and time.perf_counter() >= until:
        raise OutOfTime


class OpenSimulator:
    """An env with these parameters, and its `Dynamics`. The env is closed when this is let go of.

    Attributes:
        dynamics: The system's batched simulator if the twin can run on it, or else `stepped`.
        batched: Whether it is the former.
    """

    def __init__(
        self, system: System, parameters: dict[str, float], physics: dict[str, float] | None = None
    ) -> None:
        self.env = build(system, parameters, physics or {})
        weakref.finalize(self, _close, self.env, os.getpid())
        self.env.reset(seed=0)
        self.stepped = EnvDynamics(system, self.env)
        batched: Any = system.simulator and system.simulator(system, self.env)
        self.batched = hasattr(batched, "fly")
        self.dynamics: Dynamics = batched if self.batched else self.stepped


def _close(env: gym.Env, opened_in: int) -> None:
    if os.getpid() == opened_in:  # A forked child must not close what its parent is using.
        env.close()
