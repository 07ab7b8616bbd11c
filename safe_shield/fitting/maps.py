"""Candidate maps: mappings trained on the same states, each counted for every margin, and the best."""

import dataclasses
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from safe_shield.fitting.data import TrainingData
from safe_shield.fitting.neighbours import Distance
from safe_shield.fitting.progress import Progress
from safe_shield.map.grid import Grid, look_up
from safe_shield.map.mapping import Mapping, NetworkMapping
from safe_shield.map.prior import prior_from_labels
from safe_shield.map.safety_map import Landmarks
from safe_shield.map.screen import Rollout, rows_along, rows_of, some_rows
from safe_shield.map.thresholds import merit
from safe_shield.protocols import Recoveries
from safe_shield.settings import Settings, ThresholdSettings
from safe_shield.simulation.episodes import Episodes
from safe_shield.simulation.plants import Plants
from safe_shield.simulation.recovery import RECOVERED, TIMEOUT
from safe_shield.system import System

_LESSONS = 4000  # Of each kind.
_AMPLE_EPISODES = 7000  # A network cannot learn so many by heart.
_FEW_EPISODES = 1000  # With more, the states of recoveries only distract it from those of agents.


class CountedMap(NamedTuple):
    """A mapping, with the (cells, 3) prior and the (cells,) support that one margin gives it."""

    mapping: Mapping
    landmarks: Landmarks | None
    grid: Grid
    margin: int
    prior: np.ndarray
    support: np.ndarray

    def look_up(self, cells: np.ndarray) -> np.ndarray:
        return look_up(self.prior[:, 0], cells)

    def safety(self, system: System, states: np.ndarray) -> np.ndarray:
        return self.look_up(self.grid.locate(self.mapping(system, states)))


class Flown(NamedTuple):
    """The rows of the training data that are landmarks, and the recoveries from them."""

    rows: np.ndarray
    recoveries: Recoveries

    def lessons(self, system: System, data: TrainingData, rng: np.random.Generator) -> np.ndarray:
        """Return the rows that the screen begins with: along these recoveries, and of the episodes."""
        outcomes, _, paths = self.recoveries
        rollouts = [Rollout(*each) for each in zip(paths, (outcomes == RECOVERED).tolist(), strict=True)]
        chosen = rng.permutation(len(data.states))[:_LESSONS]
        parts = (
            rows_along(system, rollouts),
            rows_of(system, data.states[chosen], data.labels(0)[chosen]),
        )
        return np.vstack([some_rows(part, _LESSONS, rng) for part in parts])


