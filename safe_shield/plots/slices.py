"""Γ_d over two entries of the state, in the user's own units."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from matplotlib.patheffects import withStroke

from safe_shield.errors import require_count
from safe_shield.plots.maps import draw_safety, finish
from safe_shield.plots.style import UNSAFE, as_written, panels
from safe_shield.shield import Shield
from safe_shield.system import without_unit

_FAILED, _PATH = "#c8c8c8", "black"


def slice_entries(shield: Shield, entries: Sequence[int | str]) -> list[int]:
    """Return the indices of two entries of the state. A name may leave out its unit."""
    names, found = shield.system.entry_names(shield.state_size), list[Any]()
    for entry in [entries] if isinstance(entries, str) else entries:
        if isinstance(entry, str):
            named = [at for at, name in enumerate(names) if entry in (name, without_unit(name))]
            if len(named) != 1:
                raise ValueError(f"{entry!r} does not name one entry of the state; they are {names}")
            found += named
        else:
            require_count("each of entries", entry, 0, shield.state_size - 1)
            found.append(entry)
    if len(found) != 2 or found[0] == found[1]:
        raise ValueError(f"entries must be two different entries of the state, got {entries!r}")
    return found


def _states(name: str, values: Any, size: int) -> np.ndarray:
    states = np.array(values, np.float64) if len(values) else np.empty((0, size))
    if states.ndim != 2 or states.shape[1] != size:
        raise ValueError(f"{name} must have the shape (n, {size}), got {states.shape}")
    return states


def _usual_spans(shield: Shield, entries: list[int], marked: np.ndarray) -> np.ndarray:
    """Return the (2, 2) ranges that hold the `marked` states, or with none what the fit saw."""
    if len(marked := marked[np.isfinite(marked).all(axis=1)]):
        ends, share = np.quantile(marked[:, entries], [0, 1], axis=0), 0.25
    else:
        seen = shield.probes if shield.landmarks is None else shield.landmarks.states
        ends, share = np.quantile(seen[:, entries], [0.005, 0.995], axis=0), 0.05
    room = np.where(ends[1] > ends[0], share * (ends[1] - ends[0]), 1.0)
    return np.column_stack([ends[0] - room, ends[1] + room])


def _draw_paths(axes: Any, paths: list[np.ndarray], interventions: np.ndarray) -> list[Any]:
    """Draw (n, 2) points, and return what the legend should show of them."""
    style: dict[str, Any] = {"color": _PATH, "linewidth": 0.8, "zorder": 4, "label": "the agent's paths"}
    outline = [withStroke(linewidth=1.6, foreground="white", alpha=0.6)]  # For where Γ_d is dark.
    keys = [axes.plot(*path.T, path_effects=outline, **style)[0] for path in paths][:1]
    if len(interventions):
        label = f"the shield stepped in ({len(interventions)})"
        keys.append(
            axes.scatter(*interventions.T, 22, UNSAFE, edgecolors="white", zorder=5, label=label)
        )
    return keys


def _named(values: Any) -> dict[str, Any]:
    return dict(values) if isinstance(values, Mapping) else {"": values}


def plot_slice(
    shield: Shield | Mapping[str, Shield],
    entries: Sequence[int | str],
    state: Any,
    *,
    ranges: Sequence[Sequence[float]] | None = None,
    labels: Sequence[str] | None = None,
    resolution: int = 160,
    paths: Sequence[Any] = (),
    interventions: Any = (),
) -> Figure:
    """Draw Γ_d and the threshold over two entries of the state, with the others held at `state`.

    Args:
        shield: One, or several by name for a row each.
        entries: Along x and along y, by index or by one of the system's `state_names`.
        state: One, or several by name for a column each.
        ranges: (lowest, highest) of each of the two. By default, what the paths cover, or else
            what the fit saw.
        labels: Of the two axes, if not the entries' names.
        resolution: Points along each axis.
        paths: Each is (steps, state size) states, and is drawn as a line.
        interventions: (n, state size) states in which the shield stepped in.
    """
    shields, states = (
        _named(shield),
        {name: np.array(x, np.float64) for name, x in _named(state).items()},
    )
    first = next(iter(shields.values()))
    shown = slice_entries(first, entries)
    lines = [_states("each of paths", path, first.state_size) for path in paths]
    marks = _states("interventions", interventions, first.state_size)
    require_count("resolution", resolution, 2, 2000)
    for held in states.values():
        if held.shape != (first.state_size,) or not np.isfinite(held).all():
            raise ValueError(f"state must be {first.state_size} finite numbers, got {held}")
    usual = _usual_spans(first, shown, np.concatenate([marks, *lines]))
    spans = usual if ranges is None else np.array(ranges, np.float64)
    if spans.shape != (2, 2) or not (np.isfinite(spans).all() and (spans[:, 0] < spans[:, 1]).all()):
        raise ValueError(f"ranges must be (lowest, highest) for each of the two entries, got {ranges!r}")
    centres = (
        spans[:, :1] + np.ptp(spans, axis=1, keepdims=True) * (np.arange(resolution) + 0.5) / resolution
    )
    names = first.system.entry_names(first.state_size)
    x_label, y_label = labels or [names[entry] for entry in shown]

    figure, grid = panels(len(shields), len(states), 4.2, 4.0)
    keys, drawn = list[Any](), list[Any]()
    for row, (shield_name, each) in zip(grid, shields.items(), strict=True):
        for axes, (state_name, held) in zip(row, states.items(), strict=True):
            points = np.tile(held, (resolution**2, 1))
            points[:, shown] = np.stack(np.meshgrid(*centres), axis=-1).reshape(-1, 2)
            safety, extent = each.safety(points).reshape(resolution, -1), tuple(spans.ravel())
            image = draw_safety(axes, safety, each.threshold, extent)
            failed = np.reshape([each.system.has_failed(point, False) for point in points], safety.shape)
            if failed.any():
                axes.contourf(
                    failed, [0.5, 1.5], colors=_FAILED, origin="lower", extent=extent, zorder=3
                )
                keys = [Patch(color=_FAILED, label="crashed")]
            drawn = _draw_paths(axes, [line[:, shown] for line in lines], marks[:, shown])
            title = ", ".join(filter(None, map(str, [shield_name, state_name])))
            axes.set(xlabel=x_label, ylabel=y_label, xlim=spans[0], ylim=spans[1], aspect="auto")
            axes.locator_params(axis="x", nbins=6)  # More labels than that can run together.
            as_written(axes.xaxis.label, axes.yaxis.label)
            if title:
                as_written(axes.set_title(title))
            else:
                axes.set_title(f"$p_t$ = {each.threshold:.3g}")
    return finish(figure, image, grid, keys + drawn)
