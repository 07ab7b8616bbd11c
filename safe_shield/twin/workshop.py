"""The simulators that the twin learns with, and what it must know of them first."""

import contextlib
import time
from collections.abc import Sequence

import numpy as np

from safe_shield.access import find_layer
from safe_shield.background import breathe
from safe_shield.simulation.explorer import draw_actions
from safe_shield.simulation.noise import GlobalNoise
from safe_shield.system import System
from safe_shield.twin.commands import Translator
from safe_shield.twin.dynamics import Dynamics, dynamics_of, open_env
from safe_shield.twin.memory import WINDOW, Window
from safe_shield.twin.model import LEAD, Model, difference

_PROBES = 100
_STARTS = 64
_KEPT_SIMULATORS = 3


class Workshop:
    """Builds simulators for any parameters, and predicts windows on them. One thread uses it.

    Attributes:
        nominal: The model that changes nothing.
        starts: (n, state size) states in which the simulator starts.
        rest: The command that the actuators are taken to hold before an episode.
        probes: Windows of random exploration on the nominal simulator.
        scale: (state size,) how far each entry typically moves in such a window.
        step_seconds: What a step of the twin takes.
    """

    def __init__(self, system: System) -> None:
        self.system = system
        self._open: dict[tuple[float, ...], tuple[Dynamics, contextlib.ExitStack]] = {}
        parameters = {name: float(values[1]) for name, values in system.parameters.items()}
        env = open_env(system, parameters)
        with GlobalNoise(0):
            plant, starts = find_layer(env, system.backup_layer), []
            for _ in range(_STARTS):
                breathe()
                env.reset()
                starts.append(system.read_state(plant))
            self.translator = Translator(system, env)
        self.starts, self.codec = np.array(starts), self.translator.codec
        self.longest_episode = (env.spec and env.spec.max_episode_steps) or None
        self.nominal = Model(parameters, np.ones(self.codec.size))
        controller = system.with_own_controller().controller
        getattr(controller, "reset", lambda: None)()
        self.rest = self.codec.encode(controller(starts[0].copy()))
        self.probes, self.step_seconds = self._probe()
        moves = np.array([difference(probe.states[-1], probe.states[0]) for probe in self.probes])
        typical = np.sqrt(np.mean(moves**2, axis=0))
        self.scale = np.maximum(typical, 1e-6 * max(typical.max(), 1e-3))

    def draw_commands(self, rng: np.random.Generator, steps: int) -> np.ndarray:
        """Return `LEAD` commands at rest, and then `steps` of a random explorer's."""
        if self.translator.problem:
            drawn = np.array([self.codec.encode(a) for a in draw_actions(self.codec.space, rng, steps)])
        else:
            drawn = self.translator.commands(draw_actions(self.translator.env.action_space, rng, steps))
        return np.concatenate([np.tile(self.rest, (LEAD, 1)), drawn])

    def _probe(self) -> tuple[list[Window], float]:
        rng, dynamics = np.random.default_rng(0), self.dynamics(self.nominal)
        probes, seconds = list[Window](), np.inf
        for start in self.starts:
            commands, began = self.draw_commands(rng, 5 * WINDOW), time.perf_counter()
            _, path = dynamics.fly(self.nominal, start, commands, LEAD, False)
            seconds = min(seconds, (time.perf_counter() - began) / (len(path) - 1))
            path = path[np.isfinite(path).all(axis=1)]
            for at in range(0, len(path) - 1, WINDOW):
                states = path[at : at + WINDOW + 1]
                probes.append(Window(states, commands[at : at + LEAD + len(states) - 1]))
            if len(probes) >= (_PROBES if seconds < 1e-3 else _PROBES // 5):
                break
        return probes, seconds

    def dynamics(self, model: Model) -> Dynamics:
        """Return a simulator with the model's parameters."""
        key = tuple(model.parameters.values())
        if key not in self._open:
            if len(self._open) >= _KEPT_SIMULATORS:
                self._open.pop(next(iter(self._open)))[1].close()
            env, closer = open_env(self.system, model.parameters), contextlib.ExitStack()
            closer.callback(env.close)
            self._open[key] = dynamics_of(self.system, env), closer
        return self._open[key][0]

    def predict(self, model: Model, windows: Sequence[Window]) -> np.ndarray:
        """Return the (n, WINDOW, state size) states after each step. A short window's end is NaN."""
        dynamics, skipped = self.dynamics(model), LEAD - model.lead
        predicted = np.full((len(windows), WINDOW, len(self.scale)), np.nan)
        for rows, (states, commands, _) in zip(predicted, windows, strict=True):
            breathe()
            _, path = dynamics.fly(model, states[0], commands[skipped:], model.lead, False)
            rows[: len(path) - 1] = path[1:]
            if len(path) < len(states):  # The twin crashed, and the plant went on.
                rows[len(path) - 1 : len(states) - 1] = path[-1]
        return np.clip(predicted, -1e30, 1e30)

    def errors(self, model: Model, windows: Sequence[Window]) -> np.ndarray:
        """Return the real states less the predicted ones, shaped as `predict` returns them."""
        real = np.full((len(windows), WINDOW, len(self.scale)), np.nan)
        for rows, window in zip(real, windows, strict=True):
            rows[: len(window.states) - 1] = window.states[1:]
        errors = difference(real, self.predict(model, windows))
        return np.where(np.isnan(errors) & ~np.isnan(real), 10 * self.scale, errors)  # It blew up.
