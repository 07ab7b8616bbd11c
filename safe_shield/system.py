"""What the shield needs to know about a plant and its backup controller."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import TYPE_CHECKING, Any

import gymnasium as gym
import numpy as np

from safe_shield.errors import BadSystemError, is_finite, require_count

if TYPE_CHECKING:
    from safe_shield.simulation.simulator import Simulator

_ADD_ACCESSORS = "pass get_state=lambda env: ... and set_state=lambda env, state: ... to System"


def _is_mujoco(plant: Any) -> bool:
    return hasattr(plant, "init_qpos") and hasattr(plant, "set_state")


def find_state(env: gym.Env) -> np.ndarray:
    """Copy `unwrapped.state` of a classic-control env, or qpos then qvel of a MuJoCo env."""
    plant: Any = env.unwrapped
    if _is_mujoco(plant):
        return np.concatenate([plant.data.qpos, plant.data.qvel])
    state = getattr(plant, "state", None)
    if state is None or callable(state):
        raise BadSystemError(f"cannot find the state of {type(plant).__name__}: {_ADD_ACCESSORS}")
    return np.array(state, dtype=np.float64)


def restore_state(env: gym.Env, state: np.ndarray) -> None:
    """Put a classic-control or MuJoCo env into a state that `find_state` returned."""
    plant: Any = env.unwrapped
    state = np.array(state, dtype=np.float64)
    if _is_mujoco(plant):
        plant.set_state(state[: plant.model.nq], state[plant.model.nq :])
    elif hasattr(plant, "state"):
        plant.state = state
        if hasattr(plant, "steps_beyond_terminated"):  # CartPole remembers that it fell.
            plant.steps_beyond_terminated = None
    else:
        raise BadSystemError(f"cannot set the state of {type(plant).__name__}: {_ADD_ACCESSORS}")


def find_layer(env: gym.Env, layer: type | Callable[[gym.Env], gym.Env] | None) -> gym.Env:
    """Return the layer of `env` that a wrapper class or a function names; None is `unwrapped`."""
    if layer is None:
        return env.unwrapped
    if not isinstance(layer, type):
        return layer(env)
    for candidate in layers_of(env):
        if isinstance(candidate, layer):
            return candidate
    raise BadSystemError(f"backup_layer is {layer.__name__}, but {env} has no such layer")


def layers_of(env: gym.Env) -> list[gym.Env]:
    """List `env` and every layer inside it, outermost first."""
    layers = [env]
    while isinstance(layers[-1], gym.Wrapper):
        layers.append(layers[-1].env)
    return layers


@dataclass(frozen=True)
class System:
    """A nominal simulator, a backup controller, and what counts as saved and as lost.

    A state is a flat float64 array. Functions of a state must not change it.

    Args:
        make_env: Builds a new nominal simulator, wrapped as the agent sees it.
        controller: The backup, K(x): state -> action of the backup's layer. If it has a `reset`
            method, that is called at each hand-over.
        recovered: state -> whether the backup has finished its job.
        failed: state -> whether the system has crashed. By default, whether the env terminates.
        get_state: unwrapped env -> state. Found by itself for classic control and MuJoCo.
        set_state: (unwrapped env, state) -> None. Only ever called on simulators.
        sample_states: (numpy Generator, n) -> (n, state size) start states for fitting.
        features: state -> the vector that the shield looks at. Drop what does not matter, and
            encode angles. By default, the state itself. A numba function is the quickest.
        variants: More `make_env` functions, for plants that differ a little from the nominal one.
            Without them, a Box of actions is varied by making the actuators 10% weaker and stronger.
        simulator: (system, env) -> a batched `Simulator` that does what that env and the controller do.
        recovery_limit: Steps after which a recovery has timed out, which counts as unsafe.
        settle_steps: Steps in a row for which `recovered` must hold.
        backup_layer: The layer that the backup acts on, as a wrapper class or a function
            env -> layer. By default `env.unwrapped`.
        name: Ties a shield file to this system. By default, the class name of the unwrapped env.
    """

    make_env: Callable[[], gym.Env]
    controller: Callable[[np.ndarray], Any]
    recovered: Callable[[np.ndarray], Any]
    failed: Callable[[np.ndarray], Any] | None = None
    _: KW_ONLY
    get_state: Callable[[Any], Any] = find_state
    set_state: Callable[[Any, np.ndarray], Any] = restore_state
    sample_states: Callable[[np.random.Generator, int], np.ndarray] | None = None
    features: Callable[[np.ndarray], Any] | None = None
    variants: Sequence[Callable[[], gym.Env]] = ()
    simulator: "Callable[[System, gym.Env], Simulator] | None" = None
    recovery_limit: int = 500
    settle_steps: int = 3
    backup_layer: type | Callable[[gym.Env], gym.Env] | None = None
    name: str | None = None

    def __post_init__(self) -> None:
        if isinstance(self.make_env, gym.Env | str):
            raise BadSystemError(
                "make_env must be a function that builds a new env, such as "
                f"lambda: gym.make('CartPole-v1'), got {self.make_env!r}"
            )
        required = ("make_env", "controller", "recovered", "get_state", "set_state")
        optional = ("failed", "sample_states", "features", "simulator", "backup_layer")
        for name in required + optional:
            value = getattr(self, name)
            if not callable(value) and (name in required or value is not None):
                raise BadSystemError(f"{name} must be a function, got {value!r}")
        if not isinstance(self.variants, Sequence) or not all(map(callable, self.variants)):
            raise BadSystemError(
                f"variants must be a list of functions that build envs, got {self.variants!r}"
            )
        require_count("settle_steps", self.settle_steps, 1)
        require_count("recovery_limit", self.recovery_limit, self.settle_steps)

    def read_state(self, plant: gym.Env) -> np.ndarray:
        """Return the plant's state as a flat float64 array of our own."""
        return np.array(self.get_state(plant.unwrapped), dtype=np.float64).ravel()

    def state_viewer(self, plant: gym.Env) -> Callable[[], Any]:
        """Return the quickest way to the flat state of a plant that has been reset: maybe no copy."""
        env: Any = plant.unwrapped
        if self.get_state is find_state and not _is_mujoco(env) and np.ndim(env.state) == 1:
            return functools.partial(getattr, env, "state")
        return functools.partial(self.read_state, env)

    def has_failed(self, state: np.ndarray, terminated: bool) -> bool:
        """Tell whether a step that reached `state` was a crash. An unreadable state is not."""
        return bool(terminated if self.failed is None else is_finite(state) and self.failed(state))

    def features_of(self, states: np.ndarray) -> np.ndarray:
        """Map (n, state size) states to (n, feature size) features."""
        if self.features is None:
            return states
        # In batches, since a list of millions of small arrays is several times their own size.
        features = np.empty((len(states), np.size(self.features(states[0])) if len(states) else 0))
        for start in range(0, len(states), 10_000):
            features[start : start + 10_000] = [self.features(x) for x in states[start : start + 10_000]]
        return features
