"""Line plots: learning and crashes, and any score against any setting."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter

from safe_shield.plots.style import COLOURS, MARKERS, as_written, named_legend, panels


def plot_training(runs: Mapping[str, Sequence[Sequence[float]]]) -> Figure:
    """Draw returns and crashes. Each run lists (step, return, crashes so far) for its episodes."""
    figure, ((returns, crashes),) = panels(1, 2, 4.4, 3.2)
    return_lines, crash_lines = {}, {}
    for index, (name, episodes) in enumerate(runs.items()):
        steps, rewards, totals = np.reshape(episodes, (-1, 3)).T
        if not len(steps):
            continue
        colour, total = COLOURS[index % len(COLOURS)], f"{name}: {totals[-1]:,.0f}"
        parts = np.split(np.arange(len(steps)), np.searchsorted(steps, np.linspace(0, steps[-1], 30)))
        means = [(steps[part].mean(), rewards[part].mean()) for part in parts if len(part) > 1]
        (return_lines[name],) = returns.plot(*np.reshape(means, (-1, 2)).T, color=colour, label=name)
        (crash_lines[total],) = crashes.plot(steps, totals, color=colour, label=total)
    returns.set(title="Learning", xlabel="steps", ylabel="return of training episodes")
    crashes.set(title="Crashes in training", xlabel="steps", ylabel="crashes so far")
    for axes, lines in ((returns, return_lines), (crashes, crash_lines)):
        axes.xaxis.set_major_formatter(EngFormatter(sep=""))
        axes.grid(alpha=0.3)
        named_legend(axes, lines)
    return figure


def plot_curves(
    curves: Mapping[str, Sequence[Mapping[str, float]]],
    x: str,
    ys: Sequence[str],
    **axes_settings: Any,
) -> Figure:
    """Draw one panel for each key in `ys` against the key `x`, with a line for each named curve.

    Args:
        curves: Each curve's points, as rows of named values.
        **axes_settings: For `Axes.set`, such as `xscale="log"`.
    """
    figure, (row,) = panels(1, len(ys), *((7.0, 5.2) if len(ys) == 1 else (3.5, 3.6)))
    for axes, y in zip(row, ys, strict=True):
        for index, (name, points) in enumerate(curves.items()):
            style = {
                "color": COLOURS[index % len(COLOURS)],
                "marker": MARKERS[index % len(MARKERS)],
            }
            axes.plot([p[x] for p in points], [p[y] for p in points], label=name, ms=4, **style)
        axes.set(**{"xlabel": x, "ylabel": y} | axes_settings)
        as_written(axes.title, axes.xaxis.label, axes.yaxis.label)
        if "xticklabels" in axes_settings:
            as_written(*axes.get_xticklabels())
        if "yticklabels" in axes_settings:
            as_written(*axes.get_yticklabels())
        axes.grid(alpha=0.3)
    lines = dict(zip(curves, row[0].lines, strict=True))
    named_legend(figure, lines, loc="outside lower center", ncols=3)
    return figure
