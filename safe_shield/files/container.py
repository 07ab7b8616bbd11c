"""The outside of a shield file: a checked safetensors file, written atomically."""

import hashlib
import json
import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
import safetensors
import safetensors.numpy

from safe_shield.disk import replacing
from safe_shield.errors import ShieldFileError

FORMAT = "safe-shield"
FORMAT_VERSION = 7
MAX_FILE_BYTES = 512 * 2**20
MAX_HEADER_BYTES = 2**20

Arrays = dict[str, np.ndarray]


def shaped(arrays: Arrays, name: str, *shape: int) -> np.ndarray:
    """Return an array after checking its shape, since compiled kernels check no bounds."""
    if arrays[name].shape != shape or not np.isfinite(arrays[name]).all():
        raise ValueError(f"{name} should be finite, of shape {shape}")
    return arrays[name]


def pack_paths(prefix: str, paths: Iterable[np.ndarray], width: int) -> Arrays:
    """Lay (steps, width) arrays end to end."""
    paths = list(paths)
    lengths = np.array([len(path) for path in paths], np.int64)
    return {
        f"{prefix}.rows": np.concatenate([np.empty((0, width)), *paths]),
        f"{prefix}.lengths": lengths,
    }


def unpack_paths(prefix: str, arrays: Arrays, width: int) -> list[np.ndarray]:
    """Undo `pack_paths`."""
    rows, lengths = arrays[f"{prefix}.rows"], arrays[f"{prefix}.lengths"]
    if len(lengths) and (rows.shape != (lengths.sum(), width) or lengths.min() < 1):
        raise ValueError(f"{prefix}.rows should have shape {(lengths.sum(), width)}")
    return np.split(rows, np.cumsum(lengths))[:-1]


def _checksum(description: str, arrays: dict[str, np.ndarray]) -> str:
    digest = hashlib.sha256(description.encode())
    for name, array in sorted(arrays.items()):
        digest.update(f"{name}{array.dtype.str}{array.shape}".encode())
        digest.update(array.tobytes())
    return digest.hexdigest()


def write(
    path: str | os.PathLike[str], description: dict[str, Any], arrays: dict[str, np.ndarray]
) -> None:
    """Save a JSON description and named arrays."""
    text = json.dumps(description, sort_keys=True)
    arrays = {name: np.ascontiguousarray(array) for name, array in arrays.items()}
    metadata = {
        "format": FORMAT,
        "format_version": str(FORMAT_VERSION),
        "description": text,
        "sha256": _checksum(text, arrays),
    }
    content = safetensors.numpy.save(arrays, metadata)
    if len(content) > MAX_FILE_BYTES:
        raise ShieldFileError(
            f"{path} was not written: at {len(content) >> 20} MiB it would be over the limit of "
            f"{MAX_FILE_BYTES >> 20} MiB. Call shield.feedback.trajectories.clear() and save again"
        )
    if int.from_bytes(content[:8], "little") > MAX_HEADER_BYTES:
        raise ShieldFileError(
            f"{path} was not written: its header would be over {MAX_HEADER_BYTES >> 20} MiB"
        )
    with replacing(path) as file:
        file.write(content)


def _check_size(path: Path) -> None:
    size = path.stat().st_size
    if not path.is_file():
        raise ShieldFileError(f"{path} is not a shield file: it is a folder or a device")
    if size > MAX_FILE_BYTES:
        raise ShieldFileError(
            f"{path} is too large for a shield file: {size >> 20} MiB, over the limit of "
            f"{MAX_FILE_BYTES >> 20} MiB"
        )
    with open(path, "rb") as file:
        start = file.read(9)
    if len(start) < 9:
        raise ShieldFileError(f"{path} is empty or truncated: it has {size} bytes")
    if start[8:] != b"{":
        raise ShieldFileError(f"{path} is not a shield file: it is not in safetensors format")
    if int.from_bytes(start[:8], "little") > MAX_HEADER_BYTES:
        raise ShieldFileError(f"{path} is corrupt or not a shield file: its header is too large")


def read(path: str | os.PathLike[str]) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """Return what `write` saved, or raise `ShieldFileError` with the cause."""
    _check_size(Path(path))
    try:
        with safetensors.safe_open(path, framework="numpy") as file:
            metadata = file.metadata() or {}
            if metadata.get("format") != FORMAT:
                raise ShieldFileError(f"{path} is a safetensors file, but not a shield file")
            version = metadata.get("format_version", "")
            if version.isdecimal() and int(version) > FORMAT_VERSION:
                raise ShieldFileError(
                    f"{path} has format version {version}, newer than the {FORMAT_VERSION} that "
                    "this release reads; upgrade safe-shield"
                )
            arrays = {name: np.array(file.get_tensor(name)) for name in file.keys()}  # noqa: SIM118
    except (safetensors.SafetensorError, TypeError) as error:
        raise ShieldFileError(f"{path} is truncated or corrupt ({error}); restore a copy") from error
    text = metadata.get("description", "")
    known = version in map(str, range(1, FORMAT_VERSION + 1))
    if not known or metadata.get("sha256") != _checksum(text, arrays):
        raise ShieldFileError(f"{path} is corrupt: its checksum or version is wrong; restore a copy")
    return json.loads(text), arrays
