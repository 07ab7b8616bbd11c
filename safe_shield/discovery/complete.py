"""From what the user gave to a whole `System`."""

import dataclasses
import time
from collections.abc import Callable
from typing import NamedTuple

from safe_shield.core.report import BackupRecord
from safe_shield.discovery.backup import find_backup
from safe_shield.discovery.features import find_features
from safe_shield.discovery.recovered import complete_recovered
from safe_shield.errors import BadSystemError
from safe_shield.settings import Settings
from safe_shield.simulation.checks import check_backup, check_plant
from safe_shield.simulation.plants import Plants, actuator_variants, open_session
from safe_shield.system import System

# Shares of the budget.
_FEATURES_SHARE, _SEARCH_SHARE = 0.1, 0.4
_FULL_EPISODES = 2000  # A fit that is given fewer episodes searches less, too.
_RUNS = 96
_SEARCHES = 2  # One can be unlucky.


class Completion(NamedTuple):
    """The whole system, what was found or dropped, the backup's record, and the seconds it took."""

    system: System
    notes: list[str]
    record: BackupRecord | None
    seconds: float


def complete(
    system: System,
    settings: Settings,
    seed: int,
    n_jobs: int | None,
    progress: Callable[[str, float], None],
    *,
    picks_features: bool,
) -> Completion:
    """Check a system, and find whatever it leaves out.

    Args:
        picks_features: Whether a system with a backup of its own gets features found for it.
    """
    began, data = time.perf_counter(), settings.data
    system, notes = check_plant(system, data.horizon)
    whole = system.controller is not None and system.recovered is not None
    if whole:
        check_backup(system, data.horizon)
    if system.features is None and (picks_features or not whole):
        progress("Choosing features", 0.0)
        with open_session(system, system.make_env, (seed, 1)) as session:
            features, dropped = find_features(session, data.horizon, _FEATURES_SHARE * data.budget)
        if features is not None:
            system, notes = dataclasses.replace(system, features=features), notes + dropped
        progress("Choosing features", 1.0)
    if whole:
        return Completion(system, notes, None, 0.0)

    def plants_of(system: System, stage: int) -> Plants:
        return Plants(system, [system.make_env, *actuator_variants(system)], (seed, stage), n_jobs)

    share = min((data.episodes or _FULL_EPISODES) / _FULL_EPISODES, 1.0)

    def attempt(number: int) -> tuple[System, BackupRecord]:
        found = system
        if system.controller is None:
            controller, _ = find_backup(
                plants_of(system, 2 + 2 * number),
                data.horizon,
                _SEARCH_SHARE * data.budget,
                share,
                seed + number,
                lambda done: progress("Searching for a backup", done),
            )
            found = dataclasses.replace(system, controller=controller)
        recovered, record = complete_recovered(
            plants_of(found, 3 + 2 * number),
            data.horizon,
            int(_RUNS * max(share, 0.5)),
            lambda done: progress("Trying the backup", done),
        )
        return dataclasses.replace(found, recovered=recovered), record

    found, record = _best_of(attempt, _SEARCHES if system.controller is None else 1)
    if system.controller is None:
        notes.append("The backup was found by a search over affine policies.")
    if system.recovered is None:
        notes.append("Recovered means that the features are near where this backup settles.")
    check_backup(found, data.horizon)
    return Completion(found, notes, record, time.perf_counter() - began)


def _best_of(
    attempt: Callable[[int], tuple[System, BackupRecord]], most: int
) -> tuple[System, BackupRecord]:
    """Try until a backup saves every start, and else return the one that saves most.

    Raises:
        BadSystemError: Every attempt did.
    """
    results = []
    for number in range(most):
        try:
            results.append(result := attempt(number))
        except BadSystemError:
            if number == most - 1 and not results:
                raise
        else:
            if result[1].saved_starts == result[1].starts:
                break
    return max(results, key=lambda result: result[1].saved_starts)
