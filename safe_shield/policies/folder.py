"""A saved agent's folder, whose files are replaced all together or not at all."""

import contextlib
import os
import shutil
import uuid
from collections.abc import Iterator
from pathlib import Path

from safe_shield.interrupts import Uninterrupted

AGENT, NORMALIZATION, RECORD = "agent.zip", "vecnormalize.pkl", "run.json"
_PENDING = "pending-checkpoint"  # Whole files that have yet to take their places.


def _flush_names(folder: Path) -> None:
    if os.name == "posix":  # Windows cannot open a folder.
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


@contextlib.contextmanager
def replacing_together(folder: Path) -> Iterator[Path]:
    """Yield an empty folder, whose files then take the places of those in `folder`.

    One rename decides. Until then the old files are untouched, and after it `finish_replacing`
    completes the change, even if this process is killed.
    """
    drafts = folder / f".checkpoint.{uuid.uuid4().hex[:8]}.partial"
    drafts.mkdir(parents=True)
    try:
        yield drafts
        for draft in drafts.iterdir():
            with open(draft, "r+b") as file:
                os.fsync(file.fileno())
            if (folder / draft.name).is_file():
                shutil.copymode(folder / draft.name, draft)
        _flush_names(drafts)
        finish_replacing(folder)
        with Uninterrupted():
            os.replace(drafts, folder / _PENDING)
            try:
                _flush_names(folder)
            finally:
                finish_replacing(folder)
    finally:
        shutil.rmtree(drafts, ignore_errors=True)


def finish_replacing(folder: Path) -> None:
    """Put in place the files of a change that was cut short. Call it before reading any of them."""
    pending = folder / _PENDING
    for file in list(pending.glob("*")):
        with contextlib.suppress(FileNotFoundError):  # A reader and the writer may both be at it.
            os.replace(file, folder / file.name)
    with contextlib.suppress(OSError):
        pending.rmdir()
