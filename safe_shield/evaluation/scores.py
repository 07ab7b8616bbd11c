"""How well safety estimates match the true labels of held-out states."""

from typing import Any

import numpy as np
from sklearn.metrics import brier_score_loss, roc_auc_score

from safe_shield.intervals import rate_interval


def held_out_scores(safety: np.ndarray, safe: np.ndarray, threshold: float) -> dict[str, Any]:
    """Score (n,) estimates against (n,) true labels. A state is accepted above `threshold`.

    The AUC's 95% interval is Hanley and McNeil's, and the two shares' are exact.
    """
    accepted, auc = safety > threshold, float(roc_auc_score(safe, safety))
    good, bad, taken = int(safe.sum()), int((~safe).sum()), int(accepted.sum())
    wrong, right = int((accepted & ~safe).sum()), int((accepted & safe).sum())
    spread = (good - 1) * (auc / (2 - auc) - auc**2) + (bad - 1) * (2 * auc**2 / (1 + auc) - auc**2)
    radius = 1.96 * float(np.sqrt(max(auc * (1 - auc) + spread, 0) / (good * bad)))
    return {
        "states": len(safe),
        "accepted": taken,
        "auc": auc,
        "auc_interval": (max(auc - radius, 0.0), min(auc + radius, 1.0)),
        "brier": float(brier_score_loss(safe, safety.clip(0, 1))),
        "unsafe_among_accepted": wrong / taken if taken else None,
        "unsafe_among_accepted_interval": rate_interval(wrong, taken),
        "accepted_among_safe": right / good,
        "accepted_among_safe_interval": rate_interval(right, good),
    }
