"""Running the corrected simulator: a few commands, and then the backup."""

from typing import Any, Protocol

import gymnasium as gym
import numpy as np

from safe_shield.access import find_layer
from safe_shield.background import breathe
from safe_shield.errors import is_finite
from safe_shield.simulation.noise import GlobalNoise
from safe_shield.simulation.recovery import CRASHED, RECOVERED, Attempt
from safe_shield.system import PlantView, System
from safe_shield.twin.commands import Codec
from safe_shield.twin.model import Model, actuate, correct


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
    ) -> tuple[int, np.ndarray]:
        """From `state`, apply `commands` but for the first `lead`, which were given before it.

        Returns an index into `OUTCOMES`, and the states from the start to the last command or a
        crash. With `recover` the backup then takes over, and the outcome is its own. Without, the
        outcome is `RECOVERED` unless there was a crash. With a `glance` the backup gets only so many
        steps, and its states are returned too.
        """


class EnvDynamics:
    """`Dynamics` that steps an env.

    Attributes:
        steps: Taken so far.
    """

    def __init__(self, system: System, env: gym.Env) -> None:
        self.system, self.env, self.steps = system, env, 0
        self._view = PlantView(system, find_layer(env, system.backup_layer))
        self._codec, self._ended = Codec(self._view.plant.action_space), False
        self._noise = GlobalNoise.if_drawn_by(lambda: self._view.plant.step(self._codec.any_action()))
        self._set_state: Any = system.set_state

    def fly(
        self,
        model: Model,
        state: np.ndarray,
        commands: np.ndarray,
        lead: int,
        recover: bool,
        glance: int = 0,
    ) -> tuple[int, np.ndarray]:
        with self._noise:
            if self._ended or recover:  # A reset clears what the env remembers, such as a clock.
                self.env.reset()
            self._set_state(self.env.unwrapped, state.copy())
            self._ended = False
            limit = min(glance or self.system.recovery_limit, self.system.recovery_limit)
            line = np.empty((len(commands) + recover * limit, commands.shape[1]))
            line[: len(commands)] = commands
            held, output = np.empty((2, commands.shape[1]))
            for step in range(lead):
                actuate(line, step, model.actuators, held, output)
            path = [state]
            for step in range(lead, len(commands)):
                actuate(line, step, model.actuators, held, output)
                state, crashed, finished = self._step(model, state, output)
                path.append(state)
                if crashed or finished:
                    return CRASHED if crashed else RECOVERED, np.array(path)
            if not recover:
                return RECOVERED, np.array(path)
            attempt = Attempt(self.system, state)
            for step in range(len(commands), len(line)):
                line[step] = self._codec.encode(attempt.action())
                actuate(line, step, model.actuators, held, output)
                state, crashed, finished = self._step(model, state, output)
                attempt.arrive(state, crashed, finished)
                if crashed or attempt.settled:
                    break
            return attempt.outcome, np.array(path + attempt.states[1:] if glance else path)

    def _step(
        self, model: Model, state: np.ndarray, output: np.ndarray
    ) -> tuple[np.ndarray, bool, bool]:
        breathe()
        view = self._view
        result = view.plant.step(self._codec.decode(output))
        reached = view.state()
        if len(model.residual):
            correct(model.residual, state, output, reached)
            self._set_state(self.env.unwrapped, reached.copy())
        crashed = view.crashed(reached, result) or not is_finite(reached)
        self.steps += 1
        self._ended |= crashed or result[2] or result[3]
        return reached, crashed, view.finished(result)


def open_env(system: System, parameters: dict[str, float]) -> gym.Env:
    """Build and reset the simulator with these parameters."""
    with GlobalNoise(0):
        env = system.make_env(**parameters)
        env.reset(seed=0)
    return env


def dynamics_of(system: System, env: gym.Env) -> Dynamics:
    """Return the system's batched simulator if the twin can run on it, or else one that steps `env`."""
    batched: Any = system.simulator and system.simulator(system, env)
    return batched if hasattr(batched, "fly") else EnvDynamics(system.with_own_controller(), env)
