"""What the shield needs to know about a plant and its backup controller."""

import copy
import dataclasses
from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import Any

import gymnasium as gym
import numpy as np

from safe_shield.access import (
    find_state,
    joint_state,
    restore_state,
)
from safe_shield.attributes import AttributeState
from safe_shield.errors import BadSystemError, is_finite, require_count
from safe_shield.protocols import Simulator


def without_unit(name: str) -> str:
    """Return an entry's name up to its unit, which may have brackets of its own."""
    return name.partition(" (")[0]


@dataclass(frozen=True)
class System:
    """A nominal simulator, a backup controller, and what counts as saved and as lost.

    Only `make_env` is needed. A fit uses whatever else is given and finds the rest, and
    `shield.system` is the result. A state is a flat float64 array, which functions must not change.

    Args:
        make_env: Builds a new nominal simulator, wrapped as the agent sees it.
        controller: The backup, K(x): state -> action of the backup's layer. If it has a `reset`
            method, that is called at each hand-over.
        recovered: state -> whether the backup has finished its job.
        failed: state -> whether the system has crashed. By default, whether the env terminates, or
            reports a positive `info["cost"]`.
        failed_step: (reward, terminated, info) of a step of the backup's layer -> whether it was a
            crash. For envs that also terminate on success.
        get_state: unwrapped env -> state. Found by itself for classic control and MuJoCo, and among
            a plain env's attributes if you give no function of the state. For other envs the state is
            the observation, flattened.
        set_state: (unwrapped env, state) -> None. Only ever called on simulators. Where there is
            none, states are reached by replaying a seed and actions, and there is no twin.
        parameters: Keywords of `make_env` that the twin estimates, each with its (lowest, nominal,
            highest) value.
        sample_states: (numpy Generator, n) -> (n, state size) start states for fitting.
        features: state -> the vector that the shield looks at. Drop what does not matter, and
            encode angles. By default, the entries that safety depends on.
            A numba function is the quickest.
        variants: More `make_env` functions, for plants that differ a little from the nominal one.
            Without them, a Box of actions is varied by making the actuators 10% weaker and stronger.
        simulator: (system, env) -> a batched `Simulator` that does what that env and the controller do.
        recovery_limit: Steps after which a recovery has timed out, which counts as unsafe.
        settle_steps: Steps in a row for which `recovered` must hold.
        backup_layer: The layer that the backup acts on, as a wrapper class or a function
            env -> layer. By default `env.unwrapped`.
        name: Ties a shield file to this system. By default, the class name of the unwrapped env.
        state_names: What pictures call each entry of the state, such as "height (m)". By default a
            plain env's entries have the names of its attributes.
    """

    make_env: Callable[..., gym.Env]
    controller: Callable[[np.ndarray], Any] = None  # type: ignore[assignment]
    recovered: Callable[[np.ndarray], Any] = None  # type: ignore[assignment]
    failed: Callable[[np.ndarray], Any] | None = None
    _: KW_ONLY
    failed_step: Callable[[float, bool, dict[str, Any]], Any] | None = None
    get_state: Callable[[Any], Any] = find_state
    set_state: Callable[[Any, np.ndarray], Any] | None = restore_state
    parameters: Mapping[str, tuple[float, float, float]] = field(default_factory=dict, hash=False)
    sample_states: Callable[[np.random.Generator, int], np.ndarray] | None = None
    features: Callable[[np.ndarray], Any] | None = None
    variants: Sequence[Callable[[], gym.Env]] = ()
    simulator: "Callable[[System, gym.Env], Simulator] | None" = None
    recovery_limit: int = 500
    settle_steps: int = 3
    backup_layer: type | Callable[[gym.Env], gym.Env] | None = None
    name: str | None = None
    state_names: Sequence[str] = ()

    def __post_init__(self) -> None:
        if isinstance(self.make_env, gym.Env | str):
            raise BadSystemError(
                "make_env must be a function that builds a new env, such as "
                f"lambda: gym.make('CartPole-v1'), got {self.make_env!r}"
            )
        required = ("make_env", "get_state")
        optional = ("controller", "recovered", "failed", "failed_step", "set_state", "sample_states")
        for name in (*required, *optional, "features", "simulator", "backup_layer"):
            value = getattr(self, name)
            if not callable(value) and (name in required or value is not None):
                raise BadSystemError(f"{name} must be a function, got {value!r}")
        _check_parameters(self.parameters)
        if not isinstance(self.variants, Sequence) or not all(map(callable, self.variants)):
            raise BadSystemError(
                f"variants must be a list of functions that build envs, got {self.variants!r}"
            )
        names = self.state_names
        if isinstance(names, str) or not (
            isinstance(names, Sequence) and all(isinstance(name, str) for name in names)
        ):
            raise BadSystemError(f"state_names must be a list of strings, got {names!r}")
        require_count("settle_steps", self.settle_steps, 1)
        require_count("recovery_limit", self.recovery_limit, self.settle_steps)

    def read_state(self, plant: gym.Env) -> np.ndarray:
        """Return the plant's state as a flat float64 array of our own."""
        # A setter of the user's expects of the default reader what it has always got.
        own_setter = self.get_state is find_state and self.set_state not in (restore_state, None)
        state = (joint_state if own_setter else self.get_state)(plant.unwrapped)
        try:
            return np.array(state, dtype=np.float64).ravel()
        except (TypeError, ValueError) as error:
            raise BadSystemError(
                f"get_state must return numbers, in one flat array, got {state!r}"
            ) from error

    def entry_names(self, size: int) -> list[str]:
        """Return a name for each entry of a state of this size."""
        if self.state_names and len(self.state_names) != size:
            raise BadSystemError(
                f"state_names has {len(self.state_names)} names, but the state has {size} entries"
            )
        found = self.get_state.names if isinstance(self.get_state, AttributeState) else []
        for given, own in zip(self.state_names, found, strict=False):
            if (name := without_unit(given)) != own and name in found:
                raise BadSystemError(f"state_names has {given!r} in {own}'s place; the order is {found}")
        return list(self.state_names or found or (f"state entry {at}" for at in range(size)))

    def describe_entries(self, entries: Sequence[int], size: int) -> str:
        """List some entries of a state of this size: by name, if they have any."""
        if not (self.state_names or isinstance(self.get_state, AttributeState)):
            return f"state entry {', '.join(map(str, entries))}"
        return ", ".join(np.array(self.entry_names(size))[list(entries)])

    def has_failed(self, state: np.ndarray, terminated: bool) -> bool:
        """Tell whether a step that reached `state` was a crash. An unreadable state is not."""
        if self.failed is not None:
            return bool(is_finite(state) and self.failed(state))
        return bool(terminated) and self.any_ending_fails

    @property
    def any_ending_fails(self) -> bool:
        """Whether every termination counts as a crash, for want of a test."""
        return self.failed is None and getattr(
            self.failed_step, "any_ending_fails", not self.failed_step
        )

    def with_own_controller(self) -> "System":
        """Return the system with a copy of the controller, so that simulating disturbs no recovery."""
        try:
            controller = copy.deepcopy(self.controller)  # Of a method, that copies its object too.
        except Exception:
            controller = self.controller
        if controller is not self.controller:
            return dataclasses.replace(self, controller=controller)
        if hasattr(controller, "reset"):
            raise BadSystemError(
                "the controller has memory but cannot be copied; make it a plain object"
            )
        return self

    def features_of(self, states: np.ndarray) -> np.ndarray:
        """Map (n, state size) states to (n, feature size) features."""
        if self.features is None:
            return states
        # In batches, since a list of millions of small arrays is several times their own size.
        features = np.empty((len(states), np.size(self.features(states[0])) if len(states) else 0))
        for start in range(0, len(states), 10_000):
            features[start : start + 10_000] = [self.features(x) for x in states[start : start + 10_000]]
        return features


def _check_parameters(parameters: Any) -> None:
    if not isinstance(parameters, Mapping):
        raise BadSystemError(
            f"parameters must be a dict of (lowest, nominal, highest), got {parameters!r}"
        )
    for name, values in parameters.items():
        try:
            low, nominal, high = map(float, values)
            sound = isinstance(name, str) and -np.inf < low <= nominal <= high < np.inf and low < high
        except (TypeError, ValueError):
            sound = False
        if not sound:
            raise BadSystemError(
                f"parameters[{name!r}] must be (lowest, nominal, highest), finite and in that order, "
                f"got {values!r}"
            )
