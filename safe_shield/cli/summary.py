"""What `info` and `fit` say about a shield file. Reading it needs no `System`."""

from pathlib import Path
from typing import Any

from safe_shield.evaluation.statistics import upper_bound
from safe_shield.runtime import container
from safe_shield.runtime.report import Report
from safe_shield.simulation.recovery import OUTCOMES


def summarize(path: Path) -> tuple[dict[str, Any], list[str]]:
    """Return a shield file's facts, and the same as lines for a person."""
    saved, arrays = container.read(path)
    report, counts = saved["report"] and Report(**saved["report"]), saved["counts"]
    recoveries = sum(counts[outcome] for outcome in OUTCOMES)
    failed = recoveries - counts["recovered"]
    is_open = arrays["beliefs.fused"][:, 0] > saved["threshold"]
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
        "settings": saved["settings"],
    }
    lines = [
        f"{path}: a shield for {saved['system']}, preset {facts['preset']}, seed {facts['seed']}",
        f"Threshold {saved['threshold']:.4f}; {is_open.sum():,} of {len(is_open):,} cells are open.",
        f"Simulation: {report or 'no report, since the threshold was given and not calibrated.'}",
        *([report.assumptions] if report else []),
        f"Real system: {counts['episodes']:,} episodes, {recoveries:,} hand-overs "
        f"({counts['recovered']:,} recovered, {counts['crashed']:,} crashed, {counts['timeout']:,} "
        f"timed out), {counts['agent_crashes']:,} crashes before any hand-over, "
        f"{saved['updates']:,} adaptations.",
    ]
    if recoveries:
        bound = upper_bound(failed, recoveries)
        lines.append(f"If hand-overs are independent, at most {bound:.2%} fail (95% confidence).")
    return facts, lines
