"""What `info` and `fit` say about a shield file. Reading it needs no `System`."""

from pathlib import Path
from typing import Any

from safe_shield.files import container
from safe_shield.files.storage import read_report
from safe_shield.files.twin_storage import read_estimate
from safe_shield.files.upgrades import read_upgraded
from safe_shield.intervals import upper_bound
from safe_shield.simulation.recovery import OUTCOMES
from safe_shield.words import some


def summarize(path: Path) -> tuple[dict[str, Any], list[str]]:
    """Return a shield file's facts, and the same as lines for a person."""
    saved, arrays = read_upgraded(path)
    report, counts = read_report(saved, arrays), saved["counts"]
    recoveries = sum(counts[outcome] for outcome in OUTCOMES)
    failed = recoveries - counts["recovered"]
    is_open = arrays["beliefs.fused"][:, 0] > saved["threshold"]
    twin, twin_lines = _twin(saved["twin"], arrays)
    facts = {
        "path": str(path),
        "system": saved["system"],
        **saved["origin"],
        "threshold": saved["threshold"],
        "open_cells": int(is_open.sum()),
        "cells": len(is_open),
        "updates": saved["updates"],
        "report": report and report.as_dict(),
        "real": {"recoveries": recoveries, **counts},
        "twin": twin,
        "settings": saved["settings"],
    }
    lines = [
        f"{path}: a shield for {saved['system']}, preset {facts['preset']}, seed {facts['seed']}",
        f"Threshold {saved['threshold']:.4f}; {is_open.sum():,} of {len(is_open):,} cells are open.",
        f"Simulation: {report or 'no report, since the threshold was given and not calibrated.'}",
        *([report.assumptions] if report else []),
        f"Real system: {some(counts['episodes'], 'episode')}, {some(recoveries, 'hand-over')} "
        f"({counts['recovered']:,} recovered, {counts['crashed']:,} crashed, {counts['timeout']:,} "
        f"timed out), {some(counts['agent_crashes'], 'crash')} before any hand-over, "
        f"{some(saved['updates'], 'adaptation')}.",
    ]
    if recoveries:
        bound = upper_bound(failed, recoveries)
        lines.append(f"If hand-overs are independent, at most {bound:.2%} fail (95% confidence).")
    return facts, lines + twin_lines


def _twin(
    saved: dict[str, Any] | None, arrays: container.Arrays
) -> tuple[dict[str, Any] | None, list[str]]:
    if saved is None:
        return None, ["Twin: none."]
    counts, revision = saved["counts"], saved["revision"]
    facts = {
        "status": saved["status"],
        "steps": counts["steps"],
        "changes": counts["changes"],
        "revision": revision,
    }
    lines = [f"Twin: {saved['status']}."]
    if estimate := read_estimate("twin", saved["estimate"], arrays):
        model = estimate.model
        facts |= {
            "trusted": estimate.trusted,
            "parameters": model.parameters,
            "physics": model.physics,
            "error": estimate.error.tolist(),
        }
        facts |= {"gain": model.gain.tolist(), "lag": model.lag, "delay": model.delay}
        facts["margin"] = estimate.hold - 1
        lines += [
            f"From {counts['steps']:,} real steps and {counts['changes']} changes of the plant: "
            f"{model.describe()}.",
            f"The look-ahead's margin is {estimate.hold - 1:.2f} steps.",
            "Held-out error of each state entry: "
            + " ".join(f"{error:.2g}" for error in estimate.error),
        ]
    if revision:
        lines.append(
            f"The map was revised on it: {some(revision['crashes'], 'crash')} in "
            f"{revision['episodes']:,} episodes of the twin, at freedom {revision['freedom']:.2f}."
        )
    return facts, lines
