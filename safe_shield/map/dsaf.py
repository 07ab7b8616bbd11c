"""The DSAF Γ_d: the prior, the real system's evidence, and their fusion."""

from dataclasses import dataclass

import numpy as np

from safe_shield.map.fusion import belief_of, feedback_belief, fuse, safe_share
from safe_shield.map.grid import OFF_GRID, Grid
from safe_shield.map.prior import TrainingBeliefs
from safe_shield.settings import FeedbackSettings

# A success vouches for this many states, ending a margin before the hand-over.
VOUCHED_STATES = 20
_FORGIVEN = 0.1  # So a start stays closed for as long as about one recovery from it in ten fails.


@dataclass(frozen=True)
class Stakes:
    """What the fit settled on, which tells the "lead_up" rule what an outcome is worth.

    Attributes:
        margin: h.
        crash_rate: The share of failures that the real system may have before a cell closes.
        safe_share: The share of safe evidence at which a cell closes.
        growth: What a success is worth for lifting a cell above its prior, against mending a failure.
    """

    margin: int
    crash_rate: float
    safe_share: float
    growth: float = 1.0


def closing_share(threshold: float, uncertainty: float) -> float:
    """Return the `safe_share` of `Stakes` for a p_t, when each label has this much uncertainty."""
    return float(np.clip(threshold / (1 - uncertainty), 0.01, 0.9999))


@dataclass
class BeliefMap:
    """Beliefs over a grid. Evidence is counted at once, but changes them only in `refresh`.

    Attributes:
        prior: (cells, 3) beliefs from simulation.
        support: (cells,) training states behind each of them.
        evidence: (2, cells) real evidence of safety and of danger.
        feedback: (cells, 3) beliefs from the real evidence alone.
        fused: (cells, 3) both together. Γ_d is the first column.
        training: The single training beliefs, if the GP revises them.
    """

    grid: Grid
    settings: FeedbackSettings
    stakes: Stakes
    prior: np.ndarray
    support: np.ndarray
    evidence: np.ndarray
    feedback: np.ndarray
    fused: np.ndarray
    training: TrainingBeliefs | None

    @classmethod
    def start(
        cls,
        grid: Grid,
        settings: FeedbackSettings,
        stakes: Stakes,
        prior: np.ndarray,
        support: np.ndarray,
        training: TrainingBeliefs | None = None,
    ) -> "BeliefMap":
        """Return the map before any feedback."""
        evidence, empty = np.zeros((2, grid.size)), belief_of(np.zeros(grid.size), 1.0)
        return cls(grid, settings, stakes, prior, support, evidence, empty, prior.copy(), training)

    @property
    def memory(self) -> int:
        """How many of the latest states an outcome can count for."""
        return 1 if self.settings.credit == "handover" else self.stakes.margin + VOUCHED_STATES

    def count(self, cells: np.ndarray, recovered: bool) -> None:
        """Count an outcome. `cells` are those of the latest states, ending with the hand-over's."""
        # A twin's prior already allows for the margin. Outcomes then concern just the last open state.
        margin = self.stakes.margin if self.stakes.growth == 1 else 1
        if self.settings.credit == "handover":
            credited = cells[-1:]
        elif recovered:
            credited = cells[: max(len(cells) - margin, 0)][-VOUCHED_STATES:]
            if not len(credited):
                # A start that feedback has closed gets no other evidence, and would stay closed for
                # good. So it vouches for itself, but only where the simulation had it open.
                start = cells[:1]
                credited = start[safe_share(*self.prior[start, :2].T) > self.stakes.safe_share]
        else:
            credited = cells[-margin - 1 :]
        np.add.at(self.evidence[0 if recovered else 1], credited[credited != OFF_GRID], 1)

    def forgive(self, cell: int) -> None:
        """Take a share off the failures around a cell from which a start was stopped, and recovered.

        Nothing else would visit that cell again, so failures elsewhere could keep it closed for good.
        """
        simulated, present = (safe_share(*each[[cell], :2].T)[0] for each in (self.prior, self.fused))
        closed_by_feedback = cell != OFF_GRID and present <= self.stakes.safe_share < simulated
        if closed_by_feedback and self.settings.credit == "lead_up":
            near = self.grid.blur(self.grid.count(np.array([cell])), self.settings.reach + 1) > 0
            self.evidence[1, near] *= 1 - _FORGIVEN

    def refresh(self) -> None:
        """Do the three steps of an adaptation. If any fails, the beliefs stay as they were."""
        prior = self.prior if self.training is None else self.training.revise(self.grid)
        if self.settings.credit == "handover":
            safe, unsafe = self.evidence
            feedback = feedback_belief(safe, unsafe, self.settings.beta, self.settings.gamma)
            fused = np.where(feedback[:, 2:] < 1, fuse(np.stack([prior, feedback])), prior)
        else:
            feedback, fused = self._pool(prior)
        if not np.isfinite(fused).all():
            raise FloatingPointError("the fused beliefs are not finite")
        self.prior, self.feedback, self.fused = prior, feedback, fused

    def _pool(self, prior: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Fuse by weight of evidence, in units of one failure.

        A success is worth `crash_rate` failures, so that a cell closes where the real system fails
        more often than was asked, whatever p_t is. A cell's prior is worth more failures the more
        simulated states stand behind it, so that bad luck cannot close the heart of the region.
        """
        stakes = self.stakes
        safe, unsafe = (self.grid.blur(counts, self.settings.reach) for counts in self.evidence)
        safe = safe * stakes.crash_rate
        unsafe = unsafe * (1 - stakes.safe_share) / stakes.safe_share
        typical = np.median(self.support[self.support >= 1]) if self.support.max() >= 1 else 1.0
        weight = self.settings.prior_strength * np.sqrt(np.maximum(self.support / typical, 0.1))
        total = weight + safe + unsafe
        simulated, grown = safe_share(prior[:, 0], prior[:, 1]), stakes.growth * safe
        ceiling = np.maximum(simulated, (weight * simulated + grown) / (weight + grown))
        share = np.minimum((weight * simulated + safe) / total, ceiling)
        fused = np.where((total > weight)[:, None], belief_of(share, prior[:, 2]), prior)
        return belief_of(safe_share(safe, unsafe), weight / total), fused
