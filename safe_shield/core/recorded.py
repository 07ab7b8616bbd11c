"""Turns recoveries that were recorded elsewhere into events, refusing the lot if any is malformed."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from safe_shield.core.feedback import Event
from safe_shield.simulation.recovery import CRASHED, OUTCOMES, RECOVERED


def _outcome_index(outcome: Any) -> int:
    if isinstance(outcome, str):
        if outcome in OUTCOMES:
            return OUTCOMES.index(outcome)
    elif np.ndim(outcome) == 0 and outcome in (0, 1):
        return RECOVERED if outcome else CRASHED
    raise ValueError(f"an outcome must be true, false or one of {OUTCOMES}, got {outcome!r}")


def checked_rows(name: str, values: Any, size: int) -> np.ndarray:
    """Return (n, size) finite numbers as an array of our own, or say what is wrong with them."""
    rows = np.array(values, dtype=np.float64)
    rows = rows.reshape(0, size) if rows.shape == (0,) else rows
    if rows.ndim != 2 or rows.shape[1] != size:
        raise ValueError(f"{name} must have shape (n, {size}), got {rows.shape}")
    if not np.isfinite(rows).all():
        raise ValueError(f"row {np.isfinite(rows).all(axis=1).argmin()} of {name} is not finite")
    return rows


def recorded_events(
    size: int,
    states: Any,
    outcomes: Sequence[Any] | np.ndarray,
    trajectories: Sequence[Any] | None,
    lead_ups: Sequence[Any] | None,
) -> list[Event]:
    """Check the arguments of `Shield.add_recoveries`, for states of `size` numbers."""
    states = checked_rows("states", states, size)
    for name, values in {
        "outcomes": outcomes,
        "trajectories": trajectories,
        "lead_ups": lead_ups,
    }.items():
        if values is not None and (not hasattr(values, "__len__") or len(values) != len(states)):
            raise ValueError(f"{name} must have one entry for each of the {len(states)} states")
    events = []
    for index, outcome in enumerate(outcomes):
        before = [] if lead_ups is None else lead_ups[index]
        lead_up = np.vstack([checked_rows(f"lead_ups[{index}]", before, size), states[index]])
        during = [] if trajectories is None else trajectories[index]
        trajectory = checked_rows(f"trajectories[{index}]", during, size)
        events.append(Event(lead_up, _outcome_index(outcome), trajectory if len(trajectory) else None))
    return events
