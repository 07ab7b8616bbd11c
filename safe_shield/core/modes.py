"""How a shield did in each mode, in closed loop, and which of them to use."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from safe_shield.core.task import LOOSE_BOUND, least_kept
from safe_shield.intervals import upper_bound
from safe_shield.words import some

MOST_STOPPED_AT_START = 0.1
# In the order in which they are preferred. The look-ahead fails least on a plant that differs, and an
# agent does not come to lean on it.
MODES = ("look_ahead", "correct", "map")
_WORTH_MORE = 0.05  # Of the task, which a later mode must keep besides.


def keywords_of(mode: str) -> dict[str, Any]:
    """Return the wrapper's keywords for a mode."""
    return {} if mode == "map" else {mode: True}


def words_for(mode: str) -> str:
    """Name a mode as its user would write it."""
    return "the map alone" if mode == "map" else f"{mode}=True"


@dataclass(frozen=True)
class ModeRecord:
    """Held-out episodes under the wrapper, on the simulator and its variants, with a twin from scratch.

    Attributes:
        episodes: In all. Those that are not the task's have random actions. One whose rollouts cost
            too much ends early, and is compared with as many unshielded steps.
        crashes: Episodes in which the system failed or a recovery timed out.
        stopped_at_start: Those in which the agent got no step.
        task_episodes: Those of the agent, or else of the scout. There are none if the task is unknown.
        task_failures: How many of those fail with no shield.
        kept: The share that is left of what it earns over random actions, or None if the task is
            unknown. It is above 1 where the shield saves more than it takes.
        simulated_steps: The cost in time: the twin's steps for each of the plant's.
        problem: Why the mode did not work at all. Empty if it did.
        kept_with_margin: For the look-ahead, the share under the margin that a twin takes where it
            cannot match its plant exactly. Most real plants are such, and a variant is not.
    """

    episodes: int
    crashes: int
    stopped_at_start: int
    task_episodes: int
    task_failures: int
    kept: float | None
    simulated_steps: float
    problem: str = ""
    kept_with_margin: float | None = None

    @property
    def kept_at_worst(self) -> float:
        """The lower of the two shares, from 0 up. It is 0 if the task is unknown."""
        return max(min((x for x in (self.kept, self.kept_with_margin) if x is not None), default=0), 0)

    @property
    def is_safe(self) -> bool:
        """Whether at most 2% of the episodes crash."""
        return self.crashes <= LOOSE_BOUND * self.episodes

    @property
    def concern(self) -> str:
        """What these episodes have against the mode. Empty if nothing."""
        if self.problem:
            return self.problem
        if not self.is_safe:
            return f"{self.crashes} of {self.episodes} simulated episodes crash"
        if self.stopped_at_start > MOST_STOPPED_AT_START * self.episodes:
            return f"it stops {self.stopped_at_start} of {self.episodes} episodes at their first step"
        if self.kept is not None and self.kept < least_kept(self.task_failures, self.task_episodes):
            return f"it keeps only {max(self.kept, 0):.0%} of what the task earns over random actions"
        return ""

    def __str__(self) -> str:
        if not self.episodes:
            return self.problem
        bound = upper_bound(self.crashes, self.episodes)
        kept = "" if self.kept is None else f"{max(self.kept, 0):.0%} of the task kept, "
        if (
            self.kept is not None
            and self.kept_at_worst < self.kept - _WORTH_MORE
            and self.kept_with_margin is not None
        ):
            kept += f"or {self.kept_at_worst:.0%} where the twin is not exact, "
        return (
            f"{some(self.crashes, 'crash')} in {self.episodes} episodes (at most {bound:.1%}), {kept}"
            f"{self.simulated_steps:.0f} simulated steps for each real one"
        )


def advised(modes: Mapping[str, ModeRecord], fit: list[str]) -> str:
    """Return the first of the `fit` modes that keeps about the most, or else the least bad of all."""
    tried = [name for name in MODES if name in modes]
    if not fit:
        working = [name for name in tried if not modes[name].problem] or ["map"]
        fit = [name for name in working if modes[name].is_safe] or [
            min(working, key=lambda name: modes[name].crashes / max(modes[name].episodes, 1))
        ]
    kept = {name: modes[name].kept_at_worst for name in tried if name in fit}
    return next(name for name in kept if kept[name] >= max(kept.values()) - _WORTH_MORE)
