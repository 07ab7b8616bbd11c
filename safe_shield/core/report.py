"""What a fit measured on held-out simulated episodes, and what to make of it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from safe_shield.core.modes import (
    MODES,
    MOST_STOPPED_AT_START,
    ModeRecord,
    advised,
    keywords_of,
    words_for,
)
from safe_shield.core.task import LOOSE_BOUND, NOMINAL, SCOUT, TaskReport
from safe_shield.cuts import describe_cuts
from safe_shield.map.safety_map import Levels
from safe_shield.plan import Plan
from safe_shield.words import some

LEAST_FREEDOM = 0.3
_WORTH_A_LOOK = 0.1  # Of freedom.
_ENOUGH_SCOUTING = 100_000  # Steps.
_ENOUGH_TRIED = 15  # Episodes. Fewer would often miss a mode that crashes in a tenth of them.

ASSUMPTIONS = (
    "The bound is for the map and threshold as fitted, on episodes like the held-out ones: "
    "independent, from the env's own start, with random exploring actions, no longer than the "
    "horizon, ended by their first hand-over, and shared evenly among the nominal simulator and its "
    "variants. Episodes that resume after a recovery have a figure of their own. Neither covers a "
    "real plant unlike those, an agent that behaves otherwise, the look-ahead, or the map after it "
    "adapts. These episodes also chose the threshold, from strict to loose: that keeps the 95% "
    "confidence exact for the rate asked for, while a bound below it is slightly optimistic."
)


@dataclass(frozen=True)
class Resumed:
    """The record of simulated episodes that go on after each recovery.

    Attributes:
        episodes: Whole episodes of random actions.
        steps: The agent's steps in each of them, at most.
        handovers: Recoveries in all.
        crashes: Episodes in which the system failed or a recovery timed out.
        cut_short: Other episodes that ended early, because a recovery left the plant in a closed state.
        upper_bound: Exact one-sided 95% bound on the crash rate of an episode.
        threshold: The p_t of these episodes, which may be stricter than the usual one.
    """

    episodes: int
    steps: int
    handovers: int
    crashes: int
    cut_short: int
    upper_bound: float
    threshold: float

    @property
    def concern(self) -> str:
        """Why episodes should not resume under this shield. Empty if they may."""
        if self.crashes < 3 or self.crashes <= LOOSE_BOUND * self.episodes:
            return ""
        return (
            f"episodes that resume after a recovery crashed {self.crashes} times in {self.episodes}; "
            "end them there, or improve the backup"
        )

    def __str__(self) -> str:
        return (
            f"Resuming after each recovery: {some(self.crashes, 'crash')} in {self.episodes:,} whole "
            f"episodes of {self.steps:,} steps with {self.handovers:,} hand-overs "
            f"(at most {self.upper_bound:.2%} "
            f"of episodes); {self.cut_short} more ended early. Their threshold is {self.threshold:.4f}."
        )


@dataclass(frozen=True)
class BackupRecord:
    """How a backup or a test of recovery that the fit found did on held-out runs.

    Attributes:
        runs: From states of random episodes, on the nominal plant and its variants.
        recovered: Those that reached a state which counts as recovered.
        held: Of these, the ones that then survived `steps` more.
        starts, saved_starts: Runs from the env's own start, and those of them that recovered and held.
    """

    runs: int
    recovered: int
    held: int
    steps: int
    starts: int
    saved_starts: int

    def __str__(self) -> str:
        return (
            f"The backup saved {self.saved_starts} of {self.starts} starts, and recovered in "
            f"{self.recovered} of {self.runs} held-out runs; {self.held} of those then survived "
            f"{self.steps} more steps."
        )


@dataclass(frozen=True)
class Report:
    """The shield's record in simulation. Printing it gives the verdict first.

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
        simulated_episodes: All that the fit ran, the held-out ones included.
        step_threshold: The p_t for a state that the look-ahead predicts one step ahead.
        resumed: The record of episodes that go on after a recovery, if any were run.
        backup: The backup's own record, if the fit found it or its test of recovery.
        notes: What the fit found, dropped or left out by itself.
        step_freedom: The freedom if the map is shown each next state first, and has `step_threshold`.
            None if the system allows no look-ahead.
        task: What the map costs the fit's agent, or else its scout. None if the task is unknown.
        cut_short: What a limit on time left undone, in the fit or an expansion. If there is
            anything, the same seed can give another shield on a machine of another speed.
        plan: The sizes of the fit. None in a file from before there were plans.
        plant: What the episodes ran on, with its variants. After an expansion it may be the twin.
        modes: The fit's trial of "map", "look_ahead" and "correct", as far as the system allows them.
            The other figures are all the map's.
        no_scout: Why the task is unknown, although the fit was to train a scout.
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
    step_threshold: float | None = None
    resumed: Resumed | None = None
    backup: BackupRecord | None = None
    notes: Sequence[str] = field(default=())
    step_freedom: float | None = None
    task: TaskReport | None = None
    cut_short: Sequence[str] = field(default=())
    plant: str = NOMINAL
    plan: Plan | None = None
    modes: Mapping[str, ModeRecord] = field(default_factory=dict, hash=False)
    no_scout: str = ""

    assumptions = ASSUMPTIONS

    @classmethod
    def from_fields(cls, fields: dict[str, Any]) -> "Report":
        """Undo `dataclasses.asdict`. Fields that an older file lacks get their defaults."""
        parts = {"resumed": Resumed, "backup": BackupRecord, "plan": Plan}
        nested = {name: kind(**fields[name]) for name, kind in parts.items() if fields.get(name)}
        if fields.get("task"):
            nested["task"] = TaskReport.from_fields(fields["task"])
        nested["modes"] = {name: ModeRecord(**each) for name, each in fields.get("modes", {}).items()}
        texts = {name: tuple(fields.get(name, ())) for name in ("notes", "cut_short")}
        whole: dict[str, Any] = {**fields, **nested, **texts}
        return cls(**whole)

    def levels(self, threshold: float) -> Levels:
        """Return the levels of the fitted map, whose p_t is `threshold`."""
        stricter = (
            self.resumed.threshold if self.resumed and self.resumed.threshold > self.threshold else 0.0
        )
        return Levels(
            threshold, threshold if self.step_threshold is None else self.step_threshold, stricter
        )

    @property
    def crash_rate(self) -> float:
        return self.crashes / self.episodes

    @property
    def met(self) -> bool:
        """Whether the bound is within the rate that was asked for."""
        return not self.problem

    @property
    def _look_ahead_advice(self) -> str:
        if self.modes or self.step_freedom is None or self.step_freedom < self.freedom + _WORTH_A_LOOK:
            return ""
        return (
            "The map must allow for the worst next action. Shown each action first, it leaves a "
            f"freedom of {self.step_freedom:.2f}: run the shield with look_ahead=True"
        )

    @property
    def _map_concerns(self) -> list[str]:
        found = [self.problem] if self.problem else []
        if self.max_crash_rate is None and self.upper_bound > LOOSE_BOUND:
            found.append(
                f"with this threshold up to {self.upper_bound:.1%} of the episodes crash; raise it, or "
                "leave it to the fit"
            )
        remedy = (f". {self._look_ahead_advice}. Or else " if self._look_ahead_advice else "; ") + (
            "improve the backup, limit the agent's actions, give more episodes or better features, or "
            "accept a higher max_crash_rate"
        )
        if self.stopped_at_start > MOST_STOPPED_AT_START:
            found.append(
                f"the shield stops {self.stopped_at_start:.0%} of the simulated episodes at their "
                f"first step, so an agent can hardly learn under it{remedy}"
            )
        elif self.freedom < LEAST_FREEDOM:
            found.append(f"the shield leaves a freedom of only {self.freedom:.2f}{remedy}")
        if task := self.task:  # The look-ahead's own record says whether that would help.
            task = replace(task, has_look_ahead=None) if len(self.modes) > 1 else task
        return found + ([task.concern] if task and task.concern else [])

    def concerns_of(self, mode: str) -> list[str]:
        """Say why a mode is not fit to use. There is nothing to say of one that is, or was not tried."""
        tried = [record.concern] if (record := self.modes.get(mode)) and record.concern else []
        return tried + (self._map_concerns if mode == "map" else [])

    @property
    def advised(self) -> str:
        """The name of the mode to use, or if none is fit of the least bad."""
        if not self.modes:
            return "map"
        return advised(self.modes, [name for name in self.modes if not self.concerns_of(name)])

    @property
    def mode(self) -> dict[str, Any]:
        """The keywords of that mode, for the wrapper, `Supervisor`, `train` or `evaluate`."""
        return keywords_of(self.advised)

    @property
    def concerns(self) -> list[str]:
        """Why that mode is not fit to use, each with the next thing to do. Empty if it is."""
        if not (found := self.concerns_of(mode := self.advised)):
            return []
        if mode == "map":
            return self._map_concerns or [
                f"{found[0]}. Fit with more episodes, or give get_state and set_state for a twin"
            ]
        if not self.modes[mode].is_safe:
            return [
                f"{found[0]}. Teach the twin from a log first, raise certainty, or improve the backup"
            ]
        return [
            f"{found[0]}. Only a better backup can keep more: give a controller, or backup='learned' "
            "with more backup_steps"
        ]

    @property
    def fit_to_use(self) -> bool:
        """Whether there are no `concerns`."""
        return not self.concerns

    @property
    def _scope(self) -> str:
        """What the verdict knows of the task."""
        if not (task := self.task):
            unknown = f"is unknown, since {self.no_scout}" if self.no_scout else "was not checked"
            return f"It was measured on {self.plant}. The task {unknown}: give agent= for that."
        # A map opens only what the fit has seen. The other modes try each action, wherever it leads.
        if task.agent == SCOUT and task.mostly_fails and self.advised == "map" and self.fit_to_use:
            return (
                f"The task is unknown, since the scout fails in {task.unshielded_crashes} of "
                f"{task.episodes} episodes, and the map may close what it never reached: give agent= "
                f"for that. {task.scope}"
            )
        if 0 < (steps := self.plan.scout_steps if self.plan else 0) < _ENOUGH_SCOUTING:
            return (
                f"{task.scope} This small fit gave it at most {steps:,} steps, so your agent may need "
                "more room."
            )
        return task.scope

    @property
    def verdict(self) -> str:
        """One line: the mode to use, whether that is fit to use and, if not, what to do next."""
        mode = f" with {words_for(self.advised)}" if self.modes else ""
        if self.concerns:
            best = f", even{mode}" if len(self.modes) > 1 else mode
            return f"Not fit to use{best}: {'. Also, '.join(self.concerns)}. {self._scope}"
        but = f", but {self.resumed.concern}" if self.resumed and self.resumed.concern else ""
        tried = self.modes[self.advised].episodes if self.advised != "map" else _ENOUGH_TRIED
        few = f", as far as {tried} episodes can tell" if tried < _ENOUGH_TRIED else ""
        leans = " An agent learns to lean on it, so keep it on." if self.advised == "correct" else ""
        return f"Fit to use{mode}{few}{but}.{leans} {self._scope}"

    def _describe_mode(self, name: str) -> str:
        record, concerns = self.modes[name], self.concerns_of(name)
        text = f"  With {words_for(name)}: {record}. {'Not fit' if concerns else 'Fit'} to use"
        if not (concerns and record.episodes) or name == self.advised:
            return f"{text}."
        # The map has other episodes of its own, whose shares differ from these.
        return f"{text}: {'' if record.concern else 'by the figures below, '}{concerns[0]}."

    def as_dict(self) -> dict[str, object]:
        """Return the fields and what follows from them."""
        nested = {
            name: vars(part) for name in ("resumed", "backup", "plan") if (part := getattr(self, name))
        }
        nested |= {"task": self.task.as_dict()} if self.task else {}
        nested["modes"] = {name: vars(record) for name, record in self.modes.items()}
        derived = ("crash_rate", "met", "mode", "fit_to_use", "verdict", "assumptions")
        return vars(self) | nested | {name: getattr(self, name) for name in derived}

    def __str__(self) -> str:
        figures = (
            f"{some(self.crashes, 'crash')} in {self.episodes:,} held-out simulated episodes of random "
            f"actions ({self.crash_rate:.3%}, at most {self.upper_bound:.3%} at 95% confidence), "
            f"freedom {self.freedom:.2f}, {self.stopped_at_start:.0%} stopped at once, with threshold "
            f"{self.threshold:.4f} and margin {self.margin}."
        )
        resumed = self.resumed or "Resuming after a recovery was not measured, and is not covered."
        verdict, advice = self.verdict, self._look_ahead_advice
        unsaid = f"{advice}." if advice and advice not in verdict else ""
        lines = [
            verdict,
            *(self._describe_mode(name) for name in MODES if name in self.modes),
            f"The map: {figures}" if self.modes else figures,
            describe_cuts(self.cut_short),
            unsaid,
            self.task and self.task.figures,
            resumed,
            self.backup,
            *self.notes,
        ]
        return "\n".join(map(str, filter(None, lines)))
