"""The twin, and what it has done to the map, as a description and named arrays, and back."""

import dataclasses
from typing import Any

import numpy as np

from safe_shield.core.learner import Revised
from safe_shield.core.revision import Revision
from safe_shield.files.container import Arrays, pack_paths, shaped, unpack_paths
from safe_shield.files.networks import network_arrays, read_network
from safe_shield.map.dsaf import BeliefMap, Stakes
from safe_shield.map.mapping import NetworkMapping
from safe_shield.map.safety_map import SafetyMap
from safe_shield.map.screen import Labels
from safe_shield.settings import Settings
from safe_shield.twin.estimate import Estimate
from safe_shield.twin.experience import Counts, Experience
from safe_shield.twin.margin import Recovery
from safe_shield.twin.memory import Window
from safe_shield.twin.model import LEAD, MAX_DELAY, Model
from safe_shield.twin.trust import Trust

_PER_ENTRY = ("error", "scale")
_IN_PAIRS = ("tolerance", "familiar")
_OFFSETS = ("pushes", "clearances")
_SCALARS = ("epoch", "roughness", "hold", "rollout_steps")
_LEAD_UPS = ("lessons.failures", "lessons.successes")
_VISITED = ("openings", "sequels")
_BELIEFS = ("prior", "support", "evidence", "feedback", "fused")


def _describe_estimate(prefix: str, estimate: Estimate | None, arrays: Arrays) -> dict[str, Any] | None:
    if estimate is None:
        return None
    model = estimate.model
    arrays |= {
        f"{prefix}.{name}": getattr(estimate, name)
        for name in (*_PER_ENTRY, *_IN_PAIRS, *_OFFSETS, "rest", "followed")
    }
    arrays |= {f"{prefix}.gain": model.gain, f"{prefix}.residual": model.residual}
    arrays |= {f"{prefix}.usual_starts": estimate.starts, f"{prefix}.response": model.response}
    scalars = {name: getattr(estimate, name) for name in _SCALARS} | {"trust": estimate.trust.name}
    scalars["noise"] = estimate.noise
    return scalars | {name: getattr(model, name) for name in ("parameters", "physics", "lag", "delay")}


def read_estimate(prefix: str, saved: dict[str, Any] | None, arrays: Arrays) -> Estimate | None:
    """Rebuild an estimate, checking all that the compiled kernels take on trust."""
    if saved is None:
        return None
    size, commands = arrays["probes.states"].shape[1], len(arrays[f"{prefix}.rest"])
    residual, inputs = arrays[f"{prefix}.residual"], 1 + commands + 2 * size
    if len(residual):
        factors = shaped(arrays, f"{prefix}.residual", max(len(residual), inputs), 2 + size)[inputs:, :2]
        if not np.isin(factors, np.arange(inputs)).all():
            raise ValueError(f"{prefix}.residual names an input that there is not")
    if len(response := arrays[f"{prefix}.response"]):
        shaped(arrays, f"{prefix}.response", 4, commands)
    if not (0 <= saved["delay"] <= MAX_DELAY and 0 <= saved["lag"] < 1):
        raise ValueError(f"{prefix} has a lag or a delay out of range")
    gain, starts = shaped(arrays, f"{prefix}.gain", commands), f"{prefix}.usual_starts"
    fields: dict[str, Any] = {name: saved[name] for name in _SCALARS}
    fields |= {name: shaped(arrays, f"{prefix}.{name}", size) for name in _PER_ENTRY}
    fields |= {name: shaped(arrays, f"{prefix}.{name}", 2, size) for name in _IN_PAIRS}
    for name in _OFFSETS:
        fields[name] = shaped(arrays, f"{prefix}.{name}", len(arrays[f"{prefix}.{name}"]), size)
    physics = {name: float(share) for name, share in saved["physics"].items()}
    return Estimate(
        Model(saved["parameters"], gain, saved["lag"], saved["delay"], residual, response, physics),
        Trust[saved["trust"]],
        rest=arrays[f"{prefix}.rest"],
        starts=shaped(arrays, starts, max(len(arrays[starts]), 1), size),
        noise=saved["noise"],
        followed=shaped(arrays, f"{prefix}.followed", 2, commands),
        **fields,
    )


def _pack_windows(prefix: str, windows: list[Window], size: int) -> Arrays:
    width = windows[0].commands.shape[1] if windows else 0
    states = pack_paths(f"{prefix}.states", (each.states for each in windows), size)
    return states | pack_paths(f"{prefix}.commands", (each.commands for each in windows), width)


def _unpack_windows(prefix: str, arrays: Arrays, size: int, width: int) -> list[Window]:
    parts = (
        unpack_paths(f"{prefix}.states", arrays, size),
        unpack_paths(f"{prefix}.commands", arrays, width),
    )
    windows = [Window(*each) for each in zip(*parts, strict=True)]
    if any(len(commands) != LEAD + len(states) - 1 for states, commands, _ in windows):
        raise ValueError(f"{prefix}.commands should have a row for each step")
    return windows


