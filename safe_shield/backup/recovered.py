"""Finding the states that a backup demonstrably holds, and its record on held-out runs."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from safe_shield.backup.trials import backup_runs, hold
from safe_shield.core.report import BackupRecord
from safe_shield.errors import NoBackupError
from safe_shield.found import FoundFeatures, FoundRecovered, is_learned
from safe_shield.simulation.plants import Plants, Session
from safe_shield.simulation.simulator import stepped_simulator
from safe_shield.system import System

HELD_STEPS = 300
_STEPS = HELD_STEPS + 200
_JOBS = 6
# Room around where the backup settles, in spreads of the troubled states. Each is tried in turn.
_ROOMS = (3.0, 2.0, 1.4, 1.0, 0.7, 0.5, 0.35, 0.25, 0.17, 0.1, 0.05, 0.02, 0.0)
_CAUTION = (0.7, 0.5, 0.35, 0.2, 0.05)  # Shares of the largest room in which no run went on to crash.
_ANYWHERE = 1e30  # The radius of a feature that may have any value.
_SLOW = 0.35  # The most room for a backup that may stop right beside a danger.
_LEAST_HELD, _LEAST_SAVED = 0.98, 0.8

Runs = list[tuple[np.ndarray, bool]]
_WHAT_TO_GIVE = (
    "Give System a controller that keeps the plant from failing, and recovered; or check that a "
    "termination really is a crash (failed, failed_step), or give the search more time"
)


def _runs(
    plants: Plants, count: int, horizon: int, reach: float, steps: int, slipping: bool = False
) -> Runs:
    jobs = [
        (job % len(plants.makers), -(-count // _JOBS), horizon, reach, steps, slipping)
        for job in range(_JOBS)
    ]
    return [run for part in plants.run(backup_runs, jobs) for run in part]


def _settles_at(inside: np.ndarray, settle_steps: int) -> int | None:
    """Return the step at which a recovery would be over, given which of its states count."""
    if len(inside) <= settle_steps:
        return None
    steps = np.flatnonzero(sliding_window_view(inside[1:], settle_steps).all(axis=1))
    return int(steps[0]) + settle_steps if len(steps) else None


def _record(system: System, runs: Runs, starts: Runs) -> BackupRecord:
    def results(runs: Runs) -> list[bool]:
        """For each run that recovered in time to show it, whether it then held."""
        held = []
        for states, survived in runs:
            inside = np.array(
                [bool(system.recovered(state)) for state in states[: _STEPS - HELD_STEPS + 1]]
            )
            if _settles_at(inside, system.settle_steps) is not None:
                held.append(survived)
        return held

    held = results(runs)
    return BackupRecord(len(runs), len(held), sum(held), HELD_STEPS, len(starts), sum(results(starts)))


def _largest_room(
    lost: list[np.ndarray], centre: np.ndarray, core: np.ndarray, spread: np.ndarray
) -> np.ndarray:
    """Return each feature's room, the most with which none of the `lost` runs counts as recovered."""

    def is_sound(room: np.ndarray) -> bool:
        insides = ((np.abs(run - centre) <= core + room * spread).all(axis=1) for run in lost)
        return not any(inside.any() for inside in insides)

    # All alike first. Then each by itself, since a plant that differs settles somewhere else.
    level = next((room for room in _ROOMS[3:] if is_sound(np.full(len(centre), room))), 0.0)
    rooms = np.full(len(centre), level)
    for wider in reversed([room for room in _ROOMS if level < room <= 4 * level]):
        for feature in range(len(centre)):
            trial = np.where(np.arange(len(centre)) == feature, wider, rooms)
            rooms = trial if is_sound(trial) else rooms
    return rooms


