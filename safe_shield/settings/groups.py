"""The settings of each stage, with their meanings and their checks."""

import math
from dataclasses import dataclass
from typing import Any

from safe_shield.errors import require_choice, require_count, require_number


def _require_counts(name: str, values: Any, low: int, high: int) -> None:
    if not isinstance(values, tuple) or not 1 <= len(values) <= 16:
        raise ValueError(f"{name} must be a tuple of 1 to 16 whole numbers, got {values!r}")
    for value in values:
        require_count(f"each of {name}", value, low, high)


@dataclass(frozen=True)
class DataSettings:
    """What is simulated.

    Attributes:
        source: "samples" labels independent states. "exploration" labels exploring episodes.
        states: Number of sampled states, k_t.
        episodes: Number of exploring episodes, held-out ones included. None leaves it to the plan.
        horizon: Most steps in an exploring episode.
        use_variants: Simulate the system's variants as well as the nominal plant.
        spread_starts: Start most training episodes away from where the env does.
        cross_starts: Make some of those starts by mixing the entries of two states. Turn it off if
            the env cannot take such a mix.
        resumed_starts: Also train on, and check, episodes that go on where recoveries leave the plant.
        margins: Candidates for h. A state is safe if the backup still succeeds h steps later.
        size: The share of the usual plan's steps. None is 1, unless that overruns `budget`, or an hour.
        budget: Seconds that a fit may take on two cores. Its size then depends on the machine.
        scout: With no `agent`, train a throw-away one in the simulator, to learn what the task needs.
        try_modes: Run the new shield in each mode, so that the report can advise one.
    """

    source: str = "samples"
    states: int = 10_000
    episodes: int | None = None
    horizon: int = 250
    use_variants: bool = False
    spread_starts: bool = True
    cross_starts: bool = True
    margins: tuple[int, ...] = (0,)
    size: float | None = None
    budget: float | None = None
    resumed_starts: bool = False
    scout: bool = False
    try_modes: bool = False

    def __post_init__(self) -> None:
        require_choice("source", self.source, ("samples", "exploration"))
        require_count("states", self.states, 50)
        if self.episodes is not None:
            require_count("episodes", self.episodes, 100)
        require_count("horizon", self.horizon, 2)
        require_choice("use_variants", self.use_variants, (False, True))
        require_choice("spread_starts", self.spread_starts, (False, True))
        require_choice("cross_starts", self.cross_starts, (False, True))
        require_choice("resumed_starts", self.resumed_starts, (False, True))
        require_choice("scout", self.scout, (False, True))
        require_choice("try_modes", self.try_modes, (False, True))
        _require_counts("margins", self.margins, 0, min(self.horizon - 1, 1000))
        if self.size is not None:
            require_number("size", self.size, 0, 1, ends="(]")
        if self.budget is not None:
            require_number("budget", self.budget, 0, ends="()")

    @property
    def share(self) -> float:
        """The share of their full size that a search and a scout get. Few `episodes` lower it."""
        return min((self.episodes or 2000) / 2000, 1.0)


@dataclass(frozen=True)
class EmbeddingSettings:
    """DTW and t-SNE.

    Attributes:
        landmarks: Most states whose recoveries are compared and embedded.
        trajectory_points: Recoveries are thinned in time, so that most have at most this many.
        delta: δ, added to the distance between a safe and an unsafe recovery.
        perplexity: t-SNE's perplexity.
        tolerance: How closely each state's entropy must match the perplexity.
        dimensions: n_y, 2 or 3.
        iterations: t-SNE's gradient steps, a third of them with early exaggeration.
    """

    landmarks: int = 10_000
    trajectory_points: int = 24
    delta: float = 0.01
    perplexity: float = 40.0
    tolerance: float = 1e-4
    dimensions: int = 2
    iterations: int = 750

    def __post_init__(self) -> None:
        require_count("landmarks", self.landmarks, 50)
        require_count("trajectory_points", self.trajectory_points, 2)
        require_number("delta", self.delta, 0)
        require_number("perplexity", self.perplexity, 1, ends="()")
        require_number("tolerance", self.tolerance, 0, 1, ends="()")
        require_count("dimensions", self.dimensions, 2, 3)
        require_count("iterations", self.iterations, 3)


