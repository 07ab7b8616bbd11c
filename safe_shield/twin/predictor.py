"""The twin as a control loop asks it: built, compiled, safe to share, and with an eye on the clock."""

import contextlib
import threading
import time
from collections.abc import Callable
from typing import Any

import numpy as np

from safe_shield.simulation.noise import NoiseGuard
from safe_shield.system import System
from safe_shield.twin.commands import Translator
from safe_shield.twin.dynamics import OpenSimulator, OutOfTime
from safe_shield.twin.estimate import Estimate
from safe_shield.twin.model import Model

# Seconds by which a stepped simulator stops early. Checking the global generators and the rest of a
# decision take about so long.
_WIND_UP = 3e-4


class Predictor:
    """An estimate with the simulators to run it on. It takes over an `earlier` one's if they fit.

    Attributes:
        stepped: Whether it steps an env. A batched simulator cannot be stopped halfway.
        step_seconds: What a step of a rollout takes on this machine. Only a deadline rests on it.
    """

    def __init__(self, system: System, estimate: Estimate, earlier: "Predictor | None" = None) -> None:
        self.estimate, model = estimate, estimate.model
        if earlier is not None and model.has_simulator_of(earlier.estimate.model):
            vars(self).update(vars(earlier), estimate=estimate)
            return
        self._lock, self._translator_lock, guard = threading.Lock(), threading.Lock(), NoiseGuard()
        with guard:
            self._simulator = OpenSimulator(system, model.parameters, model.physics)
            self._translating = OpenSimulator(system, model.parameters)
            self.translator = Translator(system, self._translating.env)
            # One step with a residual, and one of the backup's, compile all that any model needs.
            start, dynamics = estimate.starts[0], self._simulator.dynamics
            model = Model(model.parameters, model.gain, residual=np.zeros((1, 2 + len(start))))
            dynamics.fly(model, start, estimate.rest[None].copy(), 0, True, 1)
            self.step_seconds = min(self._timed(start) for _ in range(3))
        self.stepped = dynamics is self._simulator.stepped
        self._guard = guard if self.stepped else contextlib.nullcontext()

    def _timed(self, start: np.ndarray) -> float:
        estimate, began = self.estimate, time.perf_counter()
        commands = np.tile(estimate.rest, (10, 1))
        _, path = self._simulator.dynamics.fly(estimate.model, start, commands, 0, True, 20)
        return max((time.perf_counter() - began) / max(len(path) - 1, 1), 1e-9)

    def command(self, action: Any, backups: bool) -> np.ndarray:
        """Return the command for an action in the backup's units, or else in the agent's."""
        if backups:
            return self.translator.codec.encode(action)
        with self._translator_lock:
            return self.translator.command(action, backups)

    def fly(
        self,
        state: np.ndarray,
        commands: np.ndarray,
        steps: int,
        until: float,
        enough: Callable[[np.ndarray], bool] | None = None,
    ) -> tuple[int, np.ndarray]:
        """Apply `commands`, of which `model.lead` came before, and then up to `steps` of the backup.

        Returns the outcome and all the states, as `Dynamics.fly` does with a glance. `enough` is as in
        `EnvDynamics`.

        Raises:
            OutOfTime: `time.perf_counter()` has reached `until`.
        """
        until -= _WIND_UP * self.stepped
        model, left = self.estimate.model, until - time.perf_counter()
        if left <= 0 or not self._lock.acquire(timeout=min(left, threading.TIMEOUT_MAX)):
            raise OutOfTime
        try:
            if not self.stepped and steps:
                steps = max(int(min(steps, left / self.step_seconds)), 1)
            self._simulator.stepped.until, self._simulator.stepped.enough = until, enough
            with self._guard:
                return self._simulator.dynamics.fly(model, state, commands, model.lead, steps > 0, steps)
        finally:
            self._lock.release()
