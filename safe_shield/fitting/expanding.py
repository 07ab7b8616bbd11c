"""Growing the safe region toward recent hand-overs. Nothing here changes a shield."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import gymnasium as gym
import numpy as np

from safe_shield.backup.recovered import complete_recovered
from safe_shield.backup.starts import Starts, agent_starts, random_starts
from safe_shield.core.expansion import Expansion
from safe_shield.core.report import BackupRecord, Report
from safe_shield.core.rules import Rules
from safe_shield.errors import NoBackupError
from safe_shield.fitting.data import USEFUL_EPISODES, Explorations, Focus
from safe_shield.fitting.progress import Progress
from safe_shield.fitting.stages import Fit, Fitted
from safe_shield.found import FoundController, FoundRecovered, is_learned
from safe_shield.map.mapping import CustomMapping
from safe_shield.map.safety_map import Given, Levels
from safe_shield.map.thresholds import calibrated
from safe_shield.plan import Plan
from safe_shield.policies.policy import Policy
from safe_shield.settings import Settings
from safe_shield.simulation.agent_runs import NOISES
from safe_shield.simulation.episodes import Episodes
from safe_shield.simulation.plants import Plants, variants_of
from safe_shield.simulation.rollout import NEVER
from safe_shield.system import System
from safe_shield.twin.model import difference

# Steps of a lead-up that count, and for which its motion is carried on. They are few and hardly
# blurred, since a gait can be lost in three steps of a stride and safe in all the others.
_BEFORE, _BEYOND, _BLURS = 4, 3, (0.0, 0.1, 0.4)
_SHARE = 0.8  # Of a fit's training of a backup.
_TRIES = 200  # States of each kind, on which two backups are compared.
_MOST_FORGOTTEN = 0.02  # Of any kind. Two backups that are as good differ by so much.
_TRIALS, _ROUNDS = 300, 3  # Held-out episodes, and how often p_t may be raised and tried on new ones.


class Grown(NamedTuple):
    """The backup and its test, in a system, with its record if it is new, and the map for it."""

    system: System
    record: BackupRecord | None
    fitted: Fitted

    def report(self, old: Report, cuts: Sequence[str], plant: str) -> Report:
        """Return the new map's report, with what still holds of the `old` one, and the clock's cuts."""
        note = "The map's figures are those of the last expansion, on the plant as it was then known."
        new = self.fitted.report or old
        return dataclasses.replace(
            new,
            plant=plant,
            plan=old.plan,
            modes=old.modes,
            no_scout=old.no_scout,
            task=new.task and dataclasses.replace(new.task, plant=plant),
            simulated_episodes=old.simulated_episodes,
            backup=self.record or old.backup,
            notes=tuple(dict.fromkeys([*old.notes, note])),
            cut_short=tuple(dict.fromkeys([*old.cut_short, *cuts])),
        )


def around(
    system: System, lead_ups: Sequence[np.ndarray], count: int, rng: np.random.Generator
) -> Starts:
    """Draw about `count` states from the lead-ups' ends, and a few steps further along their motion."""
    parts = []
    for index in rng.integers(len(lead_ups), size=count // _BEFORE):
        path = lead_ups[index][-_BEFORE:]
        moves = difference(path[1:], path[:-1]) if len(path) > 1 else 0 * path
        path = np.vstack([path, path[-1] + np.arange(1, _BEYOND + 1)[:, None] * moves[-1]])
        blur = rng.choice(_BLURS) * np.abs(moves).mean(axis=0)
        parts.append(path + blur * rng.standard_normal(path.shape[1]))
    states = np.concatenate(parts)
    alive = np.array([not system.has_failed(state, False) for state in states])
    return Starts.of_states(states[alive] if alive.any() else states)


def _crashes(episodes: Episodes, closed: np.ndarray) -> int:
    """Count the episodes that the map lets begin, and then stops too late."""
    handovers = episodes.handovers(closed)
    return int(((handovers > 0) & (handovers >= episodes.lost_at) & (episodes.lost_at != NEVER)).sum())


@dataclass
class Expanding:
    """One attempt.

    Attributes:
        system: With the best known plant as its simulator.
        rules: What decides now.
        lead_ups: The (k, state size) states before each recent hand-over.
        elsewhere: (n, state size) states that the present backup saves, which must not be forgotten.
        visited: Runs of the agent's real states, in groups of which each must stay as well saved.
        episodes: The size of the fit.
        given: The user's own p_t, if there is one.
        agent_runs: Pieces of the agent's earlier runs, which the new map must cover too.
        exact: Whether the simulator is a twin with no error, which a backup need not look beyond.
    """

    system: System
    rules: Rules
    settings: Settings
    lead_ups: Sequence[np.ndarray]
    elsewhere: np.ndarray
    visited: Sequence[Sequence[np.ndarray]]
    episodes: int
    given: Given | None
    exact: bool
    policy: Policy | None
    agent_runs: Episodes | None
    seed: int
    n_jobs: int | None
    progress: Progress

    def _plants(self, system: System, stage: int, *, varied: bool = True) -> Plants:
        return Plants(
            system, [system.make_env, *self._variants * varied], (self.seed, stage), self.n_jobs
        )

    @functools.cached_property
    def _variants(self) -> list[Callable[[], gym.Env]]:
        return variants_of(self.system)

    @functools.cached_property
    def _visited(self) -> list[Starts]:
        groups = [np.concatenate(runs) for runs in self.visited if runs]
        groups = [states[np.isfinite(states).all(axis=1)] for states in groups]
        return [Starts.of_states(states) for states in groups if len(states)]

    def _usual(self, plants: Plants, count: int, rng: np.random.Generator) -> list[Starts]:
        """Return states that mattered before: of random runs, the fit, and the agent's runs."""
        parts = [
            random_starts(plants, max(count // 60, 24), self.settings.data.horizon).sized(count // 3)
        ]
        if len(self.elsewhere):
            parts.append(Starts.of_states(self.elsewhere).drawn(count // 3, rng))
        parts += [group.sized(count // 3) for group in self._visited]
        if self.agent_runs is not None and len(
            safe := self.agent_runs.states[self.agent_runs.steps_left > 0]
        ):
            parts.append(Starts.of_states(safe).sized(count // 3))
        if self.policy is not None:
            runs = (0.0, *NOISES[:3]) * max(count // 3000, 1)
            parts.append(agent_starts(plants, self.policy, runs, 5).sized(count))
        return parts

    def _trained(self, rng: np.random.Generator) -> tuple[System, BackupRecord] | None:
        """Return the system with a backup that was trained further, if there can be one."""
        from safe_shield.backup.improving import Improving  # These import Stable-Baselines3.
        from safe_shield.backup.learning import train_backup

        system, rescue, old = self.system, self.settings.rescue, self.system.controller
        if not isinstance(old, FoundController) or rescue.backup == "affine":
            return None
        (progress := functools.partial(self.progress, "Training a backup"))(0.0)
        plants = self._plants(system, 1, varied=not self.exact)
        usual, wanted = (
            Starts.join(self._usual(plants, 15_000, rng)),
            around(system, self.lead_ups, 2000, rng),
        )
        if isinstance(system.recovered, FoundRecovered):  # The new backup may stop elsewhere.
            system = dataclasses.replace(system, recovered=None)  # type: ignore[arg-type]
        if is_learned(old):
            trained = Improving(
                plants, self.policy, usual, self.settings, _SHARE, self.seed, progress
            ).run(wanted)
        else:
            trained = train_backup(
                self._plants(system, 5, varied=not self.exact),
                Starts.join([usual, wanted.sized(len(usual.states))]),
                int(_SHARE * Plan.of(system, self.settings).backup_steps),
                _SHARE * rescue.seconds,
                self.seed,
                progress,
            )
        system = dataclasses.replace(system, controller=trained.controller)
        try:
            recovered, record = complete_recovered(
                self._plants(system, 2),
                self.settings.data.horizon,
                48,
                lambda done: self.progress("Trying the learned backup", done),
            )
        except NoBackupError:
            return None
        return dataclasses.replace(system, recovered=recovered), record

    def _share_saved(self, system: System, starts: Starts) -> float:
        plants = self._plants(system, 3, varied=not self.exact)
        return starts._replace(plants=starts.plants % len(plants.makers)).share_saved(plants)

    def _compared(self, system: System, new: Fitted, starts: np.ndarray) -> tuple[Fitted, int, int]:
        """Return the new map, with a higher p_t if it needs one, and the crashes before and after."""
        rng = np.random.default_rng(self.seed)
        for number in range(_ROUNDS):
            self.progress("Comparing", number / _ROUNDS)
            direct = starts[rng.integers(len(starts), size=_TRIALS // 3)]
            # One seed gives both the same starts and actions.
            runs = [
                Explorations(self._plants(each, 10 + number), self.settings.data, rng).run(
                    _TRIALS, direct
                )
                for each in ([system] if system is self.system else [self.system, system])
            ]
            before, after = runs[0], runs[-1]
            safety = new.safety(system, after.states)
            earlier = _crashes(before, self.rules.safety(before.states) <= self.rules.threshold)
            now = _crashes(after, safety <= new.threshold)
            if now <= earlier or (self.given and not self.given.is_floor) or number == _ROUNDS - 1:
                break
            # A start that is lost already must be closed itself.
            starts_count = dataclasses.replace(after, lost_at=np.maximum(after.lost_at, 1))
            new = new._replace(threshold=max(new.threshold, calibrated(starts_count, safety, 0)))
        return new, earlier, now

    def run(self) -> tuple[Expansion, Grown]:
        """Train, fit, and judge the result beside the shield as it is."""
        rng, system, record = np.random.default_rng(self.seed), self.system, None
        trained = self._trained(rng)
        targets = around(system, self.lead_ups, 10 * _TRIES, rng).drawn(_TRIES, rng)
        saved = [self._share_saved(system, targets)] * 2
        if trained is not None and (here := self._share_saved(trained[0], targets)) > saved[0]:
            usual = Starts.join(self._usual(self._plants(system, 4), _TRIES, rng))
            # One lost phase near the start stops every episode, however many later ones are won.
            if all(
                self._share_saved(trained[0], each) >= self._share_saved(system, each) - _MOST_FORGOTTEN
                for each in [group.drawn(_TRIES, rng) for group in (*self._visited, usual)]
            ):
                (system, record), saved[1] = trained, here
        starts = np.vstack([self.elsewhere, around(system, self.lead_ups, 600, rng).states])
        settings, focus = (
            self.settings.replace(candidates=1),
            Focus(self.policy, starts, self.agent_runs),
        )
        fit = Fit(system, settings, self.seed, self.n_jobs, self.progress, focus=focus)
        own = self.rules.mapping if isinstance(self.rules.mapping, CustomMapping) else None
        new = fit.run(None, own, None, max(self.episodes // 2, min(self.episodes, USEFUL_EPISODES)))
        if self.given is not None:
            new = new._replace(threshold=Levels(new.threshold, 0.0).under(self.given).threshold)
        new, earlier, now = self._compared(system, new, starts)
        opened = (
            float(np.mean(self.rules.safety(targets.states) > self.rules.threshold)),
            float(np.mean(new.safety(system, targets.states) > new.threshold)),
        )
        if now > earlier:
            refusal = "the result is less safe"
        elif new.threshold >= new.beliefs.prior[:, 0].max():
            refusal = "the result is as safe only with every cell closed"
        else:
            refusal = "the result is no larger" * (saved[1] <= saved[0] and opened[1] <= opened[0])
        figures = (saved[0], saved[1]), opened, (earlier, now), _TRIALS
        return Expansion(refusal, record is not None, *figures), Grown(system, record, new)
