"""The simulators that the twin learns with, and what it must know of the nominal one first."""

import time
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from safe_shield.access import episode_limit, find_layer
from safe_shield.background import yield_to_caller
from safe_shield.simulation.explorer import draw_actions
from safe_shield.simulation.recovery import CRASHED, Attempt
from safe_shield.system import System
from safe_shield.twin.commands import Translator
from safe_shield.twin.dynamics import OpenSimulator
from safe_shield.twin.memory import WINDOW, Window
from safe_shield.twin.model import EXACT, LEAD, UNLIMITED, Model, difference
from safe_shield.twin.physics import undeclared

_SELDOM = 0.05  # An entry that changes in a smaller share of the steps is context.
_RUNS, _RUN = 24, 250  # Runs of random actions that show the ways to failure, and the steps of each.
SLOWEST_STEP = 0.02  # Seconds. On a slower simulator the usual fit takes a day, and there is no twin.


class Simulators:
    """Builds simulators for any parameters, and predicts windows on them. One thread uses it.

    Attributes:
        nominal: The model that changes nothing.
        starts: (n, state size) states in which the simulator starts.
        rest: The command that the actuators are taken to hold before an episode.
        probes: Windows of random exploration on the nominal simulator.
        usual_command: The median size of each of their commands' entries.
        scale: (state size,) the usual motion: how far each entry typically moves in such a window.
            It is `UNLIMITED` for context, so that no error in that counts.
        context: (state size,) true for the entries that stay still or jump, such as obstacles and goals.
        whole: (state size,) true for those that are always whole numbers, such as a lane or a gear.
            No margin pushes them, since there may be no such state.
        idle: (state size,) true where neither the features nor the motion depend on an entry.
        step_seconds: What a step of the simulator takes here. Only a limit on time may rest on it.
        batched: Whether the twin runs on the system's batched simulator.
        undeclared: The numbers of its engine's that a model's `physics` may scale.
    """

    def __init__(self, system: System) -> None:
        parameters = {name: float(values[1]) for name, values in system.parameters.items()}
        self.system, self._own = system, OpenSimulator(system, parameters)
        self._latest = OpenSimulator(system, parameters)
        self.undeclared = undeclared(system, self._own.env)
        env, starts = self._own.env, []
        for _ in range(64):
            yield_to_caller()
            env.reset()
            starts.append(system.read_state(find_layer(env, system.backup_layer)))
        self.starts, self.translator = np.array(starts), Translator(system, env)
        self.codec, self.longest_episode = self.translator.codec, episode_limit(env)
        self.nominal, own = Model(parameters, np.ones(self.codec.size)), self._own.stepped.system
        self._opened_for, self.batched = self.nominal, self._own.batched
        calm = np.array([self.codec.encode(Attempt(own, x).action()) for x in starts])
        kinds, counts = np.unique(calm, axis=0, return_counts=True)
        self.rest = calm.mean(axis=0) if self.codec.continuous else kinds[counts.argmax()]
        self.probes, self.step_seconds = self._probe()
        commands = np.concatenate([probe.commands[LEAD:] for probe in self.probes])
        self.usual_command = np.maximum(np.median(np.abs(commands), axis=0), 1e-9)
        moves = np.array([difference(probe.states[-1], probe.states[0]) for probe in self.probes])
        typical = np.sqrt(np.mean(moves**2, axis=0))
        changes = [np.diff(probe.states, axis=0) != 0 for probe in self.probes]
        changed = np.concatenate(changes).mean(axis=0)
        moving = (changed >= _SELDOM) | (changed.max() < _SELDOM)
        self.scale = np.where(moving, np.maximum(typical, 1e-6 * max(typical.max(), 1e-3)), UNLIMITED)
        self.whole = (np.concatenate([probe.states for probe in self.probes]) % 1 == 0).all(axis=0)
        self.context, self.idle = ~moving, np.zeros(len(moving), bool)
        self.idle[moving] = [self._is_idle(shift) for shift in np.diag(3 * self.scale)[moving]]

    def draw_commands(self, rng: np.random.Generator, steps: int) -> np.ndarray:
        """Return the (steps, size) commands of a random explorer."""
        if self.translator.problem:
            return np.array([self.codec.encode(a) for a in draw_actions(self.codec.space, rng, steps)])
        return self.translator.commands(draw_actions(self.translator.env.action_space, rng, steps))

    def from_rest(self, commands: np.ndarray, lead: int = LEAD) -> np.ndarray:
        """Put `lead` commands at rest in front of an episode's."""
        return np.concatenate([np.tile(self.rest, (lead, 1)), commands])

    def _probe(self) -> tuple[list[Window], float]:
        rng, probes, seconds = np.random.default_rng(0), list[Window](), np.inf
        for start in self.starts:
            commands, began = self.draw_commands(rng, 5 * WINDOW), time.perf_counter()
            _, path = self._latest.dynamics.fly(self.nominal, start, commands, 0, False)
            seconds = min(seconds, (time.perf_counter() - began) / (len(path) - 1))
            path, commands = path[np.isfinite(path).all(axis=1)], self.from_rest(commands)
            for at in range(0, len(path) - 1, WINDOW):
                states = path[at : at + WINDOW + 1]
                probes.append(Window(states, commands[at : at + LEAD + len(states) - 1]))
            if len(probes) >= 100 or (len(probes) >= 10 and seconds > SLOWEST_STEP):
                break
        return probes, seconds

    def _is_idle(self, shift: np.ndarray) -> bool:
        probes, features = self.probes[:: -(-len(self.probes) // 4)], self.system.features_of
        moved = [probe._replace(states=probe.states + shift) for probe in probes]
        try:
            here, there = (features(np.array([x.states[0] for x in some])) for some in (probes, moved))
            gaps = self.errors(self.nominal, moved) - self.errors(self.nominal, probes)
        except Exception:  # The system cannot take such a state, so the entry matters.
            return False
        return bool(np.allclose(here, there) and np.nanmax(np.abs(gaps) / self.scale) < EXACT)

    @cached_property
    def ways_to_failure(self) -> np.ndarray:
        """(n, state size) how far random runs went until they failed, in the entries that are to blame.

        An entry is to blame if the state would not have failed with that entry only half as far gone.
        """
        nominal, rng, ways = self.nominal, np.random.default_rng(0), []
        fly, at_rest = self.open(nominal).dynamics.fly, self.rest[None].copy()

        def fails(state: np.ndarray) -> bool:
            try:
                return fly(nominal, state, at_rest, 0, False)[0] == CRASHED
            except Exception:  # The system cannot take such a state.
                return True

        for start in self.starts[:_RUNS]:
            yield_to_caller()
            outcome, path = fly(nominal, start, self.draw_commands(rng, _RUN), 0, False)
            if outcome == CRASHED and np.isfinite(end := path[-1]).all() and fails(end):
                way = difference(end, start) * ~self.context
                ways.append(way * [back.any() and not fails(end - back) for back in np.diag(way / 2)])
        return np.reshape(ways, (-1, len(self.scale)))

    def open(self, model: Model) -> OpenSimulator:
        """Return a simulator with the model's parameters."""
        if not model.has_simulator_of(self._opened_for):
            self._latest = OpenSimulator(self.system, model.parameters, model.physics)
            self._opened_for = model
        return self._latest

    def predict(self, model: Model, windows: Sequence[Window]) -> np.ndarray:
        """Return the (n, WINDOW, state size) states after each step. A short window's end is NaN."""
        simulator, skipped = self.open(model), LEAD - model.lead
        predicted = np.full((len(windows), WINDOW, len(self.scale)), np.nan)
        for rows, (states, commands, _) in zip(predicted, windows, strict=True):
            yield_to_caller()
            _, path = simulator.dynamics.fly(model, states[0], commands[skipped:], model.lead, False)
            rows[: len(path) - 1] = path[1:]
            if len(path) < len(states):  # The twin crashed, and the plant went on.
                rows[len(path) - 1 : len(states) - 1] = path[-1]
        return np.clip(predicted, -UNLIMITED, UNLIMITED)

    def noise(self, model: Model, windows: Sequence[Window]) -> np.ndarray:
        """Return the `errors` that the model would make of its own simulator, with the noise on."""
        quiet, simulator = self.predict(model, windows), self.open(model).stepped
        simulator.noisy = True
        try:
            return difference(self.predict(model, windows), quiet)
        finally:
            simulator.noisy = False

    def errors(self, model: Model, windows: Sequence[Window]) -> np.ndarray:
        """Return the real states less the predicted ones, shaped as `predict` returns them."""
        real = np.full((len(windows), WINDOW, len(self.scale)), np.nan)
        for rows, window in zip(real, windows, strict=True):
            rows[: len(window.states) - 1] = window.states[1:]
        errors = difference(real, self.predict(model, windows))
        return np.where(np.isnan(errors) & ~np.isnan(real), 10 * self.scale, errors)  # It blew up.
