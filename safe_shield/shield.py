"""`Shield`: the map, its twin and its file, as one object."""

import os
from typing import Any, Self

from safe_shield.core.learning import LearningShield
from safe_shield.core.map import Landmarks
from safe_shield.core.mapping import CustomMapping
from safe_shield.core.rules import Decisions
from safe_shield.files.identity import Identity
from safe_shield.files.storage import load_shield, save_shield
from safe_shield.system import System

__all__ = ["Decisions", "Landmarks", "Shield"]


class Shield(LearningShield):
    """A map of where the backup can still recover. Get one from `fit_shield` or `Shield.load`.

    Several wrappers and supervisors may share one shield, from any threads. Gymnasium deep-copies
    an env's keywords, so `copy.deepcopy` returns the same shield; `copy()` makes an independent one.

    Attributes:
        system: As given, with whatever the fit found.
        feedback: The log of the real system's recoveries.
        updates: The number of adaptations so far.
        report: How the shield did on held-out simulated episodes. None for the paper's preset.
        twin: What it has learned of the real plant. None for the paper's preset.
        revision: How the map did on the twin, once that has revised it.
        beliefs: The grid, with the prior, feedback and fused beliefs.
        landmarks: The states that t-SNE embedded. None with a mapping of your own.
        origin: The preset and seed of the fit.
    """

    def __init__(self, *parts: Any, identity: Identity | None = None, **more: Any) -> None:
        super().__init__(*parts, **more)
        # Taken now, so that a save needs no simulator and never calls the controller.
        self.identity = identity or Identity.of(self.system, self.probes)
        if identity is None:  # A file's system is checked first.
            self.prepare()

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a snapshot to one file, from any thread. An old file stays whole until then."""
        save_shield(self, path)

    @classmethod
    def load(
        cls, path: str | os.PathLike[str], system: System, *, mapping: CustomMapping | None = None
    ) -> Self:
        """Read a shield that was fitted for `system`. A file holds no code, so pass that again.

        Whatever the fit found by itself comes back from the file.

        Raises:
            ShieldFileError: The file is damaged, foreign, too new, too large or for another system.
        """
        return load_shield(path, system, mapping, cls)

    def export(self, path: str | os.PathLike[str]) -> None:
        """Write the map as adapted so far to one ONNX file, from `features` to `safety`."""
        from safe_shield.files.export import export_shield  # ONNX is an extra.

        export_shield(self, path)
