"""The embedding and the DSAF. A 3-D map is shown from above: each pixel is its column's best."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patheffects import withStroke

from safe_shield.plots.style import SAFE, SCALE, UNSAFE, as_written, from_above, panels
from safe_shield.shield import Shield

_LAYERS = {"prior": "Prior", "feedback": "Feedback", "fused": "Fused"}
# The edge stands out by lightness at both ends of the scale, whatever colours a reader can tell apart.
_CONTOUR, _RIM = "white", "#444444"


def _frame(axes: Any, shield: Shield, title: str) -> None:
    span = (-shield.beliefs.grid.extent, shield.beliefs.grid.extent)
    axes.set(xlim=span, ylim=span, xlabel="$y_1$", ylabel="$y_2$", title=title, aspect="equal")
    as_written(axes.title)


def _draw_map(axes: Any, shield: Shield, layer: str, title: str) -> Any:
    extent = shield.beliefs.grid.extent
    image = draw_safety(axes, from_above(shield, layer), shield.threshold, (-extent, extent) * 2)
    _frame(axes, shield, title)
    return image


def draw_safety(axes: Any, safety: np.ndarray, threshold: float, extent: tuple[float, ...]) -> Any:
    """Draw (rows, columns) values of Γ_d, lowest row first, with the edge of the open ones."""
    image = axes.imshow(safety, cmap=SCALE, vmin=0, vmax=1, origin="lower", extent=extent)
    if (is_open := safety > threshold).any() and not is_open.all():
        # Enlarged first, so that the contour follows the cells' edges.
        outline = np.kron(is_open, np.ones((6, 6)))
        edge = axes.contour(
            outline, [0.5], colors=_CONTOUR, linewidths=0.7, origin="lower", extent=extent
        )
        edge.set_path_effects([withStroke(linewidth=2, foreground=_RIM)])
    return image


def finish(figure: Figure, image: Any, axes: Any, extra: list[Any] | None = None) -> Figure:
    """Add the scale of Γ_d, and the legend."""
    figure.colorbar(image, ax=axes, label=r"$\Gamma_d$, belief that the state is safe", shrink=0.8)
    outline = [withStroke(linewidth=4, foreground=_RIM)]
    edge = Line2D(
        [], [], color=_CONTOUR, path_effects=outline, label=r"edge of the open cells, $\Gamma_d = p_t$"
    )
    figure.legend(handles=[edge, *(extra or [])], loc="outside lower center", ncols=2, frameon=False)
    return figure


def plot_shields(shields: Mapping[str, Shield]) -> Figure:
    """Draw the Γ_d of several shields side by side, under their titles, on one colour scale."""
    figure, (row,) = panels(1, len(shields), 3.4, 3.7)
    for axes, (title, shield) in zip(row, shields.items(), strict=True):
        image = _draw_map(axes, shield, "fused", title)
    return finish(figure, image, row)


def plot_adaptation(*stages: Shield) -> Figure:
    """Draw the prior, feedback and fused DSAF of each shield, such as copies made as one adapts."""
    several = len(stages) > 1
    figure, grid = panels(*((3, len(stages)) if several else (1, 3)), 3.2, 3.2 if several else 3.6)
    for column, shield in zip(grid.T if several else grid, stages, strict=True):
        for axes, (layer, name) in zip(column, _LAYERS.items(), strict=True):
            image = _draw_map(axes, shield, layer, f"{name}, N = {shield.updates}")
    return finish(figure, image, grid)


def plot_embedding(shield: Shield, states: Any = None, safe: Any = None) -> Figure:
    """Draw the landmarks where t-SNE put them and where the network does.

    Args:
        states: (n, state size) held-out states, for a third panel.
        safe: (n,) whether the backup recovered from each of them.
    """
    if (states is None) != (safe is None):
        raise ValueError("give both the held-out states and whether each is safe, or neither")
    clouds = {}
    if (landmarks := shield.landmarks) is not None:
        clouds["t-SNE"] = (landmarks.points, landmarks.recovered)
        clouds["Network, same states"] = (shield.project(landmarks.states), landmarks.recovered)
    if states is not None:
        clouds["Held-out states"] = (shield.project(states), np.asarray(safe, dtype=bool))
    if not clouds:
        raise ValueError("a shield with its own mapping has no embedding: give states to draw")
    figure, (row,) = panels(1, len(clouds), 4.0, 4.4)
    for axes, (title, (points, labels)) in zip(row, clouds.items(), strict=True):
        # One call for both kinds, so that neither is drawn over the other.
        axes.scatter(*points[:, :2].T, c=np.where(labels, SAFE, UNSAFE), s=4, lw=0, alpha=0.7)
        _frame(axes, shield, title)
    keys = [Line2D([], [], marker="o", ls="", color=colour) for colour in (SAFE, UNSAFE)]
    figure.legend(keys, ["safe", "unsafe"], loc="outside lower center", ncols=2, frameon=False)
    return figure
