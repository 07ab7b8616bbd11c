"""What the twin has found, and the simulator that answers a control loop's questions by it."""

import dataclasses
import threading
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from safe_shield.simulation.noise import GlobalNoise
from safe_shield.simulation.recovery import CRASHED, RECOVERED, TIMEOUT
from safe_shield.system import System
from safe_shield.twin.commands import Translator
from safe_shield.twin.dynamics import dynamics_of, open_env
from safe_shield.twin.model import Model, mismatch

_GLANCE = 40  # Steps. Nearly every rescue that fails has gone visibly wrong by then.
_HIDDEN_DELAY = 0.4  # Steps.


@dataclass(frozen=True, eq=False)
class Findings:
    """A model, and how far it can be trusted. All of it is data, so it can travel and be saved.

    Attributes:
        error: (state size,) root mean square error a few steps ahead, on held-out steps.
        scale: (state size,) how far each entry typically moves in as many steps.
        margin: (state size,) the error that decisions allow for. Zero if the twin is exact.
        tolerance: (state size,) the error of one step above which the plant may have changed.
        rest: The command that the actuators hold before an episode.
        step_seconds: What a step of the twin takes.
        rollout_seconds: What a typical recovery on the twin takes.
        hold: Steps for which the look-ahead assumes an action held.
    """

    model: Model
    error: np.ndarray
    scale: np.ndarray
    margin: np.ndarray
    tolerance: np.ndarray
    rest: np.ndarray
    step_seconds: float
    rollout_seconds: float
    trusted: bool
    hold: int = 1

    @cached_property
    def wary_model(self) -> Model:
        """The model for rescues. Noise hides part of any lag, so an inexact one is made slower."""
        inexact = self.model.lag > 0.2 and self.margin.any()
        return (
            dataclasses.replace(self.model, delay=self.model.delay + _HIDDEN_DELAY)
            if inexact
            else self.model
        )

    @property
    def relative_error(self) -> float:
        """The error as a share of the usual motion, as a root mean square over the entries."""
        return float(np.sqrt(np.mean((self.error / self.scale) ** 2)))


class Predictor:
    """Trusted findings, ready to be asked: built, compiled, and safe to share among threads."""

    def __init__(self, system: System, findings: Findings, start: np.ndarray) -> None:
        self.findings, self._lock = findings, threading.Lock()
        parameters = findings.model.parameters
        self._dynamics = dynamics_of(system, open_env(system, parameters))
        with GlobalNoise(0):
            self.translator = Translator(system, open_env(system, parameters))
        commands = np.tile(findings.rest, (findings.model.lead + 1, 1))
        mismatch(
            start.copy(),
            start.copy(),
            self.step(start.copy(), commands),
            findings.tolerance,
            findings.scale,
        )

    def command(self, action: object, backups: bool) -> np.ndarray:
        """Return the command for an action in the backup's units, or else in the agent's."""
        with self._lock:
            return self.translator.command(action, backups)

    def step(self, state: np.ndarray, commands: np.ndarray) -> np.ndarray:
        """Predict the state after the last of `commands`; the others came before `state`."""
        with self._lock:
            return self._dynamics.fly(self.findings.model, state, commands, len(commands) - 1, False)[1][
                -1
            ]

    def recovers(
        self,
        state: np.ndarray,
        commands: np.ndarray,
        is_clear: Callable[[np.ndarray], bool] | None = None,
    ) -> bool:
        """Tell whether the backup succeeds after `commands`, of which `model.lead` came before.

        Args:
            is_clear: Ends the rollout early, if it holds once the backup has had a while.
        """
        model = self.findings.wary_model
        with self._lock:
            if is_clear is not None:
                outcome, path = self._dynamics.fly(model, state, commands, model.lead, True, _GLANCE)
                if outcome != TIMEOUT or is_clear(path[-1]):
                    return outcome != CRASHED
            return self._dynamics.fly(model, state, commands, model.lead, True)[0] == RECOVERED
