"""Writing a file so that nothing is lost, whatever stops the write and whatever name it is given."""

import contextlib
import os
import shutil
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

_SHIELD_FILE = b"\0\0\0\0{"  # The end of its header's length, and the start of that header.
# How the files of a run begin: an agent's zip, a pickle, and the record.
_RUN_FILES = (b"PK\x03\x04", b"\x80", b'{"format_version"')


@contextlib.contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[BinaryIO]:
    """Yield a new file that takes the place of `path` only once it is whole and on the disk."""
    if Path(path).exists() and not Path(path).is_file():  # A pipe or a device is no file to replace.
        with open(path, "wb") as file:
            yield file
        return
    target = Path(path).resolve()
    target.parent.mkdir(parents=True, exist_ok=True)
    draft = target.with_name(f".{target.name}.{uuid.uuid4().hex[:8]}.partial")
    try:
        with open(draft, "xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        if target.is_file():
            shutil.copymode(target, draft)
        os.replace(draft, target)
    finally:
        draft.unlink(missing_ok=True)


def require_replaceable(path: str | os.PathLike[str]) -> None:
    """Refuse to write an export or a table over a shield, or over a file of a run."""
    start = b""
    if Path(path).is_file():
        with open(path, "rb") as file:
            start = file.read(32)
    if start[4:].startswith(_SHIELD_FILE) or start.startswith(_RUN_FILES):
        raise FileExistsError(
            f"{path} holds a shield or a part of a run, which would be lost; choose another name"
        )
    if Path(path).suffix.lower() == ".shield":
        raise ValueError(
            f"{path} is the name of a shield file, which only `save` writes; choose another name"
        )
