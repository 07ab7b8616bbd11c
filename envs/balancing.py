"""Ready systems for two cart-poles of Gymnasium's: `CartPole-v1` and `InvertedPendulum-v5`."""

import functools
import importlib.util
from typing import Any

import gymnasium as gym
import numpy as np

from safe_shield.errors import require_number
from safe_shield.system import System

_STRENGTH = {"strength": (0.3, 1.0, 2.5)}


def make_cartpole(strength: float = 1.0, **keywords: Any) -> gym.Env:
    """Build `CartPole-v1` with its force scaled by `strength`."""
    require_number("strength", strength, 0, ends="()")
    env: Any = gym.make("CartPole-v1", **keywords)
    env.unwrapped.force_mag *= strength
    return env


def _balance_cartpole(state: np.ndarray) -> int:
    position, speed, angle, spin = state.tolist()
    return int(0.03 * position + 0.08 * speed + angle + 0.25 * spin > 0)


def _cartpole_is_upright(state: np.ndarray) -> bool:
    # Every push changes the spin by 0.3 rad/s, so it never settles below that.
    position, speed, angle, spin = state.tolist()
    return abs(position) < 2.0 and abs(speed) < 0.5 and abs(angle) < 0.05 and abs(spin) < 0.5


def cartpole_system() -> System:
    """Return `CartPole-v1` under a bang-bang balancer, with variants of ±10% in force."""
    return System(
        make_env=make_cartpole,
        controller=_balance_cartpole,
        recovered=_cartpole_is_upright,
        variants=tuple(functools.partial(make_cartpole, strength) for strength in (0.9, 1.1)),
        parameters=_STRENGTH,
        state_names=("position (m)", "speed (m/s)", "angle (rad)", "angular speed (rad/s)"),
    )


def make_inverted_pendulum(strength: float = 1.0, **keywords: Any) -> gym.Env:
    """Build MuJoCo's `InvertedPendulum-v5` with its motor's gear scaled by `strength`."""
    require_number("strength", strength, 0, ends="()")
    if importlib.util.find_spec("mujoco") is None:
        raise ModuleNotFoundError("MuJoCo is an extra: install safe-shield with [mujoco]")
    env: Any = gym.make("InvertedPendulum-v5", **keywords)
    env.unwrapped.model.actuator_gear[:] *= strength
    return env


def _balance_pendulum(state: np.ndarray) -> np.ndarray:
    position, angle, speed, spin = state.tolist()
    push = 0.5 * position + 8.0 * angle + 0.9 * speed + 1.3 * spin
    return np.array([min(max(push, -3.0), 3.0)], dtype=np.float32)


def _pendulum_is_upright(state: np.ndarray) -> bool:
    position, angle, speed, spin = state.tolist()
    return abs(position) < 0.8 and abs(angle) < 0.05 and abs(speed) < 0.3 and abs(spin) < 0.3


def inverted_pendulum_system() -> System:
    """Return `InvertedPendulum-v5` under a linear balancer. It needs the `mujoco` extra."""
    return System(
        make_env=make_inverted_pendulum,
        controller=_balance_pendulum,
        recovered=_pendulum_is_upright,
        parameters=_STRENGTH,
        state_names=("position (m)", "angle (rad)", "speed (m/s)", "angular speed (rad/s)"),
    )
