"""A generator that takes the noise out of a simulator, so that the twin predicts the mean.

A noisy twin would have twice the plant's variance in its error, and would veto by chance.
"""

import zlib
from typing import Any

import numpy as np

_MOST_DRAWS = 1000  # In one step. An env that draws until it likes the result then gets real numbers.


class QuietGenerator(np.random.Generator):
    """Between `begin` and `end`, uniform and normal draws give their mean. Others stay random."""

    def __init__(self) -> None:
        super().__init__(bits := np.random.PCG64(0))
        self._bits, self._first, self._left = bits, bits.state, 0

    def restart(self, state: np.ndarray) -> None:
        """Let one state always meet the same draws, or else no two models could be compared on it."""
        self._bits.state = self._first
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
        return self._mean(super().uniform(low, high, size), np.add(low, high) / 2)

    def normal(self, loc: Any = 0.0, scale: Any = 1.0, size: Any = None) -> Any:
        return self._mean(super().normal(loc, scale, size), loc)

    def random(self, *arguments: Any, **keywords: Any) -> Any:
        return self._mean(super().random(*arguments, **keywords), 0.5)

    def standard_normal(self, *arguments: Any, **keywords: Any) -> Any:
        return self._mean(super().standard_normal(*arguments, **keywords), 0.0)