def _left_alone(runs: list[np.ndarray], spread: np.ndarray) -> np.ndarray:
    """Tell which features of some saved runs come to a stop about where they began.

    Those are context, such as an obstacle, and the position under a brake.
    """
    first, last = (np.array([run[at] for run in runs]) for at in (0, -1))
    drifts = [np.abs(run[-len(run) // 5 :].mean(axis=0) - run[len(run) * 3 // 5]) for run in runs]
    still = np.median(drifts, axis=0) <= 0.02 * spread
    return still & (np.median(np.abs(last - first), axis=0) <= 0.5 * last.std(axis=0))


def _boxes(system: System, saved: list[np.ndarray], short: Runs, starts: Runs) -> list[FoundRecovered]:
    """Return boxes around where the `saved` runs settle, the largest first."""
    features = [system.features_of(states) for states in saved]
    tails = [run[len(run) * 3 // 5 :: 3] for run in features]
    # An affine backup makes for one place. A learned one stops wherever it is safe to.
    strays = 0.01 if is_learned(system.controller) else 0.1
    low = np.quantile([tail.min(axis=0) for tail in tails], strays, axis=0)
    high = np.quantile([tail.max(axis=0) for tail in tails], 1 - strays, axis=0)
    spread = system.features_of(np.array([states[0] for states, _ in short])).std(axis=0)
    free = _left_alone(features, spread)
    centre, core = (low + high) / 2, np.where(free, _ANYWHERE, (high - low) / 2 + 1e-6)
    # A crash within `settle_steps` shows in any case.
    lost = [
        system.features_of(states[: len(states) + 1 - system.settle_steps])
        for states, survived in starts + short
        if not survived and len(states) >= system.settle_steps
    ]
    rooms = np.minimum(_largest_room(lost, centre, core, spread), _SLOW if free.any() else np.inf)
    radii = [*(core + share * rooms * spread for share in _CAUTION), np.where(free, core, core / 2)]
    return [FoundRecovered(centre, radius, system.features) for radius in radii]


def _scattered_runs(
    session: Session, box: FoundRecovered, entries: np.ndarray, count: int
) -> list[bool]:
    simulator, states = stepped_simulator(session.system, session.env), session.reset_states(count)
    bounded = np.flatnonzero(box.radius[: len(entries)] < _ANYWHERE)
    shares = session.rng.uniform(-1, 1, (count, len(bounded)))
    states[:, entries[bounded]] = box.centre[bounded] + box.radius[bounded] * shares
    return [hold(simulator, session.system.controller, state, HELD_STEPS // 2)[1] for state in states]


def _holds_everywhere(plants: Plants, box: Any, count: int) -> bool:
    """Try the backup from all over a box, if states can be set, and features turned back into them."""
    system = plants.system
    if system.set_state is None or not (
        system.features is None or isinstance(system.features, FoundFeatures)
    ):
        return True
    entries = np.arange(len(box.centre)) if system.features is None else system.features.kept
    held = np.concatenate(list(plants.run(_scattered_runs, [(0, box, entries, count // 2)] * 2)))
    return bool(held.mean() >= _LEAST_HELD)


def complete_recovered(
    plants: Plants, horizon: int, count: int, progress: Callable[[float], None]
) -> tuple[Any, BackupRecord]:
    """Return the system's `recovered`, found from about `count` runs if it has none, and its record.

    Raises:
        NoBackupError: The backup does not hold the plant.
    """
    system = plants.system
    starts = _runs(plants, count // 4, 2, 0.0, _STEPS)
    if (saved := sum(survived for _, survived in starts)) < _LEAST_SAVED * len(starts):
        raise NoBackupError(
            f"no backup was found that works: the best kept the plant up for {_STEPS} steps from "
            f"only {saved} of {len(starts)} starts. {_WHAT_TO_GIVE}"
        )
    candidates = [system.recovered]
    if system.recovered is None:
        long = _runs(plants, count, horizon, 0.8, _STEPS, slipping=True)
        progress(0.3)
        short = _runs(plants, 2 * count, horizon, 1.0, _STEPS // 4)
        candidates = _boxes(system, [states for states, saved in starts + long if saved], short, starts)
    progress(0.6)
    if system.recovered is None:  # The corners of a box are states that no run may have met.
        while len(candidates) > 3 and not _holds_everywhere(plants, candidates[0], count):
            del candidates[0]
    for recovered in candidates:  # Each gets new runs, so that the record is a held-out one.
        runs = _runs(plants, count, horizon, 1.0, _STEPS)
        record = _record(dataclasses.replace(system, recovered=recovered), runs, starts)
        if record.saved_starts < _LEAST_SAVED * record.starts:
            break
        if record.held >= _LEAST_HELD * record.recovered:
            progress(1.0)
            return recovered, record
    raise NoBackupError(
        f"no backup was found that settles and holds the plant. {record} {_WHAT_TO_GIVE}"
    )
