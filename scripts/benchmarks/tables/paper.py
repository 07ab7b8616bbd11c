"""The manual's tables of the group `paper`."""

import functools
from collections.abc import Callable

from benchmarks.tables.text import Cells, Layout, Row, Tables, sentence_case, with_interval

_SCORES = {
    "auc": ("AUC", ".3f"),
    "brier": ("Brier score", ".3f"),
    "unsafe_among_accepted": ("Accepted states that are unsafe", ".0%"),
    "accepted_among_safe": ("Safe states that are accepted", ".0%"),
}


def _scores(row: Row) -> Cells:
    return {heading: with_interval(row, key, form) for key, (heading, form) in _SCORES.items()}


def scores(title: str, heading: str, tables: Tables) -> list[Cells]:
    return [{heading: sentence_case(name)} | _scores(row) for name, row in tables[title].items()]


def before_and_after(tables: Tables) -> list[Cells]:
    table = tables["Held-out scores"]
    ends = (0, max(row["feedback_states"] for row in table.values()))
    return [
        {"Mapping": sentence_case(name.rsplit(",", 1)[0]), "Feedback states": f"{count:,}"}
        | _scores(row)
        for name, row in table.items()
        if (count := row["feedback_states"]) in ends
    ]


def sensitivity(key: str, heading: str, tables: Tables) -> list[Cells]:
    (table,) = tables.values()
    return [
        {heading: f"{row[key]:g}", "Map": sentence_case(name.split(",")[0])} | _scores(row)
        for name, row in sorted(table.items(), key=lambda item: item[1][key])
    ]


def revised(tables: Tables) -> list[Cells]:
    return [
        {"Adaptations": name.split()[-1], "Training beliefs revised": f"{row['revised']:,}"}
        for name, row in tables["Training beliefs"].items()
    ]


def shares(tables: Tables) -> list[Cells]:
    columns = {
        "safe_nominal": "Safe on the nominal plant",
        "safe_perturbed": "Safe on the perturbed one",
        "safe_only_nominal": "Safe only on the nominal one",
    }
    return [
        {"States": sentence_case(name)} | {h: f"{row[key]:.1%}" for key, h in columns.items()}
        for name, row in tables["Share of states"].items()
    ]


_ROWS: dict[str, tuple[str, Callable[[Tables], list[Cells]]]] = {
    "scores": ("method", before_and_after),
    "steps": ("method", functools.partial(scores, "Steps of the adaptation", "Beliefs")),
    "revised": ("method", revised),
    "physical": ("physical", functools.partial(scores, "Physical and learned features", "Map")),
    "shares": ("physical", shares),
    "delta": ("delta", functools.partial(sensitivity, "delta", "δ")),
    "gap": ("gap", functools.partial(sensitivity, "gap", "Gap, times the paper's")),
}
LAYOUTS = {f"paper-{name}": Layout("paper", [section], rows) for name, (section, rows) in _ROWS.items()}