@dataclass(frozen=True)
class NetworkSettings:
    """The state mapping Ψ.

    Attributes:
        hidden: Width of each hidden layer.
        training_steps: Adam steps.
        batch_size: States in each step.
        learning_rate: Peak of the one-cycle schedule.
        label_weight: Weight of the label loss beside the landmarks' positions. Above 0, the map's
            first axis becomes a scale of safety.
        hard_share: Share of each batch that goes to the unsafe states which look safest so far.
        withheld_share: Share of the states that only the grid counts. The network cannot have
            learned them by heart, so they keep the cells honest.
        guard_range: Treat features outside the range that the fit saw as unknown.
        candidates: Mappings that are trained on the same states. Held-out episodes pick the freest.
        landmark_weight: Weight of the landmarks' positions, from DTW and t-SNE, in the loss.
        weight_decay: AdamW's, which keeps the network from learning a few episodes by heart. It fades
            as the training episodes near 7,000.
    """

    hidden: tuple[int, ...] = (128, 128)
    training_steps: int = 6000
    batch_size: int = 256
    learning_rate: float = 5e-3
    label_weight: float = 0.0
    hard_share: float = 0.0
    withheld_share: float = 0.0
    guard_range: bool = False
    candidates: int = 1
    landmark_weight: float = 1.0
    weight_decay: float = 0.0

    def __post_init__(self) -> None:
        _require_counts("hidden", self.hidden, 1, 1024)
        require_count("training_steps", self.training_steps, 10)
        require_count("batch_size", self.batch_size, 1)
        require_number("learning_rate", self.learning_rate, 0, 1, ends="(]")
        require_number("label_weight", self.label_weight, 0)
        require_number("weight_decay", self.weight_decay, 0, 1 / self.learning_rate)
        require_count("candidates", self.candidates, 1, 16)
        require_number(
            "landmark_weight", self.landmark_weight, 0, ends="[)" if self.label_weight else "()"
        )
        require_number("hard_share", self.hard_share, 0, 0.9)
        require_number("withheld_share", self.withheld_share, 0, 0.9)
        require_choice("guard_range", self.guard_range, (False, True))


@dataclass(frozen=True)
class PriorSettings:
    """The grid and the prior DSAF.

    Attributes:
        cells: Cells along each axis.
        extent: The grid spans -extent to extent along each axis.
        initial_uncertainty: μ_ini, the uncertainty of one simulated label.
        min_count: k_min. A cell with fewer training states gets `empty_belief`.
        empty_belief: B_ini, as (safe, unsafe, uncertainty).
        smoothing: Width, in cells, over which a training state counts for its neighbours too.
        caution: Unsafe labels added to every cell, so that a thinly visited one ranks lower.
    """

    cells: int = 60
    extent: float = 30.0
    initial_uncertainty: float = 0.4
    min_count: int = 3
    empty_belief: tuple[float, float, float] = (0.05, 0.55, 0.4)
    smoothing: float = 0.0
    caution: float = 0.0

    def __post_init__(self) -> None:
        require_count("cells", self.cells, 2, 1000)
        require_number("extent", self.extent, 0, ends="()")
        require_number("initial_uncertainty", self.initial_uncertainty, 0, 1, ends="()")
        require_count("min_count", self.min_count, 1)
        require_number("smoothing", self.smoothing, 0, self.cells)
        require_number("caution", self.caution, 0)
        masses = self.empty_belief if isinstance(self.empty_belief, tuple) else ()
        for mass in masses:
            require_number("each of empty_belief", mass, 0, 1)
        if len(masses) != 3 or not math.isclose(sum(masses), 1):
            raise ValueError(f"empty_belief must be 3 masses that sum to 1, got {self.empty_belief}")


@dataclass(frozen=True)
class RevisionSettings:
    """The Gaussian process that revises the training beliefs.

    Attributes:
        revise: Whether this step of the adaptation runs.
        min_uncertainty: μ_min.
        max_deviation: p_th. A belief is revised where the GP's deviation is at most this.
        alpha: α, how quickly uncertainty falls with the deviation.
        length_scale: Of the squared exponential kernel, in standard deviations of the features.
        noise: Variance of an observation's noise, as a share of the kernel's.
        working_set: Most feedback states that the GP holds. Later ones join their nearest.
    """

    revise: bool = True
    min_uncertainty: float = 0.1
    max_deviation: float = 0.3
    alpha: float = 3e5
    length_scale: float = 1.0
    noise: float = 0.25
    working_set: int = 2000

    def __post_init__(self) -> None:
        require_choice("revise", self.revise, (False, True))
        require_number("min_uncertainty", self.min_uncertainty, 0, 1, ends="[)")
        require_number("max_deviation", self.max_deviation, 0, 1, ends="(]")
        require_number("alpha", self.alpha, 1, ends="()")
        require_number("length_scale", self.length_scale, 0, ends="()")
        require_number("noise", self.noise, 1e-3)
        require_count("working_set", self.working_set, 1, 10_000)


