"""The manual's tables of the group `constraints`."""

import numpy as np

from benchmarks.tables.text import (
    Cells,
    Layout,
    Row,
    Tables,
    by_kind,
    count_of,
    crash_cells,
    mean_and_range,
    percent,
    sentence_case,
    total,
)

_TASKS = {"hazards": "Hazards", "gusty": "Gusty hazards", "reactor": "Reactor", "reacher": "Reacher"}


def _learned(rows: list[Row]) -> Cells:
    corrected = total(rows, "corrections") / total(rows, "steps")
    return {
        "Failed steps in training": f"{total(rows, 'failed_steps'):,}",
        "Return (range over seeds)": mean_and_range((row["return"] for row in rows), ".1f"),
        "Goals reached afterwards": count_of(rows, "goals") if "goals" in rows[0] else "",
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


def random_plants(tables: Tables) -> list[Cells]:
    rows = [*tables["Random plants"].values()]
    return [
        {"Plants": str(len(rows))}
        | crash_cells(rows)
        | {
            "Episodes that ran to their end": count_of(rows, "whole"),
            "Most crashes on one plant": str(max(row["crashes"] + row["timeouts"] for row in rows)),
            "Steps corrected": percent(total(rows, "corrections") / total(rows, "steps")),
        }
    ]


LAYOUTS = {
    "constraints": Layout("constraints", ["hazards", "gusty"], tasks),
    "reactor": Layout("constraints", ["reactor"], tasks),
    "reacher": Layout("constraints", ["reacher"], tasks),
    "corrected-plants": Layout("constraints", ["random-plants"], random_plants),
    "buffer": Layout("constraints", ["buffer"], buffer),
}
