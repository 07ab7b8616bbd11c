"""Simulators that draw from a global generator, numpy's or Python's, kept apart from the user's draws.

The generators belong to the whole process. The shield's own threads run beside the user's, so there
nothing is swapped: putting a state back would repeat the numbers that the user drew meanwhile.
"""

# ruff: noqa: NPY002

import ctypes
import random
import threading
from typing import Any

import numpy as np

from safe_shield.background import in_background

_TWISTER_BYTES = 4 * (624 + 1)  # Its words, and its position among them.


def _states() -> tuple[Any, Any]:
    return np.random.get_state(legacy=False), random.getstate()


def _restore(states: tuple[Any, Any]) -> None:
    np.random.set_state(states[0])
    random.setstate(states[1])


def _position(states: tuple[Any, Any]) -> list[Any]:
    numbers = [np.asarray(value).tobytes() for value in states[0]["state"].values() if np.ndim(value)]
    return [
        numbers or states[0]["state"],
        states[0]["state"].get("pos"),
        states[0]["has_gauss"],
        states[1],
    ]


def _mark() -> Any:
    """Return what changes with every draw. It takes a tenth of the time of `_states`."""
    bits: Any = np.random.get_bit_generator()  # type: ignore[attr-defined]
    if type(bits) is not np.random.MT19937:
        return _position(_states())
    return ctypes.string_at(bits.ctypes.state_address, _TWISTER_BYTES), random.getstate()


class GlobalNoise:
    """Inside `with`, the global generators are seeded ones of our own. Afterwards they are as before."""

    def __init__(self, seed: int) -> None:
        self._seed = seed
        self._ours: tuple[Any, Any] | None = None

    def __enter__(self) -> None:
        if not in_background():
            self._theirs = _states()
            seed_global(self._seed) if self._ours is None else _restore(self._ours)

    def __exit__(self, *_: object) -> None:
        if not in_background():
            self._ours = _states()
            _restore(self._theirs)


class NoiseGuard:
    """A `GlobalNoise` that touches nothing until a draw has been seen, and only in the main thread."""

    def __init__(self) -> None:
        self._noise: GlobalNoise | None = None
        self._mark: Any = None

    def __enter__(self) -> None:
        if threading.current_thread() is not threading.main_thread():
            return
        if self._noise is not None:
            self._noise.__enter__()
        elif (mark := _mark()) != self._mark:
            self._mark, self._before = mark, _states()

    def __exit__(self, *_: object) -> None:
        if threading.current_thread() is not threading.main_thread():
            return
        if self._noise is not None:
            self._noise.__exit__()
        elif _mark() != self._mark:
            _restore(self._before)
            self._noise = GlobalNoise(0)


def seed_global(seed: int) -> None:
    """Seed the global generators. Call it only inside a `GlobalNoise`."""
    np.random.seed(seed)
    random.seed(int(seed))


def state_of(generator: Any) -> dict[str, Any]:
    """Return the state of an env's own generator, which may be a `Generator` or a `RandomState`."""
    if isinstance(generator, np.random.RandomState):
        return dict(generator.get_state(legacy=False))
    return dict(generator.bit_generator.state)


def rewind(generator: Any, state: Any) -> None:
    """Undo all draws since `state_of`."""
    if isinstance(generator, np.random.RandomState):
        generator.set_state(state)
    else:
        generator.bit_generator.state = state
