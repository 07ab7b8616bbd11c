"""Lifting a shield file of any earlier format version to today's form, which is all that readers know.

Each step changes the description and the arrays in place, and only where a part is missing.
"""

import dataclasses
import os
from typing import Any

import numpy as np

from safe_shield.errors import ShieldFileError
from safe_shield.files import container
from safe_shield.files.container import Arrays, pack_paths, shaped, unpack_paths
from safe_shield.map.thresholds import strictest_threshold
from safe_shield.twin.assessment import GROSS_CHANGE, LEAST_CHANGE, pushes_of
from safe_shield.twin.experience import Counts
from safe_shield.twin.model import LEAD, unlimited
from safe_shield.twin.trust import Trust

MISFITS = (KeyError, IndexError, TypeError, ValueError)
_LEAD_OF_VERSION_2 = 12

Description = dict[str, Any]


def read_upgraded(path: str | os.PathLike[str]) -> tuple[Description, Arrays]:
    """Return a file's description and arrays, as today's version would have written them."""
    description, arrays = container.read(path)
    try:
        _upgrade_settings(description)
        _upgrade_log(description, arrays)
        if description["report"] and description["report"].get("task"):
            _upgrade_task(description["report"]["task"], arrays)
        if description.setdefault("twin", None):
            _upgrade_twin(description, arrays)
        description.setdefault("crash_watch", {})
        if "found.failed_step.level" in arrays:  # Before version 7 no cost was a failure.
            arrays.setdefault("found.failed_step.cost", np.zeros(1, bool))
    except MISFITS as error:
        raise ShieldFileError(f"{path} is corrupt: its parts do not fit ({error!r})") from error
    return description, arrays


def _upgrade_settings(description: Description) -> None:
    # Before version 4 nobody could ask for an affine backup, so `expand` may train one of those too.
    if description["settings"].get("source") == "exploration":
        description["settings"].setdefault("backup", "auto")
    description.setdefault("access", {}).setdefault("joints", True)
    if "fitted_threshold" not in description:
        fitted = (description.get("twin") or {}).get("fitted") or description
        description["fitted_threshold"] = fitted["threshold"]
    description.setdefault(
        "given", [description["threshold"]] if description.get("threshold_is_given") else None
    )


def _upgrade_log(description: Description, arrays: Arrays) -> None:
    size = arrays["probes.states"].shape[1]
    rows = arrays["log.rows"].reshape(-1, 3 + size)
    arrays.setdefault("log.foreseen", np.zeros(len(rows), bool))  # Before version 6.
    if "recent.rows" not in arrays:  # Before version 4 only the hand-overs themselves were kept.
        total = sum(description["counts"][name] for name in ("recovered", "crashed", "timeout"))
        states = np.roll(rows, len(rows) - total, axis=0)[:, 3:]
        arrays |= pack_paths("recent", states[np.isfinite(states).all(axis=1), None], size)


def _upgrade_task(task: Description, arrays: Arrays) -> None:
    """Before version 7 the shares were not saved, and a stop could pass for a gain."""
    if "kept" in task:
        return
    arrays["task.stopped_states"] = np.array(task.pop("stopped_states"), np.float64)
    whole, least = task["unshielded_return"], task["random_return"]
    for name, left in {"kept": task["shielded_return"], "backup_kept": task["backup_return"]}.items():
        task[name] = (left - least) / (whole - least) if whole > least else 1.0
    if whole < 0:
        task["kept"] = min(task["kept"], 1 - len(task["stopped_steps"]) / task["episodes"])


