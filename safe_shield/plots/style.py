"""What all the plots share."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.text import Text

from safe_shield.shield import Shield

# Okabe and Ito's colours and viridis stay distinct under the common kinds of colour blindness.
COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#000000")
MARKERS = "osD^vPX"
SAFE, UNSAFE = COLOURS[:2]
SCALE = "viridis"


def panels(rows: int, columns: int, width: float = 4.0, height: float = 3.8) -> tuple[Figure, Any]:
    """Return a figure that pyplot does not know of, and its (rows, columns) axes."""
    figure = Figure(figsize=(width * columns + 0.8, height * rows + 0.3), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False)


def as_written(*texts: Text) -> None:
    """Have a user's words drawn as they are, and not read as mathematics or TeX."""
    for text in texts:
        text.set(parse_math=False, usetex=False)


def named_legend(owner: Any, handles: Mapping[str, Any], **settings: Any) -> None:
    """Give axes or a figure a legend of a user's names."""
    if not handles:
        return
    # The names go in afterwards, since Matplotlib drops any that begins with an underscore.
    legend = owner.legend(list(handles.values()), [" "] * len(handles), frameon=False, **settings)
    for text, name in zip(legend.get_texts(), handles, strict=True):
        text.set_text(name)
        as_written(text)


def from_above(shield: Shield, layer: str = "fused") -> np.ndarray:
    """Return a layer's Γ_d as (rows, columns), lowest row first. In 3-D each is its column's best."""
    cells = shield.beliefs.grid.cells
    return getattr(shield.beliefs, layer)[:, 0].reshape(cells, cells, -1).max(axis=2).T
