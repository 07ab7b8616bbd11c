"""From what the user gave to a whole `System`."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from safe_shield.backup.features import find_features
from safe_shield.backup.recovered import complete_recovered
from safe_shield.backup.search import Preview, find_backup
from safe_shield.backup.starts import Starts, agent_starts, random_starts
from safe_shield.core.report import BackupRecord
from safe_shield.errors import NoBackupError
from safe_shield.found import FoundController
from safe_shield.plan import Plan
from safe_shield.policies.policy import Policy
from safe_shield.settings import Settings
from safe_shield.simulation.agent_runs import NOISES, fly_agent
from safe_shield.simulation.checks import check_backup, check_plant
from safe_shield.simulation.endings import with_agents_goal
from safe_shield.simulation.plants import Plants, actuator_variants, open_session
from safe_shield.simulation.scout import Scout
from safe_shield.system import System

_IMPROVING_SHARE = 0.4  # Of a network's training, if there is an agent.
_RUNS = 96
_SEARCHES = 2  # One can be unlucky.
_ENOUGH_SAVED = 0.97  # Of the agent's states. An episode is stopped by the first that is not.
_ENOUGH_SCOUTED = 0.6  # Of a scout's, which has never had to keep within the backup's reach.
_DOOMED = 30  # Steps before an agent's own crash, in which no backup is expected to help.


class Completion(NamedTuple):
    """The whole system, what was found or dropped, and the backup's record."""

    system: System
    notes: list[str]
    record: BackupRecord | None


def checked(system: System, horizon: int, seed: int, policy: Policy | None) -> tuple[System, list[str]]:
    """Check a system and an agent. Return the system as it can be simulated, and notes on that."""
    system, notes = check_plant(system, horizon)
    system, goal = (system, []) if policy is None else with_agent(system, seed, policy)
    return system, notes + goal


def with_agent(system: System, seed: int, policy: Policy) -> tuple[System, list[str]]:
    """Try an agent. Return the system with any goal at which its episodes end, and a note on that."""
    with open_session(system, system.make_env, (seed, 0)) as session:
        fly_agent(session, policy)  # A fault of the agent's shows now, and not after minutes.
        return with_agents_goal(system, session, policy) if system.any_ending_fails else (system, [])


def complete(
    system: System,
    settings: Settings,
    seed: int,
    n_jobs: int | None,
    progress: Callable[[str, float], None],
    policy: Policy | None = None,
    *,
    picks_features: bool,
) -> Completion:
    """Find whatever a `checked` system leaves out.

    Args:
        picks_features: Whether a system with a backup of its own gets features found for it.
    """
    data, notes = settings.data, list[str]()
    whole = system.controller is not None and system.recovered is not None
    if whole:
        check_backup(system, data.horizon)
    if system.features is None and (picks_features or not whole):
        progress("Choosing features", 0.0)
        with open_session(system, system.make_env, (seed, 1)) as session:
            steps = Plan.of(system, settings).feature_steps
            features, notes = find_features(session, data.horizon, steps, policy)
        system = dataclasses.replace(system, features=features)
        progress("Choosing features", 1.0)
    if whole:
        return Completion(system, notes, None)

    search = _Search(system, settings, seed, n_jobs, progress, policy)
    found, record = search.best() if system.controller is None else search.settled(system, 3)
    notes += search.notes
    if search.plain is not None and found.controller is search.plain:
        notes.append(f"The backup {'brakes' if search.plain.weights.any() else 'holds one action'}.")
    if system.recovered is None:
        notes.append("Recovered means that the features are near where this backup settles.")
    check_backup(found, data.horizon)
    return Completion(found, notes, record)


class _UnpromisingError(Exception):
    """Halfway through a search, its policy crashes from most of the agent's states."""


def _never(_: np.ndarray) -> bool:
    return False


