"""Checks what was recorded elsewhere, refusing the lot if any of it is malformed."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from safe_shield.core.feedback import Event
from safe_shield.map.mapping import Mapping, NetworkMapping
from safe_shield.simulation.recovery import CRASHED, OUTCOMES, RECOVERED
from safe_shield.system import System


def _outcome_index(outcome: Any) -> int:
    if isinstance(outcome, str):
        if outcome in OUTCOMES:
            return OUTCOMES.index(outcome)
    elif np.ndim(outcome) == 0 and outcome in (0, 1):
        return RECOVERED if outcome else CRASHED
    raise ValueError(f"an outcome must be true, false or one of {OUTCOMES}, got {outcome!r}")


def without_labels(values: Any, *, flat: bool = False) -> Any:
    """Return a DataFrame's or a Series's numbers, since a loop over one may yield its labels.

    Args:
        flat: Whether a single column stands for single values.
    """
    if not hasattr(values, "to_numpy"):
        return values
    values = values.to_numpy()
    return values[:, 0] if flat and values.shape[1:] == (1,) else values


def checked_rows(name: str, values: Any, size: int) -> np.ndarray:
    """Return (n, size) finite numbers as an array of our own, or say what is wrong with them."""
    try:
        rows = np.array(without_labels(values), dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be numbers, in rows of {size}: {error}") from error
    rows = rows.reshape(0, size) if rows.shape == (0,) else rows
    if rows.ndim != 2 or rows.shape[1] != size:
        raise ValueError(f"{name} must have shape (n, {size}), got {rows.shape}")
    if not np.isfinite(rows).all():
        raise ValueError(f"row {np.isfinite(rows).all(axis=1).argmin()} of {name} is not finite")
    return rows


def out_of_range(system: System, mapping: Mapping, states: np.ndarray) -> str:
    """Return a fault if most states lie outside the fit's range, which crashed ones are in too."""
    if not isinstance(mapping, NetworkMapping) or not len(states):
        return ""
    features = system.features_of(states[:: -(-len(states) // 1000)])
    low, high = mapping.scaling[:2]
    outside = ~((features >= low) & (features <= high))
    if outside.any(axis=1).mean() <= 0.5:
        return ""
    at = int(outside.sum(axis=0).argmax())
    return (
        f"its feature {at} runs from {features[:, at].min():.3g} to {features[:, at].max():.3g}, and "
        f"the fit's from {low[at]:.3g} to {high[at]:.3g}. Check the units, the axes and signs, and the "
        "order of the columns"
    )


def recorded_events(
    size: int,
    states: Any,
    outcomes: Sequence[Any] | np.ndarray,
    trajectories: Sequence[Any] | None,
    lead_ups: Sequence[Any] | None,
) -> list[Event]:
    """Check the arguments of `Shield.add_recoveries`, for states of `size` numbers."""
    states, outcomes = checked_rows("states", states, size), without_labels(outcomes, flat=True)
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