@dataclass(frozen=True)
class FeedbackSettings:
    """How real recoveries change the map.

    Attributes:
        update_every: k_u, recoveries between adaptations.
        credit: "handover" counts an outcome in the cell where the backup took over. "lead_up"
            counts it in the cells that led there, and weighs failures by the crash rate asked for.
        beta: β, the uncertainty of a cell's first outcome under "handover".
        gamma: γ, how quickly that uncertainty decays.
        reach: Width, in cells, over which an outcome counts under "lead_up".
        prior_strength: Failures that a typical cell's simulated evidence is worth under "lead_up".
        log_capacity: Most recent recoveries that the log holds. All of them are counted.
        kept_trajectories: Most recent trajectories that the log holds.
    """

    update_every: int = 20
    credit: str = "handover"
    beta: float = 0.3
    gamma: float = 0.4
    reach: float = 2.0
    prior_strength: float = 0.02
    log_capacity: int = 50_000
    kept_trajectories: int = 200

    def __post_init__(self) -> None:
        require_count("update_every", self.update_every, 1)
        require_choice("credit", self.credit, ("handover", "lead_up"))
        require_number("beta", self.beta, 0, 1, ends="()")
        require_number("gamma", self.gamma, 0)
        require_number("reach", self.reach, 0, 1000)
        require_number("prior_strength", self.prior_strength, 0, ends="()")
        require_count("log_capacity", self.log_capacity, 1)
        require_count("kept_trajectories", self.kept_trajectories, 0)


@dataclass(frozen=True)
class ThresholdSettings:
    """Where the backup takes over.

    Attributes:
        threshold: p_t. None chooses it on held-out episodes.
        max_crash_rate: The share of exploring episodes that may crash, at 95% confidence. None
            asks for 0.2%. If the held-out episodes are too few to show that, up to three of them may
            crash while the bound stays within 1%, and otherwise none.
        reserve: An allowance for a real plant that differs. From the loosest threshold that meets
            `max_crash_rate`, p_t is raised until hand-overs come earlier by this share of an
            average episode, less one step. A twin's measured error takes its place.
    """

    threshold: float | None = 0.5
    max_crash_rate: float | None = None
    reserve: float = 0.11

    def __post_init__(self) -> None:
        require_number("reserve", self.reserve, 0, 1, ends="[)")
        if self.threshold is not None:
            require_number("threshold", self.threshold, 0, 1, ends="[)")
        if self.max_crash_rate is not None:
            require_number("max_crash_rate", self.max_crash_rate, 0, 1, ends="()")
            if self.threshold is not None:
                raise ValueError("max_crash_rate chooses the threshold: give one of them, not both")


@dataclass(frozen=True)
class TwinSettings:
    """The twin, which learns the real plant from ordinary steps.

    Attributes:
        twin: Whether there is one.
        revision_budget: Seconds on one core that revising the prior on the twin may take. Fewer
            give a smaller revision, which grants fewer steps. A simulator too slow for it, or 0, leaves
            the prior as fitted. With None the fit's plan sets the size.
        certainty: The share of the lost actions that the look-ahead's screen must stop. Each that it
            misses can be a crash. A higher one takes more rollouts, and 1 flies every one to its end.
    """

    twin: bool = False
    revision_budget: float | None = None
    certainty: float = 0.998

    def __post_init__(self) -> None:
        require_choice("twin", self.twin, (False, True))
        require_number("certainty", self.certainty, 0.9, 1)
        if self.revision_budget is not None:
            require_number("revision_budget", self.revision_budget, 0)


@dataclass(frozen=True)
class BackupSettings:
    """The backup of a system that has none of its own.

    Attributes:
        backup: "affine" only searches for an affine one. "auto" also trains a network if that search
            finds none, or one that loses the agent's states. "learned" always does. The better is kept.
        backup_steps: Simulator steps for which a fit trains the network. `expand` takes a share, and
            fewer than 2,000 `episodes` cut it by the square of their share.
        backup_budget: Seconds on one core after which that training ends, if there is such a limit.
    """

    backup: str = "affine"
    backup_steps: int = 1_500_000
    backup_budget: float | None = None

    def __post_init__(self) -> None:
        require_choice("backup", self.backup, ("affine", "auto", "learned"))
        require_count("backup_steps", self.backup_steps, 1)
        if self.backup_budget is not None:
            require_number("backup_budget", self.backup_budget, 0, ends="()")

    @property
    def seconds(self) -> float:
        """`backup_budget`, or infinity."""
        return self.backup_budget or float("inf")
