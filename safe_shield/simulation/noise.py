"""Simulators that draw from numpy's global generator, kept apart from the user's own draws."""

# ruff: noqa: NPY002

import contextlib
from collections.abc import Callable
from typing import Any

import numpy as np


class GlobalNoise:
    """Inside `with`, the global generator is a seeded one of our own. Afterwards it is as it was."""

    def __init__(self, seed: int) -> None:
        self._ours: Any = np.random.RandomState(seed).get_state()

    def __enter__(self) -> None:
        self._theirs = np.random.get_state()
        np.random.set_state(self._ours)

    def __exit__(self, *_: object) -> None:
        self._ours = np.random.get_state()
        np.random.set_state(self._theirs)

    @classmethod
    def if_drawn_by(cls, step: Callable[[], Any]) -> contextlib.AbstractContextManager[None]:
        """Try a step. Return a guard if it draws from the global generator, or else one that is free."""
        with cls(0):
            before = position()
            step()
            return cls(0) if position() != before else contextlib.nullcontext()


def position() -> tuple[bytes, int, int]:
    """Return what changes whenever the global generator is drawn from."""
    _, key, index, has_gauss, _ = np.random.get_state()
    return key.tobytes(), index, has_gauss  # type: ignore[attr-defined,return-value]


def seed_global(seed: int) -> None:
    """Seed the global generator. Call it only inside a `GlobalNoise`."""
    np.random.seed(seed)
