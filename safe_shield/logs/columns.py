"""Reading a table's named columns as numbers, and its clock as seconds."""

import datetime
import difflib
from collections.abc import Mapping
from typing import Any

import numpy as np


def name_list(argument: str, names: Any) -> list[Any]:
    """Return the columns that an argument names. One name may stand alone."""
    if isinstance(names, str | int):
        return [names]
    if isinstance(names, set | frozenset) or not np.iterable(names) or getattr(names, "ndim", 1) > 1:
        raise ValueError(f"{argument} must be a list of column names, got {type(names).__name__}")
    return list(names)


def column(table: Any, name: Any) -> np.ndarray:
    """Return the cells of a column, or of a DataFrame's index of that name."""
    if not isinstance(table, Mapping) and not hasattr(table, "columns"):
        raise ValueError(
            f"table must be a DataFrame or a dict of columns, got {type(table).__name__}. "
            "Read a file first, as with pandas.read_csv"
        )
    names = list(table if isinstance(table, Mapping) else table.columns)
    matches = [each for each in names if str(each).strip() == str(name).strip()]
    if len(matches) > 1:
        raise ValueError(f"the table has {len(matches)} columns named {name!r}; keep the right one")
    if matches and f"{name}.1" in names and f"{name}.0" not in names:
        raise ValueError(
            f"the table has {name!r} and '{name}.1', which is how pandas reads a name that occurs "
            "twice; drop or rename the wrong one"
        )
    if matches:
        cells = table[matches[0]]
    elif name is not None and name in getattr(getattr(table, "index", None), "names", ()):
        cells = table.index.get_level_values(name)
    else:
        labels = [str(each) for each in names]
        near = difflib.get_close_matches(str(name), labels, 5)
        raise ValueError(
            f"the table has no column {name!r}. Of its {len(labels)}, "
            f"the {'nearest' if near else 'first'} are {near or labels[:5]}"
        )
    # Pandas would turn whole numbers beside a blank into floats, and a list of them loses digits too.
    exact = isinstance(cells, list | tuple) or not isinstance(getattr(cells, "dtype", None), np.dtype)
    values = np.asarray(cells, object if exact else None)
    if values.ndim != 1:
        raise ValueError(f"column {name!r} must hold one value in each row, got shape {values.shape}")
    if np.ma.is_masked(cells):
        return np.where(cells.mask, np.array(None), values)
    return values


def _is_blank(cell: Any) -> bool:
    return cell is None or str(cell).strip().lower() in ("", "nan", "<na>", "nat")


def numbers(name: Any, cells: np.ndarray) -> np.ndarray:
    """Return cells as floats, with NaN for those that are blank or infinite."""
    values = np.full(len(cells), np.nan)
    if cells.dtype.kind in "biuf":
        values[:] = cells
    else:
        for row, cell in enumerate(cells):
            try:
                values[row] = np.nan if _is_blank(cell) else float(cell)
            except (TypeError, ValueError):
                raise ValueError(
                    f"row {row} of column {name!r} is {str(cell)!r}, which is no number. Drop such "
                    "rows, or tell the file's reader its decimal sign and its words for a missing value"
                ) from None
    if not np.isfinite(values).any():
        raise ValueError(f"column {name!r} holds no numbers")
    return np.where(np.isfinite(values), values, np.nan)


def seconds(name: Any, cells: np.ndarray, unit: float) -> np.ndarray:
    """Return a clock as seconds from its first reading, or NaN. Dates and durations need no `unit`."""
    if cells.dtype.kind in "mM":
        return (cells - cells[np.isnat(cells).argmin()]) / np.timedelta64(1, "s")
    times, first = np.full(len(cells), np.nan), None
    for row, cell in enumerate(cells.tolist()):
        if _is_blank(cell):
            continue
        try:
            moment = _moment(cell)
            first = moment if first is None else first
            since = moment - first  # Before it is a float, which cannot hold nanoseconds since 1970.
            times[row] = since.total_seconds() if isinstance(since, datetime.timedelta) else since * unit
        except (TypeError, ValueError):
            raise ValueError(
                f"row {row} of column {name!r} is {str(cell)!r}, but times must all be numbers or all "
                "be dates. Convert text other than ISO 8601 first, as with pandas.to_datetime"
            ) from None
    if first is None:
        raise ValueError(f"column {name!r} holds no times")
    return np.where(np.isfinite(times), times, np.nan)


def _moment(cell: Any) -> Any:
    if isinstance(cell, np.datetime64 | np.timedelta64):
        return cell.astype(f"{cell.dtype.kind}8[us]").item()
    if isinstance(cell, np.generic):
        cell = cell.item()
    if not isinstance(cell, str):
        return cell
    for kind in (int, float):
        try:
            return kind(cell)
        except ValueError:
            continue
    return datetime.datetime.fromisoformat(cell.strip())
