"""The inside of a shield file: a shield as a description and named arrays, and back."""

import os
from typing import Any

import numpy as np

from safe_shield import __version__
from safe_shield.beliefs.dsaf import BeliefMap, Stakes
from safe_shield.beliefs.grid import Grid
from safe_shield.beliefs.prior import TrainingBeliefs
from safe_shield.errors import ShieldFileError
from safe_shield.runtime import container
from safe_shield.runtime.feedback import COUNTERS
from safe_shield.runtime.identity import check_identity, first_actions, name_and_size
from safe_shield.runtime.mapping import CustomMapping, Mapping, NetworkMapping
from safe_shield.runtime.report import Report
from safe_shield.runtime.shield import Landmarks, Shield
from safe_shield.settings import Settings
from safe_shield.system import System

Arrays = dict[str, np.ndarray]

_BELIEFS = ("prior", "support", "evidence", "feedback", "fused")
_TRAINING = ("features", "cells", "labels", "beliefs")
_PROCESS = ("points", "tallies", "block_ends")


def _named(prefix: str, owner: Any, names: tuple[str, ...]) -> Arrays:
    return {} if owner is None else {f"{prefix}.{name}": getattr(owner, name) for name in names}


def save_shield(shield: Shield, path: str | os.PathLike[str]) -> None:
    """Write all that a shield needs to decide, and to go on adapting."""
    system, log, training = shield.system, shield.feedback, shield.beliefs.training
    arrays = {
        "probes.states": shield.probes,
        "probes.features": system.features_of(shield.probes),
        "probes.actions": first_actions(system, shield.probes),
        "probes.points": shield.project(shield.probes),
        "log.rows": log.ring[: log.held],
        "log.trajectories": np.concatenate([shield.probes[:0], *log.trajectories]),
        "log.lengths": np.array([len(states) for states in log.trajectories], dtype=np.int64),
        "log.unreplayed": np.array(shield.unreplayed).reshape(-1, shield.state_size + 1),
        **_named("beliefs", shield.beliefs, _BELIEFS),
        **_named("training", training, _TRAINING),
        **_named("process", training and training.process, _PROCESS),
        **_named("landmarks", shield.landmarks, Landmarks._fields),
    }
    network = None
    if isinstance(mapping := shield.mapping, NetworkMapping):
        network = {"squash": mapping.squash}
        arrays["network.scaling"] = mapping.scaling
        for index, (weights, bias) in enumerate(mapping.layers):
            arrays |= {f"network.{index}.weights": weights, f"network.{index}.bias": bias}
    description = {
        "written_by": __version__,
        "system": name_and_size(system)[0],
        "origin": shield.origin,
        "settings": shield.settings.as_dict(),
        "network": network,
        "stakes": vars(shield.beliefs.stakes),
        "threshold": shield.threshold,
        "report": shield.report and vars(shield.report),
        "counts": log.counts,
        "waiting": shield.waiting,
        "updates": shield.updates,
    }
    container.write(path, description, arrays)


def load_shield(path: str | os.PathLike[str], system: System, mapping: CustomMapping | None) -> Shield:
    """Read a shield file, and check that it is for `system`."""
    if not isinstance(system, System):
        raise TypeError(f"expected the System that the shield was fitted for, got {system!r}")
    description, arrays = container.read(path)
    if (description.get("network", {}) is None) != (mapping is not None):
        raise ShieldFileError(
            f"{path} was fitted with its own mapping: pass that again, as Shield.load(mapping=...)"
            if mapping is None
            else f"{path} holds a learned mapping, so it takes no other"
        )
    try:
        shield = _rebuild(description, arrays, system, mapping)
        features, actions, points = (arrays[f"probes.{n}"] for n in ("features", "actions", "points"))
        name = description["system"]
    except (KeyError, IndexError, TypeError, ValueError) as error:
        raise ShieldFileError(f"{path} is corrupt: its parts do not fit ({error!r})") from error
    check_identity(path, system, name, shield.probes, features, actions)
    if mapping is not None and not np.allclose(shield.project(shield.probes), points, equal_nan=True):
        raise ShieldFileError(f"{path} was fitted with another mapping than the one given")
    return shield


def _shaped(arrays: Arrays, name: str, *shape: int) -> np.ndarray:
    """Return an array after checking its shape, since the compiled query checks no bounds."""
    if arrays[name].shape != shape or not np.isfinite(arrays[name]).all():
        raise ValueError(f"{name} should be finite, of shape {shape}")
    return arrays[name]


def _network(description: dict[str, Any], arrays: Arrays, settings: Settings) -> NetworkMapping:
    sizes = [
        arrays["probes.features"].shape[1],
        *settings.network.hidden,
        settings.embedding.dimensions,
    ]
    layers = [
        (
            _shaped(arrays, f"network.{index}.weights", sizes[index], sizes[index + 1]),
            _shaped(arrays, f"network.{index}.bias", sizes[index + 1]),
        )
        for index in range(len(sizes) - 1)
    ]
    scaling = _shaped(arrays, "network.scaling", 4, sizes[0])
    return NetworkMapping(layers, scaling, float(description["network"]["squash"]))


def _rebuild(
    description: dict[str, Any], arrays: Arrays, system: System, mapping: Mapping | None
) -> Shield:
    settings = Settings().replace(**description["settings"])
    grid = Grid(settings.prior.cells, settings.prior.extent, settings.embedding.dimensions)
    training = landmarks = None
    if settings.revision.revise:
        features, cells, labels, revised = (arrays[f"training.{name}"] for name in _TRAINING)
        training = TrainingBeliefs(features, cells, labels, revised, settings)
        vars(training.process).update({name: arrays[f"process.{name}"] for name in _PROCESS})
    if mapping is None:
        mapping = _network(description, arrays, settings)
        landmarks = Landmarks(*(arrays[f"landmarks.{name}"] for name in Landmarks._fields))
    beliefs = BeliefMap(
        grid,
        settings.feedback,
        Stakes(**description["stakes"]),
        prior=_shaped(arrays, "beliefs.prior", grid.size, 3),
        support=_shaped(arrays, "beliefs.support", grid.size),
        evidence=_shaped(arrays, "beliefs.evidence", 2, grid.size),
        feedback=_shaped(arrays, "beliefs.feedback", grid.size, 3),
        fused=_shaped(arrays, "beliefs.fused", grid.size, 3),
        training=training,
    )
    shield = Shield(
        system,
        mapping,
        beliefs,
        settings,
        threshold=float(description["threshold"]),
        probes=arrays["probes.states"],
        origin=description["origin"],
        report=description["report"] and Report(**description["report"]),
        landmarks=landmarks,
    )
    shield.updates, shield.waiting = int(description["updates"]), description["waiting"]
    shield.unreplayed.extend(arrays["log.unreplayed"])
    log = shield.feedback
    log.counts = {name: int(description["counts"][name]) for name in COUNTERS}
    log.ring = arrays["log.rows"].reshape(log.held, log.ring.shape[1])
    log.trajectories.extend(np.split(arrays["log.trajectories"], np.cumsum(arrays["log.lengths"]))[:-1])
    return shield