@dataclasses.dataclass
class _Search:
    """Finding a system's backup, and when that has recovered."""

    system: System
    settings: Settings
    seed: int
    n_jobs: int | None
    progress: Callable[[str, float], None]
    policy: Policy | None
    notes: list[str] = dataclasses.field(default_factory=list)
    plain: FoundController | None = None

    def plants(self, system: System, stage: int) -> Plants:
        makers = [system.make_env, *actuator_variants(system)]
        return Plants(system, makers, (self.seed, stage), self.n_jobs)

    def settled(
        self, system: System, stage: int, title: str = "Trying the backup"
    ) -> tuple[System, BackupRecord]:
        recovered, record = complete_recovered(
            self.plants(system, stage),
            self.settings.data.horizon,
            int(_RUNS * max(self.settings.data.share, 0.5)),
            lambda done: self.progress(title, done),
        )
        return dataclasses.replace(system, recovered=recovered), record

    def affine(self, number: int, preview: Preview | None = None) -> tuple[System, BackupRecord]:
        controller, plain = find_backup(
            self.plants(self.system, 2 + 2 * number),
            self.settings.data.horizon,
            Plan.of(self.system, self.settings).generations,
            self.seed + number,
            lambda done: self.progress("Searching for a backup", done),
            anywhere=self.system.recovered is None and not number,  # A second try would find the same.
            preview=None if number else preview,
        )
        if plain:
            self.plain = controller
        return self.settled(dataclasses.replace(self.system, controller=controller), 3 + 2 * number)

    def learned(self) -> Iterator[tuple[System, BackupRecord]]:
        """Yield a trained network and then, with an agent, one that is improved along its runs."""
        from safe_shield.backup.improving import Improving  # These import Stable-Baselines3.
        from safe_shield.backup.learning import train_backup

        plants, rescue, data = self.plants(self.system, 10), self.settings.rescue, self.settings.data
        share, progress = 1.0, functools.partial(self.progress, "Training a backup")
        progress(0.0)
        starts = random_starts(plants, int(600 * data.share), data.horizon)
        if self.policy is not None:
            own = agent_starts(plants, self.policy, NOISES * max(int(24 * data.share), 2), 5)
            starts = Starts.join([own, starts.sized(max(len(own.states) // 3, 100))])
            share -= _IMPROVING_SHARE
        steps = int(share * Plan.of(self.system, self.settings).backup_steps)
        trained = train_backup(plants, starts, steps, share * rescue.seconds, self.seed, progress)
        self.notes.append(f"A network was trained as a backup for {trained.steps:,} steps.")
        found = dataclasses.replace(self.system, controller=trained.controller)
        yield (first := self.settled(found, 11, "Trying the learned backup"))
        if self.policy is None:
            return
        plants, progress = self.plants(first[0], 14), functools.partial(self.progress, "Improving it")
        progress(0.0)
        trained = Improving(
            plants, self.policy, starts, self.settings, _IMPROVING_SHARE, self.seed, progress
        ).run()
        self.notes.append(f"Where it lost the agent's states, it got {trained.steps:,} steps more.")
        found = dataclasses.replace(self.system, controller=trained.controller)
        with contextlib.suppress(NoBackupError):
            yield self.settled(found, 15, "Trying it again")

    @functools.cached_property
    def held_out(self) -> list[Starts]:
        """States of random episodes and, if there is an agent, of its own."""
        plants, rng = self.plants(self.system, 12), np.random.default_rng(self.seed)
        groups = [random_starts(plants, 48, self.settings.data.horizon)]
        if self.policy is not None:
            groups.append(agent_starts(plants, self.policy, [0.0] * 12, _DOOMED))
        return [starts.drawn(150, rng) for starts in groups]

    def require_promise(self, controller: FoundController) -> None:
        """Raise unless a controller keeps the plant up from half of the agent's states."""
        recovered = _never if self.system.recovered is None else self.system.recovered
        system = dataclasses.replace(self.system, controller=controller, recovered=recovered)
        if self.held_out[-1].share_held(self.plants(system, 16)) < 0.5:
            raise _UnpromisingError

    def best(self) -> tuple[System, BackupRecord]:
        """Search for an affine backup, train a network if that is called for, and keep the better.

        A search that shows no promise is put off, and made only if the network falls short too.
        """
        kind, failure, put_off = self.settings.rescue.backup, None, False
        candidates: dict[str, tuple[System, BackupRecord]] = {}
        any_will_do = kind == "affine" or (kind == "auto" and self.policy is None)
        preview = None if any_will_do or self.policy is None else self.require_promise
        try:
            candidates["affine"] = _best_of(functools.partial(self.affine, preview=preview), _SEARCHES)
        except _UnpromisingError:
            put_off = True
        except NoBackupError as error:
            if kind == "affine":
                raise
            failure = error
        if candidates and any_will_do:
            if candidates["affine"][0].controller is not self.plain:
                self.notes.append("The backup was found by a search over affine policies.")
            return candidates["affine"]
        shares = dict[str, list[float]]()

        def worth(saved: list[float]) -> float:
            return sum(saved) + saved[-1]  # The agent's states count twice: a task needs all of them.

        def judge(name: str, candidate: tuple[System, BackupRecord]) -> None:
            saved = [each.share_saved(self.plants(candidate[0], 13)) for each in self.held_out]
            if worth(saved) >= worth(shares.get(name, [0.0])):
                candidates[name], shares[name] = candidate, saved

        if candidates:
            judge("affine", candidates["affine"])
        enough = _ENOUGH_SCOUTED if isinstance(self.policy, Scout) else _ENOUGH_SAVED
        if not candidates or kind == "learned" or shares["affine"][-1] < enough:
            try:
                for candidate in self.learned():
                    judge("learned", candidate)
            except NoBackupError as error:
                if not (candidates or put_off):
                    raise
                failure = error
                self.notes.append("It does not settle and hold the plant.")
        if put_off and shares.get("learned", [0.0])[-1] < enough:
            with contextlib.suppress(NoBackupError):
                judge("affine", _best_of(self.affine, _SEARCHES))
        if failure and not candidates:
            raise failure
        kept = max(shares, key=lambda name: worth(shares[name]))
        whose = "of the scout's" if isinstance(self.policy, Scout) else "of the agent's"
        whose = whose if self.policy else "of random episodes"
        counts = " and ".join(f"the {name} backup saves {each[-1]:.0%}" for name, each in shares.items())
        self.notes.append(f"Of held-out states {whose}, {counts}. The {kept} one is used.")
        return candidates[kept]


def _best_of(
    attempt: Callable[[int], tuple[System, BackupRecord]], most: int
) -> tuple[System, BackupRecord]:
    """Try until a backup saves every start, and else return the one that saves most.

    Raises:
        NoBackupError: Every attempt did.
    """
    results = []
    for number in range(most):
        try:
            results.append(result := attempt(number))
        except NoBackupError:
            if number == most - 1 and not results:
                raise
        else:
            if result[1].saved_starts == result[1].starts:
                break
    return max(results, key=lambda result: result[1].saved_starts)
