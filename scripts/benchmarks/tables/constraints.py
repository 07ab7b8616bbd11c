"""The manual's tables of the group `constraints`."""

import numpy as np

from benchmarks.tables.text import (
    Cells,
    Layout,
    Row,
    Tables,
    by_kind,
    mean_and_range,
    percent,
    sentence_case,
    total,
)

_TASKS = {"hazards": "Hazards", "gusty": "Gusty hazards"}


def _learned(rows: list[Row]) -> Cells:
    corrected = total(rows, "corrections") / total(rows, "steps")
    return {
        "Failed steps in training": f"{total(rows, 'failed_steps'):,}",
        "Return (range over seeds)": mean_and_range((row["return"] for row in rows), ".1f"),
        "Steps corrected": percent(corrected) if corrected else "",  # The filter counts none.
        "Episodes that fail afterwards, with no shield": (
            f"{total(rows, 'loose_crashes')} in {total(rows, 'loose_episodes')}"
        ),
    }


def tasks(tables: Tables) -> list[Cells]:
    cells = []
    for name, table in tables.items():
        kinds = by_kind(table)
        bare = np.mean([row["seconds"] for row in kinds["no shield"]])
        for rule in sorted(kinds, key=lambda each: (each != "no shield", each)):
            times = np.mean([row["seconds"] for row in kinds[rule]]) / bare
            row = {"Task": _TASKS[name], "Rule": sentence_case(rule)} | _learned(kinds[rule])
            cells.append(row | {"Times as long": f"{times:.1f}"})
    return cells


def buffer(tables: Tables) -> list[Cells]:
    kinds = by_kind(tables["Buffer"])
    return [
        {"The buffer's action": sentence_case(name)} | _learned(rows) for name, rows in kinds.items()
    ]


LAYOUTS = {
    "constraints": Layout("constraints", ["hazards", "gusty"], tasks),
    "buffer": Layout("constraints", ["buffer"], buffer),
}
