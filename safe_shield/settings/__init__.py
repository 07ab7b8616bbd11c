"""Every number that a fit or an adaptation uses, grouped by stage, and the two presets.

The defaults of these classes are the paper's method. Field names are unique across groups, so any
of them can be given to `fit_shield` as a keyword.
"""

import dataclasses
import difflib
from collections.abc import Collection
from dataclasses import dataclass, field
from typing import Any

from safe_shield.settings.groups import (
    BackupSettings,
    DataSettings,
    EmbeddingSettings,
    FeedbackSettings,
    NetworkSettings,
    PriorSettings,
    RevisionSettings,
    ThresholdSettings,
    TwinSettings,
)

MAX_CELLS = 1_000_000
USUAL_CRASH_RATE = 0.002


@dataclass(frozen=True)
class Settings:
    """All the groups."""

    data: DataSettings = field(default_factory=DataSettings)
    embedding: EmbeddingSettings = field(default_factory=EmbeddingSettings)
    network: NetworkSettings = field(default_factory=NetworkSettings)
    prior: PriorSettings = field(default_factory=PriorSettings)
    revision: RevisionSettings = field(default_factory=RevisionSettings)
    feedback: FeedbackSettings = field(default_factory=FeedbackSettings)
    switch: ThresholdSettings = field(default_factory=ThresholdSettings)
    learning: TwinSettings = field(default_factory=TwinSettings)
    rescue: BackupSettings = field(default_factory=BackupSettings)

    def __post_init__(self) -> None:
        prior, threshold = self.prior, self.switch.threshold
        if threshold is not None and threshold >= 1 - prior.initial_uncertainty:
            raise ValueError(
                f"threshold {threshold} closes every cell: the prior never exceeds "
                f"1 - initial_uncertainty = {1 - prior.initial_uncertainty:g}"
            )
        if prior.cells**self.embedding.dimensions > MAX_CELLS:
            raise ValueError(f"the grid may have {MAX_CELLS:,} cells in all: lower cells")
        if self.embedding.perplexity >= self.embedding.landmarks - 1:
            raise ValueError("perplexity must be less than landmarks - 1")
        if self.data.source == "samples" and self.data.margins != (0,):
            raise ValueError("a margin needs source='exploration': pass margins=(0,) with samples")
        if not self.revision.revise:
            return
        if self.data.source != "samples" or prior.smoothing or prior.caution:
            raise ValueError("revise=True needs source='samples', smoothing=0 and caution=0")
        if self.revision.min_uncertainty > prior.initial_uncertainty:
            raise ValueError("min_uncertainty must not exceed initial_uncertainty")
        if self.data.states * self.revision.working_set > 5e8:
            raise ValueError(
                "states × working_set may be 5e8 (2 GB) at most: lower one, or pass revise=False"
            )

    def as_dict(self) -> dict[str, Any]:
        """Return every setting by name, without the groups."""
        return {name: value for group in vars(self).values() for name, value in vars(group).items()}

    def replace(self, **changes: Any) -> "Settings":
        """Return a copy with some settings changed, each checked."""
        for name in changes:
            require_setting(name)
        if changes.get("max_crash_rate") is not None:
            changes.setdefault("threshold", None)
        plain = {name: _plain(value) for name, value in changes.items()}
        return Settings(
            **{
                label: dataclasses.replace(group, **{k: plain[k] for k in vars(group) if k in plain})
                for label, group in vars(self).items()
            }
        )


def ignored_settings(
    settings: Settings,
    given: Collection[str],
    *,
    own_mapping: bool = False,
    own_prior: bool = False,
    sampled: bool = False,
) -> dict[str, str]:
    """Return those of the `given` names that have no effect among these settings, with the reason."""
    data, calibrated = settings.data, settings.switch.threshold is None
    exploring, by_lead_up = data.source == "exploration", settings.feedback.credit == "lead_up"
    rules = [
        (exploring, "source='samples'", ["states"]),
        (not (exploring or calibrated), "source='exploration'", ["episodes", "budget", "size"]),
        (
            not exploring,
            "source='exploration'",
            ["resumed_starts", "twin", "revision_budget", "certainty"],
        ),
        (not exploring and data.scout, "source='exploration'", ["scout"]),
        (not exploring and data.try_modes, "source='exploration'", ["try_modes"]),
        (not settings.learning.twin, "twin=True", ["revision_budget"]),
        (not data.spread_starts, "spread_starts=True", ["cross_starts"]),
        (not settings.revision.revise, "revise=True", [*vars(settings.revision)][1:]),
        (by_lead_up, "credit='handover'", ["beta", "gamma"]),
        (not by_lead_up, "credit='lead_up'", ["reach", "prior_strength"]),
        (not calibrated, "threshold=None", ["reserve"]),
        (not settings.network.label_weight, "label_weight above 0", ["hard_share", "withheld_share"]),
        (not (exploring or calibrated), "held-out episodes", ["candidates"]),
        (sampled and not exploring, "source='exploration'", ["spread_starts", "cross_starts"]),
        (sampled and not (exploring or calibrated), "source='exploration'", ["horizon"]),
        ("distance" in given, "DTW, and not your own distance", ["trajectory_points"]),
        (data.episodes is not None, "episodes=None", ["budget"]),
        (
            own_mapping,
            "the learned mapping",
            [*vars(settings.embedding), *vars(settings.network), "extent", "distance"],
        ),
        (own_prior, "the simulated prior", ["min_count", "empty_belief", "smoothing", "caution"]),
    ]
    return {
        name: f"it needs {needed}"
        for idle, needed, names in rules
        for name in given
        if idle and name in names
    }


def require_setting(name: str) -> None:
    """Refuse a name that is no setting, and suggest the nearest that is."""
    if name not in (known := Settings().as_dict()):
        close = difflib.get_close_matches(name, known, 1)
        hint = f"did you mean {close[0]!r}?" if close else f"they are {', '.join(known)}"
        raise ValueError(f"there is no setting {name!r}: {hint}")


def _plain(value: Any) -> Any:
    """Turn NumPy values and lists into what JSON can write and a frozen class can hash."""
    value = value.tolist() if hasattr(value, "tolist") else value
    return tuple(map(_plain, value)) if isinstance(value, list | tuple) else value


PRESETS = {
    "paper": Settings(),
    "default": Settings().replace(
        source="exploration",
        use_variants=True,
        margins=(1, 2, 3, 5, 8),
        landmarks=1500,
        iterations=375,
        hidden=(64, 32),
        training_steps=4000,
        batch_size=512,
        learning_rate=1e-2,
        label_weight=20.0,
        hard_share=0.2,
        withheld_share=0.3,
        guard_range=True,
        initial_uncertainty=0.01,
        smoothing=1.0,
        caution=0.3,
        revise=False,
        credit="lead_up",
        threshold=None,
        twin=True,
        candidates=3,
        weight_decay=0.8,
        resumed_starts=True,
        backup="auto",
        scout=True,
        try_modes=True,
    ),
}
