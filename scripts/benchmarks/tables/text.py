"""The cells of the manual's tables: counts pooled over seeds, and means with their range."""

import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from safe_shield.intervals import rate_interval

Row = Mapping[str, Any]
Tables = Mapping[str, Mapping[str, Row]]  # As in results.json: by title, and then by the row's name.
Cells = dict[str, str]  # One row of the manual's, by its columns' headings.


class Layout(NamedTuple):
    """One table of the manual: the folder and sections of its results, and what makes its rows."""

    benchmark: str
    sections: Sequence[str]
    rows: Callable[[Tables], list[Cells]]


def by_kind(table: Mapping[str, Row]) -> dict[str, list[Row]]:
    """Group the rows whose names differ only in their seed."""
    groups: dict[str, list[Row]] = {}
    for name, row in table.items():
        groups.setdefault(re.sub(r"^seed \d+(, )?|, seed \d+$", "", name), []).append(row)
    return groups


def sentence_case(text: str) -> str:
    return text[:1].upper() + text[1:]


def total(rows: Iterable[Row], *keys: str) -> int:
    return sum(row.get(key, 0) for row in rows for key in keys)


def percent(share: float) -> str:
    """Write a share with as many decimals as tell it from its neighbours."""
    return f"{share:.{0 if share >= 0.1 or not share else 1 if share >= 0.01 else 2 + (share < 5e-5)}%}"


def figure(value: float) -> str:
    """Write a measurement to about three digits."""
    return f"{value:,.0f}" if abs(value) >= 99.5 else f"{value:.3g}"


def span(values: Iterable[float], form: str = ".2f") -> str:
    """Write the least and the greatest value, or the one if they read the same."""
    low, *_, high = sorted([*values] * 2)
    return " to ".join(dict.fromkeys(f"{value:{form}}" for value in (low, high)))


def mean_and_range(values: Iterable[float], form: str = ".2f") -> str:
    values = list(values)
    mean, spread = f"{np.mean(values):{form}}", span(values, form)
    return mean if mean == spread else f"{mean} ({spread})"


def with_interval(row: Row, key: str, form: str) -> str:
    if row[key] is None:
        return "None"
    interval = row.get(f"{key}_interval")
    return f"{row[key]:{form}}" + (f" ({span(interval, form)})" if interval else "")


def count_of(rows: Sequence[Row], *keys: str) -> str:
    """Write how many of the rows' episodes the `keys` count."""
    return f"{total(rows, *keys):,} in {total(rows, 'episodes'):,}"


def crash_cells(rows: Sequence[Row], *keys: str) -> Cells:
    """Pool the crashes. A recovery that timed out is one too, where it is counted apart."""
    keys = keys or ("crashes", "timeouts")
    crashes, episodes = total(rows, *keys), total(rows, "episodes")
    share = percent(crashes / episodes)
    rounded_up = share == "100%" and crashes < episodes
    rate = f" ({share})" if crashes and not rounded_up else ""
    return {
        "Crashes": count_of(rows, *keys) + rate,
        "95% upper limit": percent(rate_interval(crashes, episodes)[1]),
    }


def score_cells(rows: Sequence[Row], key: str = "freedom", heading: str = "Freedom") -> Cells:
    """Pool the crashes, and give the mean of a share of steps: with its range, or its interval."""
    if len(rows) == 1:
        return crash_cells(rows) | {f"{heading} (95% interval)": with_interval(rows[0], key, ".2f")}
    return crash_cells(rows) | {f"{heading} (range over fits)": mean_and_range(row[key] for row in rows)}


def markdown(rows: Sequence[Cells]) -> str:
    """Write rows as a table, without any column that is blank in all of them."""
    headings = list(dict.fromkeys(heading for row in rows for heading, cell in row.items() if cell))
    lines = [headings, ["---"] * len(headings), *([row.get(h, "") for h in headings] for row in rows)]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)
