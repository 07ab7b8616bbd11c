"""The twin as a control loop asks it: built, compiled, safe to share, and with an eye on the clock."""

import contextlib
import math
import threading
import time
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from safe_shield.errors import is_finite
from safe_shield.simulation.noise import NoiseGuard
from safe_shield.simulation.recovery import CRASHED, RECOVERED, Attempt
from safe_shield.system import System
from safe_shield.twin.commands import Translator
from safe_shield.twin.dynamics import OpenSimulator, OutOfTime
from safe_shield.twin.estimate import Estimate
from safe_shield.twin.model import Model

# Seconds by which a stepped simulator stops early. Checking the global generators and the rest of a
# decision take about so long.
_WIND_UP = 3e-4
GRAZED = -1  # The outcome of a rescue that recovers, but passes too near a failure.

Enough = Callable[[np.ndarray], bool] | None


class Predictor:
    """An estimate with the simulators to run it on. It takes over an `earlier` one's if they fit.

    Attributes:
        stepped: Whether it steps an env.
        step_seconds: What a step of a rollout takes on this machine. Only a deadline rests on it.
    """

    def __init__(self, system: System, estimate: Estimate, earlier: "Predictor | None" = None) -> None:
        self.estimate, model = estimate, estimate.model
        if earlier is not None and model.has_simulator_of(earlier.estimate.model):
            vars(self).update(vars(earlier), estimate=estimate)
            return
        self._lock, self._translator_lock, guard = threading.Lock(), threading.Lock(), NoiseGuard()
        with guard:
            self.simulator = OpenSimulator(system, model.parameters, model.physics)
            self._system = system.with_own_controller()
            self._start = system.read_state(self.simulator.env)
            self._translating = OpenSimulator(system, model.parameters)
            self.translator = Translator(system, self._translating.env)
            # One step with a residual, and one of the backup's, compile all that any model needs.
            start, dynamics = estimate.starts[0], self.simulator.dynamics
            model = Model(model.parameters, model.gain, residual=np.zeros((1, 2 + len(start))))
            dynamics.fly(model, start, estimate.rest[None].copy(), 0, True, 1)
            self.step_seconds = min(self._timed(start) for _ in range(3))
        self.stepped, self._limit = not self.simulator.batched, system.recovery_limit
        self._guard = guard if self.stepped else contextlib.nullcontext()

    def _timed(self, start: np.ndarray) -> float:
        estimate, began = self.estimate, time.perf_counter()
        commands = np.tile(estimate.rest, (10, 1))
        _, path = self.simulator.dynamics.fly(estimate.model, start, commands, 0, True, 20)
        return max((time.perf_counter() - began) / max(len(path) - 1, 1), 1e-9)

    def command(self, action: Any, backups: bool) -> np.ndarray:
        """Return the command for an action in the backup's units, or else in the agent's."""
        if backups:
            return self.translator.codec.encode(action)
        with self._translator_lock:
            return self.translator.command(action, backups)

    def affordable_steps(self, deadline: float | None) -> int:
        """Return how many of the backup's steps a rollout may take: none if a usual one takes more."""
        if deadline is None:
            return self._limit
        steps = deadline / self.step_seconds
        return 0 if self.estimate.rollout_steps > steps else math.ceil(min(steps, self._limit))

    @contextlib.contextmanager
    def flights(
        self,
        steps: int = 0,
        until: float = math.inf,
        *,
        drift: np.ndarray | None = None,
        hold_longer: bool = False,
    ) -> Iterator["Flights"]:
        """Lend the simulator to one decision, whose rollouts get `steps` each, up to `until`.

        Args:
            drift: How far the plant may stray from them, by its latest errors. If it is given, they have
                the margin of state that a corrected agent needs.
            hold_longer: Whether their margin in time is at least a step.
        """
        estimate = self.estimate.held_longer if hold_longer else self.estimate
        pushes = [] if drift is None else estimate.pushes_both_ways
        if drift is not None and drift.any():
            pushes = [drift, *pushes]
        pushes = [*pushes] or [np.zeros(len(estimate.scale))]
        until -= _WIND_UP if self.stepped else 0.0
        left = threading.TIMEOUT_MAX if until == math.inf else until - time.perf_counter()
        if left <= 0 or not self._lock.acquire(timeout=min(left, threading.TIMEOUT_MAX)):
            yield Flights(self, estimate, pushes, 0, -math.inf, drift is not None, [])
            return
        try:
            with self._guard:
                yield Flights(self, estimate, pushes, steps, until, drift is not None, [])
        finally:
            self._lock.release()

    def knows(self, watch: Callable[[np.ndarray], float], state: np.ndarray) -> bool:
        """Tell whether a state has not failed, and is known to a map. Any context will do."""
        if safety := watch(state):
            return safety > 0
        context = self.estimate.context
        return bool(context.any() and is_finite(state) and watch(np.where(context, self._start, state)))

    def backup_action(self, state: np.ndarray) -> Any:
        """Return what the backup would do first, from a copy of it."""
        with self._translator_lock:
            return Attempt(self._system, state).action()


class Flights(NamedTuple):
    """One decision's use of the twin. Its methods raise `OutOfTime` from the time `until` on.

    Their `commands` begin with the model's `lead` earlier ones. They return as `Dynamics.fly` does with
    a glance.
    """

    predictor: Predictor
    estimate: Estimate
    pushes: list[Any]  # A test has a rollout for each, which begins so far off the state.
    steps: int
    until: float
    guarded: bool  # Whether it is a correction's.
    spent: list[int]  # The steps of each flight so far.

    def predict(self, state: np.ndarray, commands: np.ndarray) -> tuple[int, np.ndarray]:
        """Apply the commands."""
        return self._fly(self.estimate.model, state, commands, 0)

    def rescue(
        self, state: np.ndarray, commands: np.ndarray, enough: Enough = None
    ) -> tuple[int, np.ndarray]:
        """Apply the commands and then the backup, on a stepped simulator only until that is `enough`."""
        if not self.steps:
            raise OutOfTime
        return self._fly(self.estimate.model, state, commands, self.steps, enough)

    def wary_rescue(
        self, state: np.ndarray, commands: np.ndarray, enough: Enough = None
    ) -> tuple[int, np.ndarray]:
        """Return as `rescue` does, but for a correction with the estimate's reserves held back."""
        if not (self.guarded and self.steps):
            return self.rescue(state, commands, enough)
        estimate = self.estimate
        outcome, path = self._fly(estimate.wary_model, state, commands, self.steps, enough)
        if outcome == RECOVERED:
            at_rest = np.tile(estimate.rest, (estimate.model.lead + 1, 1))
            for offset in estimate.clearances:
                nearest = (path @ offset).argmax()  # If that is its start, it only leads away.
                if nearest and self.predict(path[nearest] + offset, at_rest)[0] == CRASHED:
                    return GRAZED, path
        return outcome, path

    def _fly(
        self, model: Model, state: np.ndarray, commands: np.ndarray, steps: int, enough: Enough = None
    ) -> tuple[int, np.ndarray]:
        simulator, until = self.predictor.simulator, self.until
        if until < math.inf:
            if (left := until - time.perf_counter()) <= 0:
                raise OutOfTime
            if simulator.batched and steps:  # It cannot be stopped halfway.
                steps = max(int(min(steps, left / self.predictor.step_seconds)), 1)
        flight = (model, state, commands, model.lead, steps > 0, steps)
        if simulator.batched:
            outcome, path = simulator.dynamics.fly(*flight)
        else:
            outcome, path = simulator.stepped.fly(*flight, enough=enough, until=until)
        self.spent.append(len(path) - 1)
        return outcome, path
