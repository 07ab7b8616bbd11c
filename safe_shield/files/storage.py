"""The inside of a shield file: a shield as a description and named arrays, and back."""

import contextlib
import dataclasses
import json
import os
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from safe_shield.core.crash_watch import CrashWatch
from safe_shield.core.feedback import COUNTERS
from safe_shield.core.report import Report
from safe_shield.errors import ShieldFileError, warn
from safe_shield.files import container
from safe_shield.files.container import Arrays, pack_paths, shaped, unpack_paths
from safe_shield.files.identity import Identity, check_criteria, check_identity, with_saved_reader
from safe_shield.files.networks import network_arrays, read_network
from safe_shield.files.twin_storage import describe_twin, restore_twin
from safe_shield.files.upgrades import MISFITS, read_upgraded
from safe_shield.found import found_parts, with_found_parts
from safe_shield.map.dsaf import BeliefMap, Stakes
from safe_shield.map.grid import Grid
from safe_shield.map.mapping import CustomMapping, Mapping, NetworkMapping
from safe_shield.map.prior import TrainingBeliefs
from safe_shield.map.safety_map import Given, Landmarks
from safe_shield.settings import Settings
from safe_shield.simulation.episodes import Episodes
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
    if (runs := shield.agent_runs) is not None:
        arrays |= pack_paths("agent", runs.runs, shield.state_size) | {"agent.lost_at": runs.lost_at}
    access, found = found_parts(system)
    network = None
    if isinstance(mapping := shield.maps[-1].mapping, NetworkMapping):
        network = {"squash": mapping.squash}
        arrays |= network_arrays("network", mapping)
    description = {
        "written_by": __version__,
        **shield.identity.describe(arrays),
        "origin": shield.origin,
        "settings": shield.settings.as_dict(),
        "network": network,
        "stakes": vars(shield.beliefs.stakes),
        "threshold": shield.threshold,
        "fitted_threshold": shield.fitted.levels.threshold,
        "given": shield.given,
        "report": shield.report and _describe_report(shield.report, arrays),
        "crash_watch": vars(adaptation.watch),
        "counts": log.counts,
        "waiting": adaptation.waiting,
        "updates": shield.updates,
        "access": access
        | {"hidden": bool(shield.report) and any(HIDDEN in n for n in shield.report.notes)},
        "twin": describe_twin(shield, arrays),
    }
    own = mapping if isinstance(mapping, CustomMapping) else None
    try:  # The file that it would replace may be the only good one.
        _rebuild(json.loads(json.dumps(description)), arrays, system, own, type(shield))
    except MISFITS as error:
        raise ShieldFileError(f"{path} was not written, since it would not load ({error!r})") from error
    container.write(path, description, arrays | found)


def _describe_report(report: Report, arrays: Arrays) -> dict[str, Any]:
    fields = dataclasses.asdict(report)
    if task := fields["task"]:
        arrays["task.stopped_states"] = np.array(task.pop("stopped_states"), np.float64)
    return fields


def read_report(description: dict[str, Any], arrays: Arrays) -> Report | None:
    """Return a file's report, if it has one."""
    if not (fields := description["report"]):
        return None
    if task := fields.get("task"):
        fields = fields | {"task": task | {"stopped_states": arrays["task.stopped_states"].tolist()}}
    return Report.from_fields(fields)


def as_fitted(system: System, description: dict[str, Any], arrays: Arrays) -> System:
    """Return the system with whatever a file's fit found or changed in it."""
    access = description["access"]
    system = with_found_parts(system, access, arrays)
    if access["joints"] or access["replayed"]:  # It may have read another part of MuJoCo's state.
        return with_saved_reader(system, arrays["probes.states"].shape[1])
    return system


def load_shield(
    path: str | os.PathLike[str],
    system: System,
    mapping: CustomMapping | None,
    kind: Callable[..., AnyShield],
) -> AnyShield:
    """Read a shield file, and check that it is for `system`."""
    if not isinstance(system, System):
        raise TypeError(f"expected the System that the shield was fitted for, got {system!r}")
    description, arrays = read_upgraded(path)
    if (description.get("network", {}) is None) != (mapping is not None):
        raise ShieldFileError(
            f"{path} was fitted with its own mapping: pass that again, as Shield.load(mapping=...)"
            if mapping is None
            else f"{path} holds a learned mapping, so it takes no other"
        )
    try:
        system = as_fitted(system, description, arrays)
        shield = _rebuild(description, arrays, system, mapping, kind)
        features, actions, points = (arrays[f"probes.{n}"] for n in ("features", "actions", "points"))
        name = description["system"]
    except MISFITS as error:
        raise ShieldFileError(f"{path} is corrupt: its parts do not fit ({error!r})") from error
    missing = check_identity(path, system, name, shield.probes, features, actions)
    identity, marks = shield.identity, shield.landmarks
    check_criteria(
        path, system, identity.criteria, marks.states[marks.recovered] if marks else shield.probes[:0]
    )
    if identity.criteria is None and not missing:  # From now on, the next save knows them.
        with contextlib.suppress(Exception):  # A controller that raises has had its warning.
            shield.identity = Identity.of(system, shield.probes)._replace(actions=identity.actions)
    if shield.revision and "fitted.evidence" not in arrays:  # Version 2 held it for one map only.
        shield.adaptation.recount(system, shield.fitted)
    if mapping is not None and not np.allclose(shield.project(shield.probes), points, equal_nan=True):
        raise ShieldFileError(f"{path} was fitted with another mapping than the one given")
    if (twin := shield.twin) is not None and missing:
        twin.doubts.problem = missing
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
        shield.learner.tested_on = None
    shield.publish()
    shield.prepare()
    return shield


def _rebuild(
    description: dict[str, Any],
    arrays: Arrays,
    system: System,
    mapping: Mapping | None,
    kind: Callable[..., AnyShield],
) -> AnyShield:
    settings = Settings().replace(**description["settings"])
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
        threshold=float(description["fitted_threshold"]),
        probes=arrays["probes.states"],
        origin=description["origin"],
        report=read_report(description, arrays),
        landmarks=landmarks,
        identity=Identity.read(description, arrays),
    )
    adaptation = shield.adaptation
    adaptation.updates, adaptation.waiting = int(description["updates"]), description["waiting"]
    adaptation.unreplayed.extend(arrays["log.unreplayed"])
    log = shield.feedback
    log.counts = {name: int(description["counts"][name]) for name in COUNTERS}
    log.ring = arrays["log.rows"]
    log.foreseen.extend(shaped(arrays, "log.foreseen", log.held).tolist())
    log.trajectories.extend(np.split(arrays["log.trajectories"], np.cumsum(arrays["log.lengths"]))[:-1])
    adaptation.recent.extend(unpack_paths("recent", arrays, shield.state_size))
    if description["given"]:
        shield.given = Given(*description["given"])
    adaptation.watch = CrashWatch(**description["crash_watch"])
    if "agent.rows" in arrays:
        runs = unpack_paths("agent", arrays, shield.state_size)
        lost_at = shaped(arrays, "agent.lost_at", len(runs))
        shield.agent_runs = Episodes(arrays["agent.rows"], arrays["agent.lengths"], lost_at, 0 * lost_at)
    restore_twin(shield, description["twin"], arrays)
    return shield
