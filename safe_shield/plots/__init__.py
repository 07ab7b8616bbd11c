"""Pictures of any shield. Each function returns a Matplotlib `Figure`, and none needs a display."""

from safe_shield.plots.curves import plot_curves, plot_training
from safe_shield.plots.episodes import plot_episodes
from safe_shield.plots.maps import plot_adaptation, plot_embedding, plot_shields
from safe_shield.plots.region import plot_safe_region
from safe_shield.plots.slices import plot_slice
from safe_shield.plots.twins import plot_twin

__all__ = [
    "plot_adaptation",
    "plot_curves",
    "plot_embedding",
    "plot_episodes",
    "plot_safe_region",
    "plot_shields",
    "plot_slice",
    "plot_training",
    "plot_twin",
]
