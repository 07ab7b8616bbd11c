"""The twin, and what it has done to the map, as a description and named arrays, and back."""

from typing import Any

import numpy as np

from safe_shield.beliefs.dsaf import Stakes
from safe_shield.core.learning import LearningShield
from safe_shield.core.mapping import NetworkMapping
from safe_shield.core.revision import Prior, Revision
from safe_shield.files.container import Arrays, pack_paths, shaped, unpack_paths
from safe_shield.files.networks import network_arrays, read_network
from safe_shield.twin.memory import Window
from safe_shield.twin.model import LEAD, MAX_DELAY, Model
from safe_shield.twin.predictor import Findings
from safe_shield.twin.twin import Tally, Twin

_PER_ENTRY = ("error", "scale", "margin", "tolerance")
_SCALARS = ("step_seconds", "rollout_seconds", "trusted", "hold")
_LESSONS = ("lessons.failures", "lessons.successes")


def _describe_findings(prefix: str, findings: Findings | None, arrays: Arrays) -> dict[str, Any] | None:
    if findings is None:
        return None
    model = findings.model
    arrays |= {f"{prefix}.{name}": getattr(findings, name) for name in (*_PER_ENTRY, "rest")}
    arrays |= {f"{prefix}.gain": model.gain, f"{prefix}.residual": model.residual}
    scalars = {name: getattr(findings, name) for name in _SCALARS}
    return scalars | {"parameters": model.parameters, "lag": model.lag, "delay": model.delay}


def read_findings(prefix: str, saved: dict[str, Any] | None, arrays: Arrays) -> Findings | None:
    """Rebuild findings, checking all that the compiled kernels take on trust."""
    if saved is None:
        return None
    size, commands = arrays["probes.states"].shape[1], len(arrays[f"{prefix}.rest"])
    residual = arrays[f"{prefix}.residual"]
    if len(residual):
        shaped(arrays, f"{prefix}.residual", 1 + commands + 2 * size, 2 + size)
    if not (0 <= saved["delay"] <= MAX_DELAY and 0 <= saved["lag"] < 1):
        raise ValueError(f"{prefix} has a lag or a delay out of range")
    per_entry: dict[str, Any] = {name: shaped(arrays, f"{prefix}.{name}", size) for name in _PER_ENTRY}
    gain = shaped(arrays, f"{prefix}.gain", commands)
    return Findings(
        Model(saved["parameters"], gain, saved["lag"], saved["delay"], residual),
        rest=arrays[f"{prefix}.rest"],
        **per_entry,
        **{name: saved[name] for name in _SCALARS},
    )


def describe_twin(shield: LearningShield, arrays: Arrays) -> dict[str, Any] | None:
    """Return the description of a shield's twin, and add its arrays to `arrays`."""
    if (twin := shield.twin) is None:
        return None
    arrays["twin.starts"] = np.reshape(twin.starts, (-1, shield.state_size))
    size, width = (
        shield.state_size,
        twin.windows[0].commands.shape[1]
        if twin.windows
        else twin.habits[0].shape[1]
        if twin.habits
        else 0,
    )
    arrays |= pack_paths("twin.states", (window.states for window in twin.windows), size)
    arrays |= pack_paths("twin.commands", (window.commands for window in twin.windows), width)
    arrays["twin.held_out"] = np.array([window.held_out for window in twin.windows], bool)
    arrays |= pack_paths("twin.habits", twin.habits, width)
    for name, lead_ups in zip(_LESSONS, shield.lessons, strict=True):
        arrays |= pack_paths(name, lead_ups, size)
    if (prior := shield.fitted_prior) is not None:
        arrays |= {"fitted.prior": prior.beliefs, "fitted.support": prior.support}
        if isinstance(prior.mapping, NetworkMapping):
            arrays |= network_arrays("fitted.network", prior.mapping)
    return {
        "tally": vars(twin.tally),
        "status": twin.status,
        "remark": twin.remark,
        "findings": _describe_findings("twin", twin.findings, arrays),
        "revised_for": _describe_findings("revised_for", shield.revised_for, arrays),
        "revision": shield.revision and vars(shield.revision),
        "fitted": prior and {"stakes": vars(prior.stakes), "threshold": prior.threshold},
        "wary": shield.wary,
    }


def restore_twin(shield: LearningShield, saved: dict[str, Any] | None, arrays: Arrays) -> None:
    """Undo `describe_twin`."""
    if saved is None:
        return
    shield.twin = twin = Twin(shield.system)
    twin.tally, twin.remark = Tally(**saved["tally"]), saved["remark"]
    twin.findings, twin.starts = (
        read_findings("twin", saved["findings"], arrays),
        [*arrays["twin.starts"]],
    )
    size, width = (
        shield.state_size,
        len(twin.findings.rest) if twin.findings else arrays["twin.commands.rows"].shape[1],
    )
    parts = unpack_paths("twin.states", arrays, size), unpack_paths("twin.commands", arrays, width)
    twin.windows = [Window(*each) for each in zip(*parts, arrays["twin.held_out"].tolist(), strict=True)]
    if any(len(commands) != LEAD + len(states) - 1 for states, commands, _ in twin.windows):
        raise ValueError("twin.commands should have a row for each step")
    twin.habits = unpack_paths("twin.habits", arrays, width)
    for name, lead_ups in zip(_LESSONS, shield.lessons, strict=True):
        lead_ups.extend(unpack_paths(name, arrays, size))
    shield.revised_for = read_findings("revised_for", saved["revised_for"], arrays)
    shield.revision, shield.wary = saved["revision"] and Revision(**saved["revision"]), saved["wary"]
    if fitted := saved["fitted"]:
        cells = shield.beliefs.grid.size
        beliefs, support = (
            shaped(arrays, "fitted.prior", cells, 3),
            shaped(arrays, "fitted.support", cells),
        )
        mapping = shield.mapping
        if isinstance(mapping, NetworkMapping):
            mapping = read_network("fitted.network", arrays, shield.settings, mapping.squash)
        shield.fitted_prior = Prior(
            beliefs, support, Stakes(**fitted["stakes"]), fitted["threshold"], mapping
        )