def describe_twin(shield: Any, arrays: Arrays) -> dict[str, Any] | None:
    """Return the description of a shield's twin, and add its arrays to `arrays`."""
    size = shield.state_size
    if (learner := shield.learner) is None:
        return None
    twin, revised, fitted = learner.twin, learner.standing, shield.fitted
    twin.answer_alarm()
    arrays |= _pack_windows("twin", twin.windows, size)
    arrays |= _pack_windows("recoveries", [each.steps for each in twin.experience.recoveries], size)
    arrays |= pack_paths("twin.habits", twin.habits, twin.habits[0].shape[1] if twin.habits else 0)
    arrays["twin.starts"] = np.reshape(twin.starts, (-1, size))
    arrays["twin.held_out"] = np.array([window.held_out for window in twin.windows], bool)
    results = [each[1:4] for each in twin.experience.recoveries]  # An untested one's shortfall is NaN.
    arrays["recoveries.results"] = np.array(results, float).reshape(-1, 3)
    arrays["recoveries.marks"] = np.array(
        [each[4:] for each in twin.experience.recoveries], bool
    ).reshape(-1, 2)
    for name, lead_ups in zip(_LEAD_UPS, shield.adaptation.lead_ups, strict=True):
        arrays |= pack_paths(name, lead_ups, size)
    if revised is not None:
        arrays |= {f"fitted.{name}": getattr(fitted.beliefs, name) for name in _BELIEFS}
        if isinstance(fitted.mapping, NetworkMapping):
            arrays |= network_arrays("fitted.network", fitted.mapping)
    for name in _VISITED:
        arrays |= pack_paths(name, getattr(learner, name), size)
    labels = learner.labels
    arrays |= {"labels.rows": labels.rows, "labels.peaks": labels.peaks}
    if labels.network is not None:
        arrays |= network_arrays("screen", labels.network)
    if labels.earlier is not None:
        arrays |= network_arrays("earlier_screen", labels.earlier)
    return {
        "labels": {
            "spent": labels.spent,
            "trained_at": labels.trained_at,
            "network": labels.network is not None,
            "earlier": labels.earlier is not None,
        },
        "counts": vars(twin.counts),
        "handovers": learner.handovers,
        "status": twin.status,
        "remark": twin.remark,
        "estimate": _describe_estimate("twin", twin.estimate, arrays),
        "basis": _describe_estimate("revised_for", revised and revised.basis, arrays),
        "revision": revised and vars(revised.record),
        "fitted": revised and {"stakes": vars(fitted.beliefs.stakes)},
    }


def _read_experience(counts: dict[str, int], arrays: Arrays, estimate: Estimate | None) -> Experience:
    size = arrays["probes.states"].shape[1]
    widths = [
        arrays[f"{name}.rows"].shape[1]
        for name in ("twin.commands", "twin.habits", "recoveries.commands")
    ]
    width = len(estimate.rest) if estimate else max(widths)
    windows, recoveries = (_unpack_windows(name, arrays, size, width) for name in ("twin", "recoveries"))
    held_out, results = arrays["twin.held_out"].tolist(), arrays["recoveries.results"].tolist()
    return Experience(
        Counts(**counts),
        [window._replace(held_out=held) for window, held in zip(windows, held_out, strict=True)],
        [
            Recovery(
                steps, bool(recovered), int(number), None if np.isnan(shortfall) else shortfall, *marks
            )
            for steps, (recovered, number, shortfall), marks in zip(
                recoveries,
                results,
                shaped(arrays, "recoveries.marks", len(results), 2).tolist(),
                strict=True,
            )
        ],
        [*arrays["twin.starts"]],
        unpack_paths("twin.habits", arrays, width),
    )


def _read_labels(saved: dict[str, Any], arrays: Arrays, settings: Settings) -> Labels:
    if len(rows := arrays["labels.rows"]):
        shaped(arrays, "labels.rows", len(rows), arrays["probes.features"].shape[1] + 1)
    peaks = shaped(arrays, "labels.peaks", len(arrays["labels.peaks"]))
    network = read_network("screen", arrays, settings, 0) if saved["network"] else None
    earlier = read_network("earlier_screen", arrays, settings, 0) if saved.get("earlier") else None
    return Labels((), peaks, network, saved["spent"], saved["trained_at"], earlier).taught(rows)


def restore_twin(shield: Any, saved: dict[str, Any] | None, arrays: Arrays) -> None:
    """Undo `describe_twin`, for a shield that holds the file's deciding map as its fitted one."""
    if saved is None:
        log = shield.feedback.arrays()  # Of the failures so far, only their last states are known.
        shield.adaptation.lead_ups[False].extend(log["state"][log["outcome"] != "recovered", None])
        return
    twin, size = shield.start_twin(), shield.state_size
    twin.follow(read_estimate("twin", saved["estimate"], arrays))
    twin.remark = saved["remark"]
    twin.experience = _read_experience(saved["counts"], arrays, twin.estimate)
    for name, lead_ups in zip(_LEAD_UPS, shield.adaptation.lead_ups, strict=True):
        lead_ups.extend(unpack_paths(name, arrays, size))
    shield.learner.handovers = saved["handovers"]
    for name in _VISITED:
        getattr(shield.learner, name).extend(unpack_paths(name, arrays, size))
    shield.learner.labels = _read_labels(saved["labels"], arrays, shield.settings)
    shield.learner.tested_on = twin.estimate
    if saved["revision"] and (basis := read_estimate("revised_for", saved["basis"], arrays)):
        deciding, record = shield.fitted, Revision(**saved["revision"])
        shield.fitted = _fitted_map(shield, Stakes(**saved["fitted"]["stakes"]), arrays)
        deciding.levels = record.levels
        shield.learner.revised = Revised(deciding, record, basis)


def _fitted_map(shield: Any, stakes: Stakes, arrays: Arrays) -> SafetyMap:
    mapping, like = shield.fitted.mapping, shield.fitted.beliefs
    if isinstance(mapping, NetworkMapping):
        mapping = read_network("fitted.network", arrays, shield.settings, mapping.squash)
    names = [name for name in _BELIEFS if f"fitted.{name}" in arrays]
    parts: dict[str, Any] = {
        name: shaped(arrays, f"fitted.{name}", *getattr(like, name).shape) for name in names
    }
    beliefs = BeliefMap.start(like.grid, like.settings, stakes, parts["prior"], parts["support"])
    return SafetyMap(mapping, dataclasses.replace(beliefs, **parts), shield.fitted.levels)
