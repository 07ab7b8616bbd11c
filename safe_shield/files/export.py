"""A shield as one file for a computer that runs no Python: a C header, or ONNX."""

import os
from pathlib import Path

import numpy as np

from safe_shield.core.mapping import NetworkMapping
from safe_shield.core.rules import Rules
from safe_shield.files.c_header import c_header
from safe_shield.files.container import replacing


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
    table = single_precision(rules.table, [rules.threshold, rules.resume_threshold])
    if Path(path).suffix.lower() == ".h":
        content = c_header(rules, mapping, table, Path(path).stem).encode("ascii")
    else:
        from safe_shield.files.onnx_file import onnx_file  # ONNX is an extra.

        content = onnx_file(rules, mapping, table)
    with replacing(path) as file:
        file.write(content)
