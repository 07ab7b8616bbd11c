"""A shield as one file for a computer that runs no Python: a C header, or ONNX."""

import os
from pathlib import Path

import numpy as np

from safe_shield.core.rules import Rules
from safe_shield.disk import replacing, require_replaceable
from safe_shield.files.c_header import c_header
from safe_shield.found import FoundController
from safe_shield.map.mapping import NetworkMapping

_COARSEST = (
    1e-3  # A float32's step, as a share of a feature's spread. Then about one state in 10,000 differs.
)


def _require_resolution(mapping: NetworkMapping, controller: object) -> None:
    """Refuse a feature that lies so far from 0 that single precision cannot follow it."""
    _, _, mean, gain = mapping.scaling
    steps = np.spacing(np.abs(mean).astype(np.float32))
    if isinstance(
        controller, FoundController
    ):  # It reads a constant feature too, which the map ignores.
        gain = np.where(gain > 0, gain, 2 / np.ptp(controller.bounds, axis=0))
    coarseness = steps * gain
    if coarseness.max() > _COARSEST:
        at = int(coarseness.argmax())
        raise ValueError(
            f"feature {at} lies around {mean[at]:.6g}, where single precision has steps of "
            f"{steps[at]:.2g}, so an exported file would not decide as the shield "
            "does. Fit with features that count from a local origin"
        )


def single_precision(table: np.ndarray, thresholds: list[float]) -> np.ndarray:
    """Round Γ_d to float32, but carry no cell across a threshold, read in either precision."""
    rounded = table.astype(np.float32)
    for exact in thresholds:
        near, is_open = np.float32(exact), table > exact
        highest_closed = near if float(near) <= exact else np.nextafter(near, np.float32(0))
        rounded[is_open] = np.maximum(rounded[is_open], np.nextafter(near, np.float32(2)))
        rounded[~is_open] = np.minimum(rounded[~is_open], highest_closed)
    return rounded


def export_rules(rules: Rules, path: str | os.PathLike[str]) -> None:
    """Write the map as adapted so far, with any backup that the fit found."""
    if not isinstance(mapping := rules.mapping, NetworkMapping):
        raise ValueError(
            "a shield with a CustomMapping cannot be exported: that is Python code, and an exported "
            "file holds only a network. Fit with the learned mapping"
        )
    require_replaceable(path)
    _require_resolution(mapping, rules.system.controller)
    table = single_precision(rules.table, [rules.threshold, rules.resume_threshold])
    if Path(path).suffix.lower() == ".h":
        content = c_header(rules, mapping, table, Path(path).stem).encode("ascii")
    else:
        from safe_shield.files.onnx_file import onnx_file  # ONNX is an extra.

        content = onnx_file(rules, mapping, table)
    with replacing(path) as file:
        file.write(content)
