"""The paper's formulas for making and fusing beliefs."""

import numpy as np

from safe_shield.settings import RevisionSettings

# Below this a belief counts as certain, so that weights of 1/μ cannot overflow when summed.
_CERTAIN = 1e-200


def belief_of(safe_share: np.ndarray, uncertainty: np.ndarray | float) -> np.ndarray:
    """Split what `uncertainty` leaves between safe and unsafe."""
    share, doubt = np.broadcast_arrays(np.asarray(safe_share, dtype=np.float64), uncertainty)
    return np.stack([share * (1 - doubt), (1 - share) * (1 - doubt), doubt], axis=-1)


def fuse_groups(beliefs: np.ndarray, groups: np.ndarray, group_count: int) -> np.ndarray:
    """Fuse (n, 3) beliefs within each of their (n,) groups, by weighted belief fusion.

    The paper's products of μ underflow near 800 beliefs. Dividing them out leaves a mean with
    weights (1 - μ)/μ. Certain beliefs (μ = 0) share their group equally and silence the rest, and a
    group with no information stays (0, 0, 1).
    """
    uncertainty = beliefs[:, 2]
    certain = uncertainty < _CERTAIN
    decided = np.bincount(groups, certain, group_count) > 0
    weights = np.where(decided[groups], certain, (1 - uncertainty) / np.maximum(uncertainty, _CERTAIN))
    sums = np.stack([np.bincount(groups, weights * mass, group_count) for mass in beliefs.T], -1)
    total = sums.sum(axis=-1, keepdims=True)
    return np.where(total > 0, sums / np.where(total > 0, total, 1), (0.0, 0.0, 1.0))


def fuse(beliefs: np.ndarray) -> np.ndarray:
    """Fuse along the first axis: (k, ..., 3) beliefs become (..., 3)."""
    beliefs = np.asarray(beliefs, dtype=np.float64)
    count = int(np.prod(beliefs.shape[1:-1]))
    groups = np.tile(np.arange(count), len(beliefs))
    return fuse_groups(beliefs.reshape(-1, 3), groups, count).reshape(beliefs.shape[1:])


def safe_share(safe: np.ndarray, unsafe: np.ndarray) -> np.ndarray:
    """Return safe / (safe + unsafe), and 0 where there is no evidence."""
    total = np.asarray(safe + unsafe, dtype=np.float64)
    return np.divide(safe, total, out=np.zeros_like(total), where=total > 0)


def feedback_belief(safe: np.ndarray, unsafe: np.ndarray, beta: float, gamma: float) -> np.ndarray:
    """Turn counts of real outcomes into beliefs that harden as the counts grow."""
    count = safe + unsafe
    uncertainty = np.where(count > 0, beta * np.exp(-gamma * np.maximum(count - 1, 0)), 1.0)
    return belief_of(safe_share(safe, unsafe), uncertainty)


def revised_beliefs(
    labels: np.ndarray,
    agreement: np.ndarray,
    deviation: np.ndarray,
    initial_uncertainty: float,
    settings: RevisionSettings,
) -> np.ndarray:
    """Revise simulated labels by the GP's mean and deviation. Where it is unsure they start over."""
    sure = deviation <= settings.max_deviation
    trust = np.where(sure, np.clip(agreement, 0, 1), 1.0)
    rate = np.log(settings.alpha)
    doubt = np.expm1(rate * np.minimum(deviation, settings.max_deviation)) / np.expm1(
        rate * settings.max_deviation
    )
    floor = settings.min_uncertainty
    uncertainty = np.where(sure, floor + (initial_uncertainty - floor) * doubt, initial_uncertainty)
    return belief_of(np.where(labels, trust, 1 - trust), uncertainty)