def fly_landmarks(
    plants: Plants, data: TrainingData, settings: Settings, rng: np.random.Generator
) -> Flown:
    """Run the backup from about as many safe states as unsafe ones."""
    safe = data.labels(0)
    # Each landmark costs a recovery, which a slow simulator must be able to afford.
    affordable = len(safe) if settings.data.source == "samples" else max(len(safe) // 20, 150)
    size = min(settings.embedding.landmarks, affordable, int((~data.final).sum()))
    balance = np.where(safe, 1 / safe.sum(), 1 / max((~safe & ~data.final).sum(), 1)) * ~data.final
    rows = np.sort(rng.choice(len(safe), size, replace=False, p=balance / balance.sum()))
    return Flown(rows, plants.recover(data.places[rows], data.plants[rows], record=True))


def learn_mappings(
    plants: Plants,
    data: TrainingData,
    flown: Flown,
    settings: Settings,
    count: int,
    distance: Distance | None,
    rng: np.random.Generator,
    progress: Progress,
) -> Iterator[tuple[NetworkMapping, Landmarks]]:
    """Embed the landmarks' recoveries once, and yield `count` networks that are trained on them."""
    # These two take seconds to import, which a fit with its own mapping need not wait for.
    from safe_shield.fitting.embedding import embed
    from safe_shield.fitting.network import Examples, train_mapping

    rows, recoveries = flown
    recovered = recoveries.outcomes == RECOVERED
    embedding = embed(
        plants.system,
        recoveries.trajectories,
        recovered,
        settings.embedding,
        rng,
        distance,
        plants.n_jobs,
    )
    progress("Embedding", 1.0)
    # Longer margins would teach the network to fear quick but harmless motion.
    labels = np.stack([data.labels(margin) for margin in sorted(settings.data.margins)[:2]], axis=1)
    scarcity = max(1 - data.episodes / _AMPLE_EPISODES, 0.0)
    network = dataclasses.replace(
        settings.network, weight_decay=scarcity * settings.network.weight_decay
    )
    hints = None
    if data.episodes < _FEW_EPISODES and network.label_weight:
        hints = _hints(plants.system, recoveries, data.features, rng)
    for done in range(count):
        mapping, placed = train_mapping(
            Examples(data.features, labels, rows, embedding, hints),
            network,
            settings.prior.extent,
            rng,
            lambda share: progress("Training the mapping", (done + share) / count),  # noqa: B023
        )
        yield mapping, Landmarks(data.states[rows], recovered, placed)


def _hints(
    system: System, recoveries: Recoveries, known: np.ndarray, rng: np.random.Generator
) -> np.ndarray | None:
    """Return features and labels of states along the recoveries, within the range of the `known` ones.

    They cost no simulation: the backup succeeds from all of a recovery's states, or from none.
    """
    low, high = known.min(axis=0), known.max(axis=0)
    each, rows = len(known) // len(recoveries.outcomes), []
    for path, outcome in zip(recoveries.trajectories, recoveries.outcomes, strict=True):
        path = path[:-1][np.isfinite(path[:-1]).all(axis=1)]
        if outcome != TIMEOUT and len(path := rng.permutation(path)[:each]):
            features = system.features_of(path)
            inside = ((features >= low) & (features <= high)).all(axis=1)
            rows.append(np.column_stack([features[inside], np.full(inside.sum(), outcome == RECOVERED)]))
    return np.concatenate(rows) if rows else None


def counted_maps(
    system: System,
    data: TrainingData,
    mapping: Mapping,
    landmarks: Landmarks | None,
    grid: Grid,
    settings: Settings,
    own_prior: Callable[[np.ndarray], Any] | None,
) -> Iterator[CountedMap]:
    """Count the training states into the grid, for each margin."""
    learned = isinstance(mapping, NetworkMapping)
    cells = grid.locate(mapping.project(data.features) if learned else mapping(system, data.states))  # type: ignore[union-attr]
    for margin in settings.data.margins:
        if own_prior is None:
            prior, support = prior_from_labels(
                grid,
                cells,
                data.labels(margin),
                settings.prior,
                ranked=learned and settings.network.label_weight > 0,
            )
        else:
            prior, support = _checked_prior(own_prior, grid), np.zeros(grid.size)
        yield CountedMap(mapping, landmarks, grid, margin, prior, support)


def best_map(
    system: System,
    maps: list[CountedMap],
    episodes: Episodes,
    switch: ThresholdSettings,
    task: Sequence[np.ndarray] = (),
) -> CountedMap:
    """Return the map with the most `merit` on held-out episodes, and on the states of an agent's."""
    mappings = {id(each.mapping): each for each in maps}
    cells = {
        key: [each.grid.locate(each.mapping(system, states)) for states in (episodes.states, *task)]
        for key, each in mappings.items()
    }

    def rate(each: CountedMap) -> float:
        safety, *runs = map(each.look_up, cells[id(each.mapping)])
        lowest = np.concatenate([np.minimum.accumulate(run) for run in runs]) if runs else None
        return merit(episodes, safety, each.margin, switch, lowest)

    return max(maps, key=rate)


def _checked_prior(function: Callable[[np.ndarray], Any], grid: Grid) -> np.ndarray:
    beliefs = np.array(function(grid.centres()), dtype=np.float64)
    if beliefs.shape != (grid.size, 3) or (beliefs < 0).any() or not np.allclose(beliefs.sum(1), 1):
        raise ValueError(
            f"prior must return ({grid.size}, 3) masses in rows that sum to 1, got {beliefs.shape}"
        )
    return beliefs
