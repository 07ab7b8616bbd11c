"""The safe region, drawn for a reader who has not met the method."""

import textwrap
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.colors import ListedColormap, TwoSlopeNorm
from matplotlib.figure import Figure
from matplotlib.patches import Patch, Rectangle

from safe_shield.plots.style import COLOURS, from_above, panels
from safe_shield.shield import Shield

_CLOSED = colormaps["Greys"](np.linspace(0.45, 0.1, 128))
_OPEN = colormaps["Greens"](np.linspace(0.45, 0.65, 128))
_NARROW = 0.25  # Open cells that span less of the map's width than this are shown enlarged too.
_DOT = {"s": 12, "edgecolors": "white", "linewidths": 0.3}


def _hand_overs(shield: Shield) -> dict[str, tuple[np.ndarray, dict[str, Any]]]:
    """Return the places and the marker of each kind of hand-over in the log, by its label."""
    log, foreseen = shield.feedback.arrays(), np.array(shield.feedback.foreseen, bool)
    points, good = shield.project(log["state"])[:, :2], log["outcome"] == "recovered"
    kinds: dict[str, tuple[np.ndarray, dict[str, Any]]] = {
        "Recovered; the look-ahead had let the agent go this far": (
            good & foreseen,
            _DOT | {"c": COLOURS[0]},
        ),
        "Recovered; the map had let it go this far": (
            good & ~foreseen,
            _DOT | {"c": "black", "marker": "s"},
        ),
        "Not recovered": (~good, {"s": 70, "c": COLOURS[1], "marker": "X", "edgecolors": "white"}),
    }
    return {
        f"{label} ({rows.sum():,})": (points[rows], style)
        for label, (rows, style) in kinds.items()
        if rows.any() or label == "Not recovered"
    }


def _close_up(is_open: np.ndarray, extent: float) -> tuple[float, float] | None:
    """Return the range of y1 to enlarge, if the open cells are a narrow strip."""
    columns, cells = np.flatnonzero(is_open.any(axis=0)), len(is_open)
    if not len(columns) or (width := columns[-1] + 1 - columns[0]) >= _NARROW * cells:
        return None
    edges = np.linspace(-extent, extent, cells + 1)
    return edges[max(columns[0] - width, 0)], edges[min(columns[-1] + 1 + width, cells)]


def _caption(shield: Shield) -> str:
    text = (
        "A learned mapping gives each state of the plant a place on this map. The axes have no units, "
        "and a region's area does not tell how many states are in it. Each mark is a hand-over, where "
        "the backup took control. The cells are shown as they are now."
    )
    if any(shield.feedback.foreseen):
        text += (
            " Blue marks can lie deep in closed cells: the look-ahead tries each action on a model of "
            "the plant, and lets the agent go on for as long as the backup could still recover. It can "
            "also refuse an action in an open cell."
        )
    if shield.beliefs.grid.dimensions == 3:
        text += " The map has three dimensions; each pixel shows the safest cell along the third."
    return text


def plot_safe_region(shield: Shield) -> Figure:
    """Draw the map's open and closed cells, and where the backup took over on the real system."""
    safety, extent = from_above(shield), shield.beliefs.grid.extent
    close_up = _close_up(safety > shield.threshold, extent)
    figure, (row,) = panels(1, 2, 4.9, 5.9) if close_up else panels(1, 1, 7.6, 6.6)
    # The colour jumps just above the threshold, so that no closed cell looks like an open one.
    edge = float(np.clip(shield.threshold + 1e-9, 1e-9, 1 - 1e-9))
    colours = {"cmap": ListedColormap([*_CLOSED, *_OPEN]), "norm": TwoSlopeNorm(edge, 0, 1)}
    hand_overs, span = _hand_overs(shield), (-extent, extent)
    for axes in row:
        image = axes.imshow(safety, origin="lower", extent=span * 2, aspect="auto", **colours)
        marks = [axes.scatter(*at.T, label=label, **style) for label, (at, style) in hand_overs.items()]
        axes.set(xlim=span, ylim=span, xlabel="First coordinate, $y_1$")
    row[0].set(ylabel="Second coordinate, $y_2$", title="The whole map" if close_up else "")
    if close_up:
        row[1].set(xlim=close_up, title="The dashed box, enlarged", yticklabels=[])
        corner, size = (close_up[0], -extent), (close_up[1] - close_up[0], 2 * extent)
        row[0].add_patch(Rectangle(corner, *size, fill=False, ls="--", lw=1.2, clip_on=False))
    bar = figure.colorbar(image, ax=row, label=r"Belief that the backup can recover, $\Gamma_d$")
    bar.set_ticks([0, edge, 1], labels=["0", f"$p_t$ = {shield.threshold:.3g}", "1"])
    cells = [
        Patch(color=_OPEN[64], label="Open: the agent may act"),
        Patch(color=_CLOSED[64], label="Closed: by the map alone, the backup takes over"),
        Patch(alpha=0, label=" "),  # It keeps the hand-overs in a column of their own.
    ][: max(len(marks), 2)]
    figure.legend(handles=cells + marks, loc="outside lower center", ncols=2, frameon=False, fontsize=9)
    figure.suptitle(
        textwrap.fill(_caption(shield), int(13 * figure.get_figwidth())), fontsize=10, x=0.02, ha="left"
    )
    return figure
