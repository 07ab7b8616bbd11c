"""Growing the safe region toward recent hand-overs. Nothing here changes a shield."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from safe_shield.core.expansion import Expansion
from safe_shield.core.mapping import CustomMapping
from safe_shield.core.report import BackupRecord
from safe_shield.core.rules import Rules
from safe_shield.discovery.recovered import complete_recovered
from safe_shield.discovery.starts import Starts, agent_starts, random_starts
from safe_shield.errors import BadSystemError
from safe_shield.fitting.data import MIN_EPISODES, Explorations, Focus
from safe_shield.fitting.progress import Progress
from safe_shield.fitting.stages import Fit, Fitted
from safe_shield.found import FoundController, FoundRecovered
from safe_shield.policies.policy import Policy
from safe_shield.settings import Settings
from safe_shield.simulation.agent_runs import NOISES
from safe_shield.simulation.episodes import NEVER, Episodes
from safe_shield.simulation.plants import Plants, actuator_variants
from safe_shield.system import System
from safe_shield.twin.model import difference

_BEFORE, _BEYOND = 16, 3  # Steps of a lead-up that count, and for which its motion is carried on.
# Shares of a fit's training: for a network that goes on, and for one in place of an affine backup.
_FURTHER, _FRESH = 0.25, 0.5
_TRIES = 200  # Held-out states of each kind.
_TRIALS, _ROUNDS = 300, 3  # Held-out episodes, and how often p_t may be raised and tried on new ones.


class Grown(NamedTuple):
    """The backup and its test, in a system, with its record if it is new, and the map for it."""

    system: System
    record: BackupRecord | None
    fitted: Fitted


def around(
    system: System, lead_ups: Sequence[np.ndarray], count: int, rng: np.random.Generator
) -> Starts:
    """Draw about `count` states along the lead-ups, and a few steps further along their motion."""
    parts = []
    for index in rng.integers(len(lead_ups), size=count // _BEFORE):
        path = lead_ups[index][-_BEFORE:]
        moves = difference(path[1:], path[:-1]) if len(path) > 1 else 0 * path
        path = np.vstack([path, path[-1] + np.arange(1, _BEYOND + 1)[:, None] * moves[-1]])
        parts.append(path + 0.5 * np.abs(moves).mean(axis=0) * rng.standard_normal(path.shape[1]))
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
        episodes: The size of the fit.
        given: The user's own p_t, if there is one.
    """

    system: System
    rules: Rules
    settings: Settings
    lead_ups: Sequence[np.ndarray]
    elsewhere: np.ndarray
    episodes: int
    given: float | None
    policy: Policy | None
    seed: int
    n_jobs: int | None
    progress: Progress

    def _plants(self, system: System, stage: int) -> Plants:
        makers = [system.make_env, *actuator_variants(system)]
        return Plants(system, makers, (self.seed, stage), self.n_jobs)

    def _usual(self, plants: Plants, count: int, rng: np.random.Generator) -> Starts:
        """Return about `count` of the states that mattered before."""
        parts = [
            random_starts(plants, max(count // 60, 24), self.settings.data.horizon).sized(count // 3)
        ]
        if len(self.elsewhere):
            parts.append(Starts.of_states(self.elsewhere).drawn(count // 3, rng))
        if self.policy is not None:
            runs = NOISES * max(count // 3000, 1)
            parts.append(agent_starts(plants, self.policy, runs, 5).sized(count))
        return Starts.join(parts)

    def _trained(self, rng: np.random.Generator) -> tuple[System, BackupRecord] | None:
        """Return the system with a backup that was trained further, if there can be one."""
        from safe_shield.discovery.learning import train_backup  # It imports Stable-Baselines3.

        system, rescue, old = self.system, self.settings.rescue, self.system.controller
        if not isinstance(old, FoundController) or rescue.backup == "affine":
            return None
        self.progress("Training a backup", 0.0)
        if isinstance(system.recovered, FoundRecovered):
            system = dataclasses.replace(system, recovered=None)  # type: ignore[arg-type]
        plants, share = self._plants(system, 1), _FURTHER if old.hidden else _FRESH
        usual = self._usual(plants, 15_000, rng)
        trained = train_backup(
            plants,
            Starts.join([usual, around(system, self.lead_ups, len(usual.states) // 2, rng)]),
            int(share * rescue.backup_steps * self.settings.data.share**2),
            share * rescue.backup_budget,
            self.seed,
            lambda done: self.progress("Training a backup", done),
            old if old.hidden else None,
        )
        system = dataclasses.replace(system, controller=trained.controller)
        try:
            recovered, record = complete_recovered(
                self._plants(system, 2),
                self.settings.data.horizon,
                48,
                lambda done: self.progress("Trying the learned backup", done),
            )
        except BadSystemError:
            return None
        return dataclasses.replace(system, recovered=recovered), record

    def _compared(self, system: System, new: Fitted, starts: np.ndarray) -> tuple[Fitted, int, int]:
        """Return the new map, with a higher p_t if it needs one, and the crashes before and after."""
        rng = np.random.default_rng(self.seed)
        for number in range(_ROUNDS):
            self.progress("Comparing", number / _ROUNDS)
            direct = starts[rng.integers(len(starts), size=_TRIALS // 3)]
            # One seed gives both the same starts and actions.
            before, after = (
                Explorations(self._plants(each, 10 + number), self.settings.data, rng).run(
                    _TRIALS, direct
                )
                for each in (self.system, system)
            )
            safety = new.safety(system, after.states)
            earlier = _crashes(before, self.rules.safety(before.states) <= self.rules.threshold)
            now = _crashes(after, safety <= new.threshold)
            if now <= earlier or self.given is not None or number == _ROUNDS - 1:
                break
            # The lowest Γ_d up to the loss. A start that is lost already must be closed itself.
            in_time = (after.steps_left > 0) | (after.steps == 0)
            lowest = np.minimum.reduceat(np.where(in_time, safety, 1.0), after.starts)
            needed = float(lowest[after.lost_at != NEVER].max())
            new = new._replace(threshold=max(new.threshold, needed))
        return new, earlier, now

    def run(self) -> tuple[Expansion, Grown]:
        """Train, fit, and judge the result beside the shield as it is."""
        rng, system, record = np.random.default_rng(self.seed), self.system, None
        trained = self._trained(rng)
        targets = around(system, self.lead_ups, 10 * _TRIES, rng).drawn(_TRIES, rng)
        saved = [targets.share_saved(self._plants(system, 3))] * 2
        if trained is not None:
            usual = self._usual(self._plants(system, 4), _TRIES, rng).drawn(_TRIES, rng)
            here, there = (each.share_saved(self._plants(trained[0], 3)) for each in (targets, usual))
            if here + there > saved[0] + usual.share_saved(self._plants(system, 3)):
                (system, record), saved[1] = trained, here
        starts = np.vstack([self.elsewhere, around(system, self.lead_ups, 1000, rng).states])
        settings = self.settings.replace(candidates=1, budget=self.settings.data.budget / 2)
        fit = Fit(
            system, settings, self.seed, self.n_jobs, self.progress, focus=Focus(self.policy, starts)
        )
        own = self.rules.mapping if isinstance(self.rules.mapping, CustomMapping) else None
        new = fit.run(None, own, None, max(self.episodes // 2, MIN_EPISODES))
        new = new if self.given is None else new._replace(threshold=self.given)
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
