"""How any env provides the two things that fitting asks of a simulator."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import gymnasium as gym
import numpy as np

from safe_shield.access import find_layer
from safe_shield.errors import is_finite
from safe_shield.protocols import Recoveries, Simulator
from safe_shield.simulation.bare import simulated_view
from safe_shield.simulation.noise import seed_global
from safe_shield.simulation.recovery import CRASHED, Attempt, run_backup
from safe_shield.simulation.rollout import Move, move, rollout, script
from safe_shield.system import System
from safe_shield.taps import overheard
from safe_shield.view import has_ended


class EnvSimulator:
    """A `Simulator` that steps an env, one state at a time.

    Attributes:
        blow_ups: Runs in which the simulator gave up or returned NaN, each of which was a crash.
    """

    def __init__(self, system: System, env: gym.Env) -> None:
        self.system, self.env, self.blow_ups = system, env, 0
        self.plant = find_layer(env, system.backup_layer)
        self.view = simulated_view(system, self.plant)
        self._renew = self.enter if system.set_state else None
        self._over = False  # Whether the way to the last place has ended the env's episode.

    def enter(self, place: Any) -> np.ndarray:
        """Put the env into a state, and return that."""
        self.env.reset()  # Clears whatever the env and its wrappers remember of the last run.
        self.system.set_state(self.env.unwrapped, place.copy())  # type: ignore[misc]
        return place

    def step(self, state: np.ndarray, action: Any) -> Move:
        """Step the backup's layer."""
        return move(self.view, state, action, self._renew)

    def _step_as_agent(self, _: np.ndarray, action: Any) -> Move:
        result = self.env.step(action)
        state = self.view.state()
        return Move(state, self.view.crashed(state, result) or not is_finite(state), has_ended(result))

    def explore(self, starts: np.ndarray, actions: Sequence[Any]) -> tuple[list[np.ndarray], np.ndarray]:
        runs, crashed, view = [], np.zeros(len(starts), dtype=bool), self.view
        for index, (start, sequence) in enumerate(zip(starts, actions, strict=True)):
            state, counted = self.enter(start), view.blow_ups
            with overheard(self.plant) as steps:
                states, crashed[index], _ = rollout(
                    self._step_as_agent, state, script(sequence), len(sequence)
                )
            if steps and has_ended(steps[-1][1]) and not crashed[index]:
                states.pop()  # Neither an agent nor the backup may act there.
            if view.blow_ups > counted:  # The engine has jumped to its own start, which is no result.
                states[-1] = np.full_like(states[-1], np.nan)
            self.blow_ups += not is_finite(states[-1])
            runs.append(np.array(states))
        return runs, crashed

    def recover(self, states: np.ndarray, record: bool = False) -> Recoveries:
        outcomes, steps = np.full(len(states), CRASHED), np.zeros(len(states), dtype=np.int64)
        trajectories, view = [], self.view
        for index, place in enumerate(states):
            state, counted = self.enter(place), view.blow_ups
            trajectory = state[None]
            if not (self._over or self.system.has_failed(state, False)):
                outcomes[index], trajectory, _ = run_backup(self.system, self.step, state)
            if view.blow_ups > counted or not is_finite(trajectory[-1]):
                outcomes[index], trajectory, self.blow_ups = CRASHED, trajectory[:-1], self.blow_ups + 1
            steps[index] = len(trajectory) - 1
            if record:
                trajectories.append(trajectory)
        return Recoveries(outcomes, steps, trajectories)


@dataclass(frozen=True, slots=True)
class Place:
    """How to reach a state that cannot be set: a seed, or an earlier place, and what was done since.

    Attributes:
        actions: The agent's, of which the first `steps` were taken. None if the backup took them.
    """

    origin: "int | Place"
    actions: Any = None
    steps: int = 0


class ReplaySimulator(EnvSimulator):
    """A `Simulator` for an env whose state cannot be set. It takes `Place`s in place of states."""

    def enter(self, place: Any) -> np.ndarray:
        if not isinstance(place, Place):
            raise ValueError(
                "this system's state cannot be set, so only a replay reaches it; give set_state"
            )
        if isinstance(place.origin, Place):
            state = self.enter(place.origin)
        else:
            seed_global(place.origin)
            self.env.reset(seed=place.origin)
            state = self.view.state()
        with overheard(self.plant) as steps:
            if place.actions is not None:
                for action in place.actions[: place.steps]:
                    self.env.step(action)
            else:
                attempt = Attempt(self.system, state)
                for _ in range(place.steps):
                    self.view.step(attempt.action())
                    attempt.show(self.view.state())
        self._over = bool(steps) and has_ended(steps[-1][1])  # Only a crash leaves such a place.
        return self.view.state()


def places_along(start: Any, actions: Any, run: np.ndarray) -> np.ndarray:
    """Return what takes a simulator back to each state of a run. No `actions` means the backup."""
    if not isinstance(start, Place):
        return run
    return np.array([Place(start, actions, steps) for steps in range(len(run))], object)


def stepped_simulator(system: System, env: gym.Env) -> EnvSimulator:
    """Return the simulator that steps `env` itself."""
    return (EnvSimulator if system.set_state else ReplaySimulator)(system, env)


def simulator_of(system: System, env: gym.Env) -> Simulator:
    """Return the system's batched simulator for `env` if it has one, or else one that steps it."""
    return (system.simulator or stepped_simulator)(system, env)
