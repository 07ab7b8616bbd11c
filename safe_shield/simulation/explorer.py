"""Random behaviour for fitting, broad enough to stand in for agents that we have not met."""

import copy
from typing import Any

import gymnasium as gym
import numpy as np
from scipy.signal import lfilter


def correlated_noise(rng: np.random.Generator, memory: float, steps: int, size: int) -> np.ndarray:
    """Draw (steps, size) AR(1) noise with unit variance and coefficient `memory`."""
    shocks = rng.standard_normal((steps, size))
    shocks[1:] *= np.sqrt(1 - memory**2)
    return lfilter([1.0], [1.0, -memory], shocks, axis=0)


def from_unit_box(space: gym.spaces.Box, unit: np.ndarray) -> np.ndarray:
    """Stretch (steps, size) numbers in [-1, 1] over a Box. An open side reaches 2 from the other."""
    low = np.where(np.isfinite(space.low), space.low, np.minimum(space.high - 2.0, -1.0))
    high = np.where(np.isfinite(space.high), space.high, np.maximum(low + 2.0, 1.0))
    unit = unit.reshape(len(unit), *space.shape)
    stretched = ((high + low) / 2 + unit * (high - low) / 2).astype(space.dtype)
    return np.minimum(np.maximum(stretched, space.low), space.high)  # Rounding can leave the Box.


def usual_range(space: Any) -> np.ndarray:
    """Return the (2, size) ends of what `from_unit_box` covers."""
    ends = np.repeat([[-1.0], [1.0]], gym.spaces.flatdim(space), axis=1)
    return from_unit_box(space, ends).reshape(2, -1).astype(np.float64)


def is_continuous(space: gym.Space) -> bool:
    """Tell whether a space is a Box of floats."""
    return isinstance(space, gym.spaces.Box) and np.issubdtype(space.dtype, np.floating)


def uniform_actions(space: Any, rng: np.random.Generator, steps: int) -> Any:
    """Draw one episode's actions as `space.sample()` would, over a Box's whole range."""
    if is_continuous(space):
        return from_unit_box(space, rng.uniform(-1, 1, (steps, int(np.prod(space.shape)))))
    sampler = copy.deepcopy(space)
    sampler.seed(int(rng.integers(2**31)))
    return [sampler.sample() for _ in range(steps)]


def extreme_actions(space: Any, rng: np.random.Generator, steps: int) -> Any:
    """Draw one episode's worst actions: a Box's corners, or any others, mixed with milder ones."""
    renewed = np.maximum.accumulate(np.arange(steps) * (rng.random(steps) < rng.uniform(0.4, 1)))
    if not is_continuous(space):
        drawn = uniform_actions(space, rng, steps)
        return [drawn[step] for step in renewed]
    unit = rng.uniform(-1, 1, (steps, int(np.prod(space.shape))))
    # The mild ones lead to the states from which a full deflection is too much.
    return from_unit_box(space, np.where(rng.random((steps, 1)) < 0.5, np.sign(unit), unit / 2)[renewed])


def draw_actions(space: Any, rng: np.random.Generator, steps: int) -> Any:
    """Draw one episode's actions: anything from timid to saturated, and from jittery to held."""
    hold = np.exp(rng.uniform(0, np.log(30))) if rng.random() < 0.7 else 1.0
    renewed = np.maximum.accumulate(np.arange(steps) * (rng.random(steps) < 1 / hold))
    if is_continuous(space):
        size, strength = int(np.prod(space.shape)), np.exp(rng.uniform(np.log(0.05), np.log(2)))
        if rng.random() < 0.3:
            noise = rng.uniform(-1.7, 1.7, (steps, size))[renewed]
        else:
            noise = correlated_noise(rng, 1 - 1 / hold, steps, size)
        bias = rng.random() * (0.6 * rng.normal() + 0.5 * strength * rng.normal(size=size))
        return from_unit_box(space, np.clip(strength * noise + bias, -1, 1))
    if isinstance(space, gym.spaces.Discrete):
        taste = rng.dirichlet(np.full(int(space.n), 4.0))
        return (space.start + rng.choice(int(space.n), steps, p=taste))[renewed].tolist()
    sampler = copy.deepcopy(space)
    sampler.seed(int(rng.integers(2**31)))
    drawn = {step: sampler.sample() for step in np.unique(renewed)}
    return [drawn[step] for step in renewed]
