"""Printing: results go to stdout, and progress and notes to stderr."""

import contextlib
import json
import sys
from collections.abc import Callable, Iterator, Mapping
from typing import Any

from rich.console import Console
from rich.progress import BarColumn, Progress, TaskID, TimeElapsedColumn, TimeRemainingColumn
from rich.table import Table


@contextlib.contextmanager
def working() -> Iterator[Callable[[str, float], None]]:
    """Yield a function (stage, share done) that draws bars on a terminal, and else names stages.

    Whatever an env or a library prints meanwhile goes to stderr, so stdout holds results alone.
    """
    console, stages = Console(file=sys.stderr), dict[str, TaskID]()
    columns = ("{task.description}", BarColumn(), TimeElapsedColumn(), TimeRemainingColumn())
    bars = Progress(*columns, console=console, disable=not console.is_terminal)

    def show(stage: str, share: float) -> None:
        if stage not in stages:
            stages[stage] = bars.add_task(stage, total=1.0)
            if not console.is_terminal:
                console.print(f"{stage} ...", markup=False)
        bars.update(stages[stage], completed=share)

    with (
        contextlib.redirect_stdout(sys.stderr),
        bars if console.is_terminal else contextlib.nullcontext(),
    ):
        yield show


def side_by_side(columns: Mapping[str, Mapping[str, Any]]) -> Table:
    """Lay out named columns of named values."""
    table = Table("", box=None, pad_edge=False)
    for name in columns:
        table.add_column(name, justify="right")
    for row in dict.fromkeys(key for column in columns.values() for key in column):
        table.add_row(row.replace("_", " "), *(_text(each.get(row)) for each in columns.values()))
    return table


def _text(value: Any) -> str:
    if isinstance(value, tuple | list):
        return " to ".join(map(_text, value))
    if isinstance(value, float):
        return f"{value:,.1f}" if abs(value) >= 10 else f"{value:.3g}"
    return "-" if value is None else f"{value:,}" if isinstance(value, int) else str(value)


def finish(result: dict[str, Any], as_json: bool, *lines: str | Table) -> None:
    """Print `result` as JSON, or else `lines` for a person."""
    if as_json:
        print(json.dumps(result, indent=2, default=str))
        return
    console = Console(highlight=False, markup=False)
    for line in lines:
        console.print(line, soft_wrap=isinstance(line, str))
