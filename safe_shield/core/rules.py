"""What a decision goes by. Each is replaced whole, so no thread sees half of a change."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from safe_shield.core.mapping import Mapping, NetworkMapping
from safe_shield.twin.predictor import Findings


class _Decisions(NamedTuple):
    table: np.ndarray
    threshold: float
    updates: int


class Decisions(_Decisions):
    """The map and threshold that a worker's copy needs in order to decide as the shield does.

    Attributes:
        mapping: The network that the table is for, which the twin may have trained further.
    """

    mapping: NetworkMapping | None = None


class Guidance(NamedTuple):
    """What a worker's copy needs besides, in order to look ahead. The levels are those of `Rules`."""

    findings: Findings | None
    gate: float
    step_threshold: float
    resume_threshold: float


class Rules(NamedTuple):
    """The shield at one moment.

    Attributes:
        score: One contiguous float64 state -> Γ_d.
        watch: The same, but -1 where the system's `failed` holds: one call for a step.
        wary_threshold: The p_t for a plant that has stopped matching its twin.
        gate: The look-ahead leaves a step to the map if Γ_d stays above this.
        step_threshold: The p_t for a state that is predicted one step ahead.
        resume_threshold: The p_t for the rest of an episode, once there has been a recovery.
    """

    mapping: Mapping
    table: np.ndarray
    score: Callable[[np.ndarray], float]
    watch: Callable[[np.ndarray], float]
    threshold: float
    wary_threshold: float
    gate: float
    step_threshold: float
    resume_threshold: float
