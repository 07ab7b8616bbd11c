"""Trying a new shield in each mode, as a user would run it: on plants that its twin has yet to learn."""

import dataclasses
import functools
import warnings
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, NamedTuple

import gymnasium as gym
import numpy as np

from safe_shield.core.modes import MODES, ModeRecord, keywords_of
from safe_shield.core.task import is_most
from safe_shield.errors import ShieldWarning
from safe_shield.plan import Plan
from safe_shield.policies.policy import Policy
from safe_shield.simulation.plants import Plants, Session
from safe_shield.simulation.scout import Scout
from safe_shield.wrappers.trial import (
    EXPLORING,
    Episode,
    explore,
    kept_of,
    run_episode,
    spare_revisions,
    steps_of,
    until_trusted,
)
from safe_shield.wrappers.unshielded import CrashCounter
from safe_shield.wrappers.wrapper import SafetySupervisorWrapper

if TYPE_CHECKING:
    from safe_shield.shield import Shield

_FEWEST = 2  # Of the task's episodes on each plant, whatever they cost.
_LEAST_WORK = 3000  # Simulated steps that an episode may take, however small the fit.
_TELLING = 10  # An episode that is abandoned within fewer steps shows nothing.
_INEXACT_HOLD = 3.0  # An action's own step, and the two of margin that a young, inexact twin takes.


