"""A generator that takes the noise out of a simulator, so that the twin predicts the mean.

A noisy twin would have twice the plant's variance in its error, and would veto by chance.
"""

import zlib
from typing import Any

import numpy as np

from safe_shield.simulation.noise import rewind, state_of

# In one step. An env that draws until it likes the result then gets real numbers. It is mostly a place
# that it draws so, from a uniform distribution, and each of those draws counts as many.
_MOST_DRAWS, _UNIFORM = 1000, 60


class _Quiet:
    """Between `begin` and `end`, uniform and normal draws give their mean. Others stay random."""

    def __init__(self) -> None:
        super().__init__(bits := np.random.PCG64(0))  # type: ignore[call-arg]
        self._noisy: Any = super()  # The kind of generator that it is mixed with.
        self._bits, self._first, self._left = bits, state_of(self), 0

    def restart(self, state: np.ndarray) -> None:
        """Let one state always meet the same draws, or else no two models could be compared on it."""
        rewind(self, self._first)
        self._bits.advance(zlib.crc32(state.tobytes()) << 32)

    def begin(self) -> None:
        self._left = _MOST_DRAWS

    def end(self) -> None:
        self._left = 0

    def _mean(self, drawn: Any, mean: Any) -> Any:
        self._left -= 1
        if self._left < 0:
            return drawn
        if not isinstance(drawn, np.ndarray):
            return float(mean)
        drawn[...] = mean
        return drawn

    def uniform(self, low: Any = 0.0, high: Any = 1.0, size: Any = None) -> Any:
        self._left -= _UNIFORM - 1
        if size is None and self._left > 0 and type(low) is type(high) is float:  # The usual case.
            return self._mean(low, (low + high) / 2)
        return self._mean(self._noisy.uniform(low, high, size), np.add(low, high) / 2)

    def normal(self, loc: Any = 0.0, scale: Any = 1.0, size: Any = None) -> Any:
        return self._mean(self._noisy.normal(loc, scale, size), loc)

    def random(self, *arguments: Any, **keywords: Any) -> Any:
        return self._mean(self._noisy.random(*arguments, **keywords), 0.5)

    def standard_normal(self, *arguments: Any, **keywords: Any) -> Any:
        return self._mean(self._noisy.standard_normal(*arguments, **keywords), 0.0)


class QuietGenerator(_Quiet, np.random.Generator):
    pass


class QuietRandomState(_Quiet, np.random.RandomState):
    def random_sample(self, size: Any = None) -> Any:  # `rand` and `random` call it.
        return self._mean(self._noisy.random_sample(size), 0.5)


def quiet_like(generator: Any) -> QuietGenerator | QuietRandomState:
    """Return a quiet generator with the methods of an env's own."""
    return QuietRandomState() if isinstance(generator, np.random.RandomState) else QuietGenerator()
