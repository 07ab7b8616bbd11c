"""What a twin has found, and how well it predicts."""

import textwrap

import numpy as np
from matplotlib.figure import Figure

from safe_shield.plots.style import COLOURS, as_written, panels
from safe_shield.shield import Shield
from safe_shield.twin.model import spread
from safe_shield.twin.simulators import Simulators


def plot_twin(shield: Shield) -> Figure:
    """Draw the twin's error on held-out steps beside the simulator's, and each estimate in its range."""
    twin = shield.twin
    if twin is None or (found := twin.estimate) is None:
        raise ValueError(
            "this shield has no twin that has seen real steps; run it, or use add_transitions"
        )
    declared, entries = shield.system.parameters, np.arange(shield.state_size)
    figure, (row,) = panels(1, 1 + bool(declared), 5.2, 3.6)
    bars = {"twin": found.error}
    if not twin.problem and (windows := [w for w in twin.windows if w.held_out] or twin.windows):
        simulators = Simulators(shield.system)  # The twin's own may be at work in another thread.
        bars = {"nominal simulator": spread(simulators.errors(simulators.nominal, windows))} | bars
    for place, (name, error) in enumerate(bars.items()):
        shift, share = 0.4 * place - 0.2 * (len(bars) - 1), np.maximum(error / found.scale, 1e-6)
        row[0].bar(entries + shift, share, 0.4, color=COLOURS[name != "twin"], label=name)
    row[0].set(
        yscale="log",
        xlabel="state entry",
        ylabel="error / usual motion",
        title="Error on held-out steps",
    )
    row[0].set_ylim(bottom=5e-7)
    row[0].xaxis.get_major_locator().set_params(integer=True)
    for place, (name, (low, nominal, high)) in enumerate(declared.items()):
        axes, estimate = row[1], twin.parameters[name]
        axes.plot([0, 1], [place] * 2, color="#cccccc", lw=6, zorder=0)
        for value, colour, marker, rise in (
            (nominal, COLOURS[1], "s", -16),
            (estimate, COLOURS[0], "o", 9),
        ):
            at = ((value - low) / (high - low), place)
            axes.plot(*at, marker, color=colour)
            axes.annotate(
                f"{value:.4g}", at, (0, rise), textcoords="offset points", ha="center", color=colour
            )
        axes.set_yticks(range(len(declared)), list(declared))
        as_written(*axes.get_yticklabels())
        axes.set_xticks([0, 1], ["lowest", "highest"])
        axes.set(ylim=(len(declared) - 0.4, -0.6), title="Parameters")
    title = f"{'Trusted' if twin.trusted else 'Not trusted'}: {twin.describe()}"
    # Matplotlib's own wrapping reads dollar signs as mathematics, whatever it is told.
    lines = textwrap.fill(title, int(10 * figure.get_figwidth()), break_on_hyphens=False)
    as_written(figure.suptitle(lines))
    figure.legend(
        *row[0].get_legend_handles_labels(), loc="outside lower center", ncols=2, frameon=False
    )
    return figure
