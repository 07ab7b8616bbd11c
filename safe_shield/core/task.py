"""What a shield costs one agent in simulation, and whose fault that is."""

import dataclasses
import statistics
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

LEAST_KEPT = 0.8  # Of what the agent earns over a random one.
_NOTICEABLE = 0.05  # Of that gain.
LOOSE_BOUND = 0.02  # No shield that is fit to use lets more of the episodes crash.
MAP = "the map"
AGENT, SCOUT = "the agent", "the scout"
NOMINAL, TWIN = "the nominal simulator", "the twin of the real plant"


def is_most(count: int, total: int) -> bool:
    """Tell whether a count is over half of a total."""
    return 2 * count > total


def least_kept(failures: int, episodes: int) -> float:
    """Return the share of a task that a shield must keep, if so many episodes fail without it.

    An agent that mostly fails owes some of its return to that, and has yet to learn a safe way.
    """
    return 0.5 if is_most(failures, episodes) else LEAST_KEPT


def share_kept(whole: Any, left: Any, least: Any) -> float:
    """Return the share that is `left` of an agent's gain over the `least`, or 1 if it has none."""
    return float((left - least) / (whole - least)) if whole > least else 1.0


@dataclass(frozen=True)
class TaskReport:
    """An agent's episodes in simulation, each ended by its first hand-over. Returns are means.

    Attributes:
        unshielded_return, shielded_return: Of the same episodes, with no shield and under the map.
        random_return: Of uniform actions, with no shield.
        backup_return: About what is left if the agent is stopped only where the backup really fails.
            It allows no margin and tries only some states, so the look-ahead can keep far less.
        unshielded_crashes, crashes: Episodes that fail with no shield, and under the map.
        stopped_steps, stopped_states: For each episode that the map stopped, when and where.
        has_look_ahead: Whether the system allows one. None keeps it out of the advice.
        own_backup: Whether the backup is the user's.
        kept, backup_kept: The share that the map, or the backup, leaves of what the agent earns over a
            random one, or 1 if it earns no more. Where steps cost, each that a stop or a crash takes
            from the episode costs what a random step does, so no stop is a gain.
        plant: What the episodes ran on.
        any_ending_fails: Whether most unshielded episodes terminated, and each counted as a crash.
        mode: What decided: "the map", "the look-ahead" or "correction". The last two stop an agent
            only where the backup fails, so their `backup_return` is the `shielded_return`.
        agent: Who acted: "the agent" or "the scout".
    """

    episodes: int
    unshielded_return: float
    shielded_return: float
    random_return: float
    backup_return: float
    unshielded_crashes: int
    crashes: int
    stopped_steps: Sequence[int]
    stopped_states: Sequence[Sequence[float]]
    has_look_ahead: bool | None
    own_backup: bool
    kept: float
    backup_kept: float
    plant: str = NOMINAL
    any_ending_fails: bool = False
    mode: str = MAP
    agent: str = AGENT

    @classmethod
    def from_fields(cls, fields: dict[str, Any]) -> "TaskReport":
        """Undo `dataclasses.asdict`, and JSON's lists."""
        steps, states = tuple(fields["stopped_steps"]), tuple(map(tuple, fields["stopped_states"]))
        return dataclasses.replace(cls(**fields), stopped_steps=steps, stopped_states=states)

    @property
    def stopped(self) -> int:
        """How many episodes the map stopped."""
        return len(self.stopped_steps)

    @property
    def _is_safe(self) -> bool:
        return self.crashes <= LOOSE_BOUND * self.episodes

    @property
    def _needed(self) -> float:
        # The map's check ends each unshielded episode at its failure, so that has earned nothing.
        return LEAST_KEPT if self.mode == MAP else least_kept(self.unshielded_crashes, self.episodes)

    @property
    def fit_to_use(self) -> bool:
        """Whether at most 2% of the episodes crash, and the agent keeps enough of its gain."""
        return self._is_safe and self.kept >= self._needed

    @property
    def fault(self) -> str:
        """What lets the agent crash or holds it back: "map", "backup", or "" if it is fit to use."""
        if self.fit_to_use:
            return ""
        if self.mode != MAP:
            return "backup"
        if not self._is_safe:  # Any more crashes than the agent's own came in needless hand-overs.
            return "map" if self.crashes <= self.unshielded_crashes else "backup"
        return "backup" if self.backup_kept < LEAST_KEPT else "map"

    @property
    def _remedy_for_map(self) -> str:
        refit = "with your agent= and more episodes"
        if self.has_look_ahead is None:
            return f"Fit {refit}"
        first = "Run" if self.has_look_ahead else "Give get_state and set_state, and run"
        return f"{first} the shield with look_ahead=True, or fit {refit}"

    @property
    def mostly_fails(self) -> bool:
        """Whether over half of the episodes fail with no shield."""
        return is_most(self.unshielded_crashes, self.episodes)

    @property
    def _backups_failing(self) -> str:
        if self.mostly_fails:
            return f"it cannot save an agent that crashes in {self.unshielded_crashes} episodes itself"
        left = f", and stopped only there it would keep {max(self.backup_kept, 0):.0%}"
        return f"it fails from states that {self.agent} passes through{left if self._is_safe else ''}"

    @property
    def _remedy_for_backup(self) -> str:
        if self.agent == SCOUT:  # The user cannot train or run that one.
            return "Fit with your own agent= to see what it needs, or improve the backup"
        if self.mostly_fails:
            return "Train the agent further, or expect it to be stopped before its falls"
        if self.own_backup:
            return "Improve your controller, or leave it out, so that a fit with agent= learns one"
        return "Run this agent and call expand(), or fit with agent= and more backup_steps"

    @property
    def concern(self) -> str:
        """Why the shield is not fit to use for this agent, and what to do. Empty if it is."""
        if self.fit_to_use:
            return ""
        harm = (
            f"the shield takes {min(1 - self.kept, 1):.0%} of what {self.agent} earns over a random one"
        )
        if not self._is_safe:
            harm = (
                f"{self.agent} crashes in {self.crashes} of {self.episodes} episodes under {self.mode}"
            )
        if self.mode != MAP and not self._is_safe:
            return f"{harm}. Let the shield adapt on this agent's steps, and raise its certainty"
        if self.fault == "map" and not self._is_safe:
            return (
                f"{harm}, which hands over too late or not at all. {self._remedy_for_map}, or raise "
                "the threshold"
            )
        if self.fault == "map":
            return (
                f"{harm}. The map is at fault: stopped only where the backup fails, it would keep "
                f"{self.backup_kept:.0%}. {self._remedy_for_map}"
            )
        return f"{harm}. The backup is at fault: {self._backups_failing}. {self._remedy_for_backup}"

    @property
    def verdict(self) -> str:
        """One line: whether the shield is fit to use for this agent and, if not, what to do next."""
        verdict = f"Not fit to use: {self.concern}." if self.concern else "Fit to use for this agent."
        return f"{verdict} {self.scope}"

    @property
    def scope(self) -> str:
        """What the verdict speaks of."""
        text = f"{self.agent.capitalize()} ran on {self.plant}."
        if self.any_ending_fails and self.mostly_fails:
            text += (
                " Most of its episodes terminate, and each termination counts as a crash: if that is "
                "its goal, say what a crash is, with failed or failed_step."
            )
        return text

    @property
    def figures(self) -> str:
        """The returns, the crashes and the stops, in words."""
        text = (
            f"In {self.episodes} simulated episodes {self.agent} earns {self.shielded_return:.4g} under "
            f"{self.mode} and {self.unshielded_return:.4g} with no shield, where random actions earn "
            f"{self.random_return:.4g}. It crashes {self.crashes} times, against "
            f"{self.unshielded_crashes}. {self.mode.capitalize()} stops {self.stopped} episodes"
        )
        if not (steps := self.stopped_steps):
            return f"{text}."
        text += f", at steps {min(steps)} to {max(steps)} (median {statistics.median(steps):.0f})."
        if self.mode == MAP:
            text += (
                f" Stopped only where the backup fails, it would earn about {self.backup_return:.4g}."
            )
        plain = min(share_kept(self.unshielded_return, self.shielded_return, self.random_return), 1)
        if plain > max(self.kept, 0) + _NOTICEABLE:
            text += (
                f" It keeps {max(self.kept, 0):.0%} and not {plain:.0%}, since no early end "
                "counts as a gain: where steps cost, each that is lost costs what a random one does."
            )
        return text

    def as_dict(self) -> dict[str, Any]:
        """Return the fields and what follows from them."""
        derived = ("stopped", "fit_to_use", "fault", "verdict")
        return vars(self) | {name: getattr(self, name) for name in derived}

    def __str__(self) -> str:
        return f"{self.verdict}\n{self.figures}"