def _upgrade_twin(description: Description, arrays: Arrays) -> None:
    saved = description["twin"]
    if "counts" not in saved:
        _upgrade_twin_of_version_2(saved, arrays)
    if "labels.peaks" not in arrays:
        _upgrade_labels(saved, arrays)
    arrays.setdefault("recoveries.marks", np.zeros((len(arrays["recoveries.results"]), 2), bool))
    if "openings.rows" not in arrays:  # Before version 5.
        arrays |= pack_paths("openings", [], 0) | pack_paths("sequels", [], 0)
    for prefix, estimate in {"twin": saved["estimate"], "revised_for": saved["basis"]}.items():
        if estimate is None:
            continue
        # Before version 7 only each entry's own error was kept.
        errors, scale = np.diag(arrays[f"{prefix}.error"]), arrays[f"{prefix}.scale"]
        if f"{prefix}.pushes" not in arrays:
            arrays[f"{prefix}.pushes"] = pushes_of(errors * np.sqrt(len(scale)), scale)
        arrays.setdefault(f"{prefix}.clearances", errors[:0])
        arrays.setdefault(f"{prefix}.followed", unlimited(len(arrays[f"{prefix}.rest"])))
        estimate.setdefault("physics", {})
        estimate.setdefault("noise", 0.0)
        if "rollout_steps" not in estimate:  # Before version 7 a file held one machine's timings.
            estimate["rollout_steps"] = estimate["rollout_seconds"] / estimate["step_seconds"]
    if not (revision := saved["revision"]):
        return
    revision.pop("gate", None)  # Before version 7 the map settled some of the look-ahead's cases.
    if saved.get("wary"):  # Version 2 kept a revised map after an alarm, under a higher p_t.
        table, threshold = arrays["beliefs.fused"][:, 0], revision["threshold"]
        raised = min((threshold + table.max()) / 2, strictest_threshold(table))
        revision["threshold"] = max(float(raised), threshold)
    if "crash_watch" not in description and not _has_reserve(description):
        revision["resume_threshold"] = 0.0  # Before version 7, a revision's held only beside the fit's.


def _upgrade_labels(saved: Description, arrays: Arrays) -> None:
    """Before version 4 there were none. Before 7 a screen's level was for another rule."""
    rows, level = (
        arrays.get("labels.rows", np.empty(0, np.float32)),
        saved.get("labels", {}).get("level"),
    )
    arrays["labels.rows"] = rows[:, :-1] if len(rows) else np.empty(0, np.float32)  # Less a mark.
    arrays["labels.peaks"] = np.empty(0)
    saved["labels"] = {"spent": 0.0, "trained_at": 0.0, "network": level is not None}


def _has_reserve(description: Description) -> bool:
    report = description["report"] or {}
    resumed = report.get("resumed")
    return bool(
        resumed and resumed["threshold"] > max(report["threshold"], description["fitted_threshold"])
    )


def _upgrade_twin_of_version_2(saved: Description, arrays: Arrays) -> None:
    tally, size = saved["tally"], arrays["probes.states"].shape[1]

    seen = np.concatenate([arrays["twin.states.rows"], arrays["twin.starts"]])
    seen = seen if len(seen) else arrays["probes.states"]

    def estimate(prefix: str, old: dict[str, Any] | None) -> dict[str, Any] | None:
        if old is None:
            return None
        # A twin that was taught by a log alone has seen no start, and the log's first state stands in.
        arrays[f"{prefix}.usual_starts"] = (
            arrays["twin.starts"][-32:] if len(arrays["twin.starts"]) else seen[:1]
        )
        arrays[f"{prefix}.response"] = np.empty((0, 0))
        arrays[f"{prefix}.familiar"] = np.array([seen.min(axis=0), seen.max(axis=0)])
        inexact = bool(arrays[f"{prefix}.margin"].any())
        floor = (GROSS_CHANGE if inexact else LEAST_CHANGE) * arrays[f"{prefix}.scale"]
        tolerance = np.maximum(shaped(arrays, f"{prefix}.tolerance", size), floor)
        arrays[f"{prefix}.tolerance"] = np.array([tolerance, inexact * tolerance / 4])
        trusted, untrusted = (
            (Trust.UNRECOVERABLE, Trust.CHANGED) if saved["wary"] else (Trust.TRUSTED, Trust.LEARNING)
        )
        trust = trusted if old["trusted"] else untrusted
        return old | {
            "trust": trust.name,
            "epoch": 1,
            "roughness": float(inexact),
            "hold": old["hold"] + 1.5 * inexact,
        }

    # Actuators begin at a window's first command, so more copies of that change nothing.
    width = arrays["twin.commands.rows"].shape[1]
    padding = ((LEAD - _LEAD_OF_VERSION_2, 0), (0, 0))
    padded = [np.pad(each, padding, "edge") for each in unpack_paths("twin.commands", arrays, width)]
    arrays |= pack_paths("twin.commands", padded, width)
    arrays |= pack_paths("recoveries.states", [], size) | pack_paths("recoveries.commands", [], 0)
    arrays["recoveries.results"] = np.empty((0, 3))
    counts = {
        field.name: tally.get(field.name, tally["windows"]) for field in dataclasses.fields(Counts)
    } | {"alarmed_at": None}
    current, basis = estimate("twin", saved["findings"]), estimate("revised_for", saved["revised_for"])
    news = {"counts": counts, "handovers": tally["handovers"], "estimate": current, "basis": basis}
    saved |= news
