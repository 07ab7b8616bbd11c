"""The errors and the warning that callers may want to catch, and the checks behind most others."""

import math
import numbers
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np


class BadSystemError(ValueError):
    """A `System` cannot be fitted or run as it stands. The message names the fix."""


class NoBackupError(BadSystemError):
    """The backup that was tried does not hold the plant. Another one may."""


class ShieldFileError(ValueError):
    """A shield file is damaged, foreign, too new, too large, or for another system."""


class ShieldWarning(UserWarning):
    """The shield carries on, but not as well as it was asked to."""


def warn(message: str) -> None:
    """Give a `ShieldWarning`."""
    warnings.warn(message, ShieldWarning, stacklevel=3)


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
    if type(value) is np.ndarray:
        try:
            if value.size <= 32 and math.isfinite(sum(value.tolist())):
                return True  # Several times quicker than a ufunc, for a short vector.
        except (TypeError, ValueError):
            if value.dtype.kind == "O":
                return is_finite(value.ravel().tolist())
    elif isinstance(value, int | np.integer | str):
        return True
    elif isinstance(value, Mapping):
        return all(map(is_finite, value.values()))
    elif isinstance(value, tuple | list):  # A graph with no edges holds None.
        return all(part is None or is_finite(part) for part in value)
    return bool(np.isfinite(np.asarray(value, dtype=np.float64)).all())