class _Work(NamedTuple):
    """One plant's share: the agent, the seeds of its episodes, and the most steps, simulated or not."""

    policy: Policy | None
    seeds: list[int]
    steps: int

    @property
    def each(self) -> int:
        """The most simulated steps of one episode. Correcting a long gait would take the whole fit."""
        return max(self.steps // _FEWEST, _LEAST_WORK)

    def run(self, env: gym.Env, session: Session, policy: Policy | None, seed: int) -> Episode:
        # A scout stands for an agent that is still learning, which strays from its best way.
        acting = policy.learning(np.random.default_rng(seed)) if isinstance(policy, Scout) else policy
        return run_episode(env, session.system, acting, seed, max(self.steps // 8, EXPLORING), self.each)


class _Trial(NamedTuple):
    """One mode on one plant. `with_margin` has the task's first episodes again."""

    exploring: list[Episode]
    task: list[Episode]
    simulated: int = 0
    problem: str = ""
    with_margin: tuple[Episode, ...] = ()


def _stopped_at_start(episode: Episode) -> bool:
    return bool(episode.stop) and len(episode.rewards) == 1


def _shielded(session: Session, shield: "Shield", mode: str, work: _Work) -> _Trial:
    spare_revisions(shield)
    env = SafetySupervisorWrapper(session.env, shield, adapt=mode != "map", **keywords_of(mode))
    task, twin = list[Episode](), shield.twin
    explored = functools.partial(explore, env, session.system, session.rng, work.each)
    early = [] if mode == "map" else until_trusted(env, explored, work.steps)
    # Until then the map has decided, so a stop at once says nothing of this mode.
    exploring = [each for each in early if each.failed or not _stopped_at_start(each)]
    for done, seed in enumerate(work.seeds):
        spent = env.simulated_steps + steps_of(exploring + task)
        if done >= _FEWEST and spent > work.steps:
            break
        if work.policy:
            task.append(work.run(env, session, work.policy, seed))
        while len(exploring) + len(task) < 2 * (done + 1):
            exploring.append(explored())
    problem, both = "", exploring + task
    if twin and ((mode == "correct" and twin.problem) or (mode == "look_ahead" and not twin.trusted)):
        problem = f"the map decides in its place, since the twin is {twin.status}"
    elif is_most(sum(x.abandoned and len(x.rewards) < _TELLING for x in both), len(both)):
        cost = env.simulated_steps / steps_of(both)
        problem = f"at {cost:,.0f} simulated steps for each real one, a fit of this size cannot try it"
    trial = _Trial(exploring, task, env.simulated_steps, problem)
    if mode != "look_ahead" or not (twin and twin.trusted and twin.estimate):
        return trial
    env.adapt = False
    twin.follow(dataclasses.replace(twin.estimate, hold=max(twin.estimate.hold, _INEXACT_HOLD)))
    twin.prepare()
    shield.publish()
    again = [work.run(env, session, work.policy, x) for x in work.seeds[: (len(task) + 1) // 2]]
    return trial._replace(with_margin=tuple(again))


def _job(session: Session, shield: "Shield", mode: str, work: _Work) -> _Trial:
    """Run one mode. With none, run the task with no shield, beside uniform actions."""
    if not mode:
        env = CrashCounter(session.env, session.system)
        randoms, task = (
            [work.run(env, session, x, seed) for seed in work.seeds] for x in (None, work.policy)
        )
        return _Trial(randoms, task)
    with warnings.catch_warnings(action="ignore", category=ShieldWarning):  # The record tells.
        try:
            return _shielded(session, shield.copy(), mode, work)
        except Exception as error:  # The fit's work must not be lost for a mode that nobody may want.
            return _Trial([], [], problem=f"it cannot be run ({error!r})")


def _beside(ours: list[Sequence[Episode]], unshielded: list[_Trial]) -> list[Episode]:
    """Return the unshielded episodes that have the seeds of each plant's own."""
    plants = zip(ours, unshielded, strict=False)
    return [x.as_far_as(y) for own, free in plants for x, y in zip(free.task, own, strict=False)]


def _kept(ours: list[Sequence[Episode]], unshielded: list[_Trial]) -> float | None:
    if not any(ours):
        return None
    episodes = [each for own in ours for each in own]
    randoms = [x.as_far_as(each) for free in unshielded for x in free.exploring for each in episodes]
    return kept_of(_beside(ours, unshielded), episodes, randoms)


def _record(trials: list[_Trial], unshielded: list[_Trial]) -> ModeRecord:
    episodes = [each for trial in trials for each in trial.exploring + trial.task]
    tasks: list[Sequence[Episode]] = [trial.task for trial in trials]
    plants = zip(unshielded, tasks, strict=False)  # A failure counts also past where ours was abandoned.
    problems = [trial.problem for trial in trials if trial.problem]
    return ModeRecord(
        episodes=len(episodes),
        crashes=sum(each.failed for each in episodes),
        stopped_at_start=sum(map(_stopped_at_start, episodes)),
        task_episodes=sum(map(len, tasks)),
        task_failures=sum(x.failed for free, own in plants for x in free.task[: len(own)]),
        kept=_kept(tasks, unshielded),
        simulated_steps=sum(trial.simulated for trial in trials) / max(steps_of(episodes), 1),
        problem=problems[0] if is_most(len(problems), len(trials)) else "",
        kept_with_margin=_kept([trial.with_margin for trial in trials], unshielded),
    )


def try_modes(
    shield: "Shield",
    plants: Plants,
    policy: Policy | None,
    plan: Plan,
    progress: Callable[[float], None],
) -> dict[str, ModeRecord]:
    """Return the record of each mode that the shield can run."""
    count, rng = len(plants.makers), np.random.default_rng((shield.origin["seed"], 31))
    seeds = rng.integers(2**31, size=(count, max(plan.trial_episodes // (2 * count), _FEWEST))).tolist()
    works = [_Work(policy, each, plan.trial_steps // count) for each in seeds]
    modes = MODES if shield.twin is not None and not shield.twin.problem else ("map",)

    def run(mode: str) -> list[_Trial]:
        return plants.run_with_agent(_job, [(at, shield, mode, work) for at, work in enumerate(works)])

    unshielded, records = run("") if policy else [], {}
    for done, mode in enumerate(modes):
        progress(done / len(modes))
        records[mode] = _record(run(mode), unshielded)
    progress(1.0)
    return records
