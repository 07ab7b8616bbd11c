"""What a fit measured on held-out simulated episodes."""

from dataclasses import dataclass

ASSUMPTIONS = (
    "The bound is for the map and threshold as fitted, on episodes like the held-out ones: "
    "independent, from the env's own start, with random exploring actions, no longer than the "
    "horizon, ended by their first hand-over, and shared evenly among the nominal simulator and its "
    "variants. It does not cover a real plant unlike those, an agent that behaves otherwise, or the "
    "map after it adapts. These episodes also chose the threshold, from strict to loose: that keeps "
    "the 95% confidence exact for the rate asked for, while a bound below it is slightly optimistic."
)


@dataclass(frozen=True)
class Report:
    """The shield's record in simulation.

    Attributes:
        episodes: Held-out episodes.
        crashes: Those in which the system failed or the recovery timed out.
        upper_bound: Exact (Clopper-Pearson) one-sided 95% bound on the crash rate.
        freedom: Share of the steps that were safe to take which the shield granted.
        stopped_at_start: Share of the episodes in which it granted none.
        threshold: The p_t of these figures.
        margin: h, in steps.
        max_crash_rate: The rate that was asked for, or None if the threshold was given.
        problem: Why that rate was not met. Empty if it was.
        plants: The nominal simulator and its variants, counted.
        simulated_episodes: Pass it as `episodes` to repeat the fit on a machine of another speed.
    """

    episodes: int
    crashes: int
    upper_bound: float
    freedom: float
    stopped_at_start: float
    threshold: float
    margin: int
    max_crash_rate: float | None
    problem: str
    plants: int
    simulated_episodes: int

    assumptions = ASSUMPTIONS

    @property
    def crash_rate(self) -> float:
        return self.crashes / self.episodes

    @property
    def met(self) -> bool:
        """Whether the bound is within the rate that was asked for."""
        return not self.problem

    def as_dict(self) -> dict[str, object]:
        """Return the fields and what follows from them."""
        return vars(self) | {name: getattr(self, name) for name in ("crash_rate", "met", "assumptions")}

    def __str__(self) -> str:
        return (
            f"{self.crashes} crashes in {self.episodes:,} held-out simulated episodes "
            f"({self.crash_rate:.3%}, at most {self.upper_bound:.3%} at 95% confidence), freedom "
            f"{self.freedom:.2f}, with threshold {self.threshold:.4f} and margin {self.margin}."
            + (f" Not met: {self.problem}." if self.problem else "")
        )
