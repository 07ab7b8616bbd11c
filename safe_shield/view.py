"""One env as a system sees it: its state, its steps, and which of them are crashes."""

from typing import Any

import gymnasium as gym
import numpy as np

from safe_shield.access import find_state, keep_observations, observed_state
from safe_shield.engine import blow_up_counters, is_mujoco
from safe_shield.errors import BadSystemError
from safe_shield.found import counts_cost
from safe_shield.system import System
from safe_shield.taps import Step, five_values

_FLOAT64 = np.dtype(np.float64)


def limits_of(space: gym.Space) -> np.ndarray:
    """Return the (2, *shape) ends of a Box, in its own type of number. Other spaces have none."""
    return np.array([space.low, space.high]) if isinstance(space, gym.spaces.Box) else np.empty(0)


def within(limits: np.ndarray, action: Any) -> Any:
    """Return the nearest action that a space with these limits contains."""
    if not len(limits):
        return action
    nearest = np.minimum(np.maximum(action, limits[0]), limits[1])
    return (nearest if limits.dtype.kind == "f" else np.rint(nearest)).astype(limits.dtype)


def has_ended(result: Step) -> bool:
    """Tell whether a step ended its layer's episode, after which that may not be stepped."""
    return bool(result[2] or result[3])


class PlantView:
    """One env, real or simulated, as a system sees it. Make it before the env is reset.

    Attributes:
        plant: The layer that the backup acts on.
        limits: Of its actions, as `within` takes them.
        blow_ups: Steps in which the physics engine gave up, each of which was a crash.
    """

    def __init__(self, system: System, plant: gym.Env) -> None:
        self.system, self.plant, self.blow_ups = system, plant, 0
        self._core: Any = plant.unwrapped
        self._plain = system.get_state is find_state and not is_mujoco(self._core)
        self._shape: Any = None
        self._counts_cost = counts_cost(system)
        self._engine, self._data = is_mujoco(self._core), None
        self._counters: np.ndarray | None = None
        self.limits = limits_of(plant.action_space)
        if system.get_state is observed_state:
            keep_observations(plant)

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.system, self.plant)  # The counters are a view into the engine.

    def step(self, action: Any) -> Step:
        """Step the backup's layer, with the nearest action that its space contains."""
        return five_values(self.plant.step(within(self.limits, action)))

    def peek(self) -> np.ndarray:
        """Return the present state as a flat float64 array, which may be the env's own."""
        if self._plain:
            state = getattr(self._core, "state", None)
            if type(state) is np.ndarray and state.shape == self._shape and state.dtype == _FLOAT64:
                return state
        state = self.system.read_state(self._core)
        if state.shape != (self._shape or state.shape):
            raise BadSystemError(
                f"the state varies in length: it had {self._shape[0]} numbers, and now {len(state)}. "
                "Make get_state return a fixed number, such as the nearest few objects, padded"
            )
        self._shape = state.shape
        return state

    def state(self) -> np.ndarray:
        """Return the present state, as a flat float64 array of our own."""
        return self.peek().copy()

    def reports_crash(self, result: Step) -> bool:
        """Tell whether a step was a crash by its own account, whatever `failed` says of its state."""
        system = self.system
        if self._engine and self._core.data is not self._data:  # A reset may compile the model anew.
            self._data = self._core.data
            self._counters = blow_up_counters(self._data)
        if self._counters is not None and any(self._counters.tolist()):
            self.blow_ups += 1
            return True
        if system.failed_step is not None:
            return bool(system.failed_step(float(result[1]), bool(result[2]), result[4]))
        return system.failed is None and bool(result[2])

    def only_costs(self, result: Step) -> bool:
        """Tell whether a step failed by its cost alone, after which the episode can go on."""
        return self._counts_cost and not result[2] and result[4].get("cost", 0.0) > 0

    def crashed(self, state: np.ndarray, result: Step) -> bool:
        """Tell whether a step, which reached `state`, was a crash."""
        return self.reports_crash(result) or self.system.has_failed(state, False)

    def finished(self, result: Step) -> bool:
        """Tell whether a step that was no crash ended the episode in a success."""
        return self.system.failed_step is not None and bool(result[2])
