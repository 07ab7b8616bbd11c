"""Γ_d over two entries of the state, in the user's own units."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from safe_shield.errors import require_count
from safe_shield.plots.maps import draw_safety, finish
from safe_shield.plots.style import as_written, panels
from safe_shield.shield import Shield

_FAILED = "#c8c8c8"


def _usual_range(shield: Shield, entry: int) -> tuple[float, float]:
    seen = (shield.probes if shield.landmarks is None else shield.landmarks.states)[:, entry]
    low, high = np.quantile(seen, [0.005, 0.995])
    room = 0.05 * (high - low) or 1.0
    return float(low - room), float(high + room)


def _named(values: Any) -> dict[str, Any]:
    return dict(values) if isinstance(values, Mapping) else {"": values}


def plot_slice(
    shield: Shield | Mapping[str, Shield],
    entries: Sequence[int],
    state: Any,
    *,
    ranges: Sequence[Sequence[float]] | None = None,
    labels: Sequence[str] | None = None,
    resolution: int = 160,
) -> Figure:
    """Draw Γ_d and the threshold over two entries of the state, with the others held at `state`.

    Args:
        shield: One, or several by name for a row each.
        entries: The indices of the entries along x and along y.
        state: One, or several by name for a column each.
        ranges: (lowest, highest) of each of the two. By default, what the fit saw.
        labels: Of the two axes, such as ("x (m)", "y (m)").
        resolution: Points along each axis.
    """
    shields, states = (
        _named(shield),
        {name: np.array(x, np.float64) for name, x in _named(state).items()},
    )
    first = next(iter(shields.values()))
    if len(entries) != 2 or entries[0] == entries[1]:
        raise ValueError(f"entries must be two different indices of the state, got {entries!r}")
    for entry in entries:
        require_count("each of entries", entry, 0, first.state_size - 1)
    require_count("resolution", resolution, 2, 2000)
    for held in states.values():
        if held.shape != (first.state_size,) or not np.isfinite(held).all():
            raise ValueError(f"state must be {first.state_size} finite numbers, got {held}")
    spans = np.array(
        [_usual_range(first, entry) for entry in entries] if ranges is None else ranges, np.float64
    )
    if spans.shape != (2, 2) or not (np.isfinite(spans).all() and (spans[:, 0] < spans[:, 1]).all()):
        raise ValueError(f"ranges must be (lowest, highest) for each of the two entries, got {ranges!r}")
    centres = (
        spans[:, :1] + np.ptp(spans, axis=1, keepdims=True) * (np.arange(resolution) + 0.5) / resolution
    )
    x_label, y_label = labels or [f"state entry {entry}" for entry in entries]

    figure, grid = panels(len(shields), len(states), 4.2, 4.0)
    keys = []
    for row, (shield_name, each) in zip(grid, shields.items(), strict=True):
        for axes, (state_name, held) in zip(row, states.items(), strict=True):
            points = np.tile(held, (resolution**2, 1))
            points[:, list(entries)] = np.stack(np.meshgrid(*centres), axis=-1).reshape(-1, 2)
            safety, extent = each.safety(points).reshape(resolution, -1), tuple(spans.ravel())
            image = draw_safety(axes, safety, each.threshold, extent)
            failed = np.reshape([each.system.has_failed(point, False) for point in points], safety.shape)
            if failed.any():
                axes.contourf(
                    failed, [0.5, 1.5], colors=_FAILED, origin="lower", extent=extent, zorder=3
                )
                keys = [Patch(color=_FAILED, label="crashed")]
            title = ", ".join(filter(None, map(str, [shield_name, state_name])))
            axes.set(xlabel=x_label, ylabel=y_label, aspect="auto")
            as_written(axes.xaxis.label, axes.yaxis.label)
            if title:
                as_written(axes.set_title(title))
            else:
                axes.set_title(f"$p_t$ = {each.threshold:.3g}")
    return finish(figure, image, grid, keys)
