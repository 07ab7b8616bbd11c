"""The inside of a shield file: a shield as a description and named arrays, and back."""

import dataclasses
import os
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from safe_shield.beliefs.dsaf import BeliefMap, Stakes
from safe_shield.beliefs.grid import Grid
from safe_shield.beliefs.prior import TrainingBeliefs
from safe_shield.core.feedback import COUNTERS
from safe_shield.core.map import Landmarks
from safe_shield.core.mapping import CustomMapping, Mapping, NetworkMapping
from safe_shield.core.report import Report
from safe_shield.errors import ShieldFileError, is_finite, warn
from safe_shield.files import container
from safe_shield.files.container import Arrays, pack_paths, shaped, unpack_paths
from safe_shield.files.identity import Identity, check_identity, with_saved_reader
from safe_shield.files.networks import network_arrays, read_network
from safe_shield.files.twin_storage import describe_twin, restore_twin
from safe_shield.found import found_parts, with_found_parts
from safe_shield.settings import Settings
from safe_shield.simulation.replay_checks import HIDDEN
from safe_shield.system import System
from safe_shield.version import __version__

AnyShield = TypeVar("AnyShield", bound=Any)

_BELIEFS = ("prior", "support", "evidence", "feedback", "fused")
_TRAINING = ("features", "cells", "labels", "beliefs")
_PROCESS = ("points", "tallies", "block_ends")


def _named(prefix: str, owner: Any, names: tuple[str, ...]) -> Arrays:
    return {} if owner is None else {f"{prefix}.{name}": getattr(owner, name) for name in names}


def save_shield(shield: Any, path: str | os.PathLike[str]) -> None:
    """Write all that a shield needs to decide, and to go on adapting. No other thread may use it."""
    adaptation = shield.adaptation
    system, log, training = shield.system, shield.feedback, shield.beliefs.training
    arrays = {
        "probes.states": shield.probes,
        "probes.features": system.features_of(shield.probes),
        "probes.actions": shield.identity.actions,
        "probes.points": shield.project(shield.probes),
        "log.rows": log.ring,
        "log.foreseen": np.array(log.foreseen, bool),
        "log.trajectories": np.concatenate([shield.probes[:0], *log.trajectories]),
        "log.lengths": np.array([len(states) for states in log.trajectories], dtype=np.int64),
        "log.unreplayed": np.array(adaptation.unreplayed).reshape(-1, shield.state_size + 1),
        **pack_paths("recent", adaptation.recent, shield.state_size),
        **_named("beliefs", shield.beliefs, _BELIEFS),
        **_named("training", training, _TRAINING),
        **_named("process", training and training.process, _PROCESS),
        **_named("landmarks", shield.landmarks, Landmarks._fields),
    }
    access, found = found_parts(system)
    network = None
    if isinstance(mapping := shield.maps[-1].mapping, NetworkMapping):
        network = {"squash": mapping.squash}
        arrays |= network_arrays("network", mapping)
    description = {
        "written_by": __version__,
        "system": shield.identity.name,
        "env_id": shield.identity.env_id,
        "origin": shield.origin,
        "settings": shield.settings.as_dict(),
        "network": network,
        "stakes": vars(shield.beliefs.stakes),
        "threshold": shield.threshold,
        "fitted_threshold": shield.fitted.levels.threshold,
        "threshold_is_given": shield.given_threshold is not None,
        "report": shield.report and dataclasses.asdict(shield.report),
        "counts": log.counts,
        "waiting": adaptation.waiting,
        "updates": shield.updates,
        "access": access
        | {"hidden": bool(shield.report) and any(HIDDEN in n for n in shield.report.notes)},
        "twin": describe_twin(shield, arrays),
    }
    container.write(path, description, arrays | found)


