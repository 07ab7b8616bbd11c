"""Which parts of a fit the clock has cut short. Such a fit may differ on a machine of another speed."""

import contextlib
from collections.abc import Iterator, Sequence
from contextvars import ContextVar

_CUTS: ContextVar[list[str]] = ContextVar("cuts")


@contextlib.contextmanager
def collected_cuts() -> Iterator[list[str]]:
    """Yield a list that gathers this thread's cuts, each once."""
    token = _CUTS.set(cuts := list[str]())
    try:
        yield cuts
    finally:
        _CUTS.reset(token)


def note_cut(setting: str, effect: str) -> None:
    """Say which limit on time has struck, and what it left undone."""
    if (cut := f"{setting} {effect}") not in (cuts := _CUTS.get([])):
        cuts.append(cut)


def describe_cuts(cuts: Sequence[str]) -> str:
    """Return what a report says of its cuts, which is nothing if it has none."""
    if not cuts:
        return ""
    return f"The clock cut this fit short: {'; '.join(cuts)}. With more time it is larger."
