"""The errors and the warning that callers may want to catch, and the checks behind most others."""

import math
import numbers
from collections.abc import Mapping
from typing import Any

import numpy as np


class BadSystemError(ValueError):
    """A `System` cannot be fitted or run as it stands. The message names the fix."""


class ShieldFileError(ValueError):
    """A shield file is damaged, foreign, too new, too large, or for another system."""


class ShieldWarning(UserWarning):
    """The shield carries on, but not as well as it was asked to."""


def require_number(
    name: str, value: Any, low: float, high: float = math.inf, *, ends: str = "[]"
) -> None:
    """Refuse all but a finite number in a range. `ends` is "[]", "(]", "[)" or "()"."""
    if not (
        isinstance(value, numbers.Real)
        and not isinstance(value, bool)
        and math.isfinite(value)
        and (
            low < float(value) < high
            or (value, ends[0]) == (low, "[")
            or (value, ends[1]) == (high, "]")
        )
    ):
        span = f"{ends[0]}{low:g}, {high:g}{')' if math.isinf(high) else ends[1]}"
        raise ValueError(f"{name} must be a finite number in {span}, got {value!r}")


def require_count(name: str, value: Any, low: int, high: float = math.inf) -> None:
    """Refuse all but a whole number from `low` to `high`."""
    whole = isinstance(value, numbers.Integral) and not isinstance(value, bool)
    if not (whole and low <= value <= high):
        span = f"at least {low}" if math.isinf(high) else f"from {low} to {high}"
        raise ValueError(f"{name} must be a whole number, {span}, got {value!r}")


def require_choice(name: str, value: Any, choices: Any) -> None:
    """Refuse all but one of `choices`."""
    if value not in tuple(choices):
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, got {value!r}")


def is_finite(value: Any) -> bool:
    """Tell whether a state, or an action of any space, is free of NaN and infinity."""
    if type(value) is np.ndarray and value.ndim == 1 and len(value) <= 32:
        return math.isfinite(sum(value.tolist()))  # Several times quicker than a ufunc here.
    if isinstance(value, int | np.integer | str):
        return True
    if isinstance(value, Mapping):
        return all(map(is_finite, value.values()))
    if isinstance(value, tuple | list):
        return all(map(is_finite, value))
    return bool(np.isfinite(np.asarray(value, dtype=np.float64)).all())