def load_shield(
    path: str | os.PathLike[str],
    system: System,
    mapping: CustomMapping | None,
    kind: Callable[..., AnyShield],
) -> AnyShield:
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
        system = with_found_parts(system, description.get("access", {}), arrays)
        if description.get("access", {}).get("joints", True):
            system = with_saved_reader(system, arrays["probes.states"].shape[1])
        shield = _rebuild(description, arrays, system, mapping, kind)
        features, actions, points = (arrays[f"probes.{n}"] for n in ("features", "actions", "points"))
        name = description["system"]
    except (KeyError, IndexError, TypeError, ValueError) as error:
        raise ShieldFileError(f"{path} is corrupt: its parts do not fit ({error!r})") from error
    missing = check_identity(path, system, name, shield.probes, features, actions)
    if shield.revision and "fitted.evidence" not in arrays:  # Version 2 held it for one map only.
        shield.adaptation.recount(system, shield.fitted)
    if mapping is not None and not np.allclose(shield.project(shield.probes), points, equal_nan=True):
        raise ShieldFileError(f"{path} was fitted with another mapping than the one given")
    if (twin := shield.twin) is not None and missing:
        twin.problem = missing
        kept = "the map that the twin had revised" if shield.revision else "its map"
        warn(
            f"there is no twin, since {missing}. The shield decides by {kept}, as saved, and cannot "
            "notice a change of the plant"
        )
    elif missing:
        warn(f"{missing}, so {path} could not be checked against it")
    elif twin and twin.estimate and twin.estimate.model.parameters.keys() != system.parameters.keys():
        warn(f"{path} was saved with other parameters; its twin identifies the plant again")
        twin.estimate, twin.counts.fitted_at, shield.learner.revised = None, 0, None
    shield.publish()
    shield.prepare()
    return shield


def _fitted_threshold(description: dict[str, Any]) -> float:
    if "fitted_threshold" in description:
        return float(description["fitted_threshold"])
    return float(((description.get("twin") or {}).get("fitted") or description)["threshold"])


def _rebuild(
    description: dict[str, Any],
    arrays: Arrays,
    system: System,
    mapping: Mapping | None,
    kind: Callable[..., AnyShield],
) -> AnyShield:
    # Before version 4 nobody could ask for an affine backup, so `expand` may train one of those too.
    older = {"backup": "auto"} if description["settings"].get("source") == "exploration" else {}
    settings = Settings().replace(**older | description["settings"])
    grid = Grid(settings.prior.cells, settings.prior.extent, settings.embedding.dimensions)
    training = landmarks = None
    if settings.revision.revise:
        features, cells, labels, revised = (arrays[f"training.{name}"] for name in _TRAINING)
        training = TrainingBeliefs(features, cells, labels, revised, settings)
        vars(training.process).update({name: arrays[f"process.{name}"] for name in _PROCESS})
    if mapping is None:
        mapping = read_network("network", arrays, settings, description["network"]["squash"])
        landmarks = Landmarks(*(arrays[f"landmarks.{name}"] for name in Landmarks._fields))
    beliefs = BeliefMap(
        grid,
        settings.feedback,
        Stakes(**description["stakes"]),
        prior=shaped(arrays, "beliefs.prior", grid.size, 3),
        support=shaped(arrays, "beliefs.support", grid.size),
        evidence=shaped(arrays, "beliefs.evidence", 2, grid.size),
        feedback=shaped(arrays, "beliefs.feedback", grid.size, 3),
        fused=shaped(arrays, "beliefs.fused", grid.size, 3),
        training=training,
    )
    shield = kind(
        system,
        mapping,
        beliefs,
        settings,
        threshold=_fitted_threshold(description),
        probes=arrays["probes.states"],
        origin=description["origin"],
        report=description["report"] and Report.from_fields(description["report"]),
        landmarks=landmarks,
        identity=Identity(
            description["system"], arrays["probes.actions"], description.get("env_id", "")
        ),
    )
    adaptation = shield.adaptation
    adaptation.updates, adaptation.waiting = int(description["updates"]), description["waiting"]
    adaptation.unreplayed.extend(arrays["log.unreplayed"])
    log = shield.feedback
    log.counts = {name: int(description["counts"][name]) for name in COUNTERS}
    log.ring = arrays["log.rows"]
    older_log = {"log.foreseen": np.zeros(log.held, bool)}  # Before version 6.
    log.foreseen.extend(shaped(older_log | arrays, "log.foreseen", log.held).tolist())
    log.trajectories.extend(np.split(arrays["log.trajectories"], np.cumsum(arrays["log.lengths"]))[:-1])
    if "recent.rows" in arrays:
        adaptation.recent.extend(unpack_paths("recent", arrays, shield.state_size))
    else:  # Before version 4 only the hand-overs themselves were kept.
        adaptation.recent.extend(state[None] for state in log.arrays()["state"] if is_finite(state))
    if description.get("threshold_is_given"):
        shield.given_threshold = float(description["threshold"])
    restore_twin(shield, description.get("twin"), arrays)
    return shield
