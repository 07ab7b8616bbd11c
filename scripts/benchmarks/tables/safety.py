"""The manual's tables of the group `safety`."""

import functools
from collections.abc import Callable

from benchmarks.tables.text import (
    Cells,
    Layout,
    Row,
    Tables,
    by_kind,
    count_of,
    crash_cells,
    mean_and_range,
    score_cells,
    sentence_case,
    span,
    total,
)

RULES = {"look-ahead": "Look-ahead", "adapting": "Map, adapting", "frozen": "Map, frozen"}
_BASELINES = {
    "look-ahead": ("Look-ahead", ["adapting"]),
    "map and twin": ("Map, revised by the twin", ["adapting"]),
    "map as fitted": ("Map, frozen", ["calibrated", "threshold 0.91", "threshold 0.87"]),
    "plain classifier": ("A plain classifier", ["threshold 0.99", "threshold 0.96", "threshold 0.8"]),
    "paper's preset": ("The paper's preset", ["threshold 0.58", "threshold 0.5"]),
}
_ROLLOUTS = {"margin 3": "After 8 random futures of 3 steps", "margin 0": "No margin"}


def _scores(rows: list[Row]) -> Cells:
    return score_cells(rows) | {"Most crashes of one fit": f"{max(row['crashes'] for row in rows):,}"}


def under_one_rule(rule: str, tables: Tables) -> list[Cells]:
    cases = {title: by_kind(table).get(rule) for title, table in tables.items()}
    return [{"Case": sentence_case(title)} | _scores(rows) for title, rows in cases.items() if rows]


def under_each_rule(heading: str, tables: Tables) -> list[Cells]:
    return [
        {heading: sentence_case(title.removeprefix("room, ")), "Mode": name} | _scores(rows)
        for title, table in tables.items()
        for rule, name in RULES.items()
        if not title.endswith("steps") and (rows := by_kind(table).get(rule))
    ]


def modes(tables: Tables) -> list[Cells]:
    groups = by_kind(tables["perturbed"])
    return [{"Mode": name} | score_cells(groups[rule]) for rule, name in RULES.items()]


def alarms(tables: Tables) -> list[Cells]:
    runs: dict[str, list[Row]] = {}
    for title, table in tables.items():
        kind = "Changed halfway" if title == "changed halfway" else "All the others"
        runs.setdefault(kind, []).extend(row for row in table.values() if "changes" in row)
    return [
        {"Case": kind, "Runs": str(len(rows)), "Alarms": str(total(rows, "changes"))}
        | {"Runs with an alarm": str(sum(row["changes"] > 0 for row in rows))}
        for kind, rows in runs.items()
    ]


def random_plants(tables: Tables) -> list[Cells]:
    rows = {RULES[rule]: tables[f"Random plants, {rule}"]["all"] for rule in ("look-ahead", "adapting")}
    return [
        {"Mode": name}
        | crash_cells([row])
        | {
            "Mean freedom": f"{row['mean_freedom']:.2f}",
            "Worst plant's freedom": f"{row['worst_freedom']:.2f}",
            "False alarms": str(row["false_alarms"]),
        }
        for name, row in rows.items()
    ]


def deadlines(tables: Tables) -> list[Cells]:
    def limit(kind: str) -> str:
        seconds = kind.removeprefix("deadline ")
        return seconds if seconds == "None" else f"{1e3 * float(seconds):g} ms"

    return [
        {
            "Simulator": title.removeprefix("Deadlines, "),
            "Deadline": limit(kind),
            "Slowest decision, CPU time": f"{max(row['worst_cpu_ms'] for row in rows):.1f} ms",
            "By the clock": f"{max(row['worst_clock_ms'] for row in rows):.1f} ms",
        }
        | score_cells(rows)
        for title, table in tables.items()
        for kind, rows in by_kind(table).items()
    ]


def resuming(tables: Tables) -> list[Cells]:
    (table,) = tables.values()
    return [
        {"System": sentence_case(name)}
        | crash_cells(rows)
        | {
            "Most crashes of one fit": str(max(row["crashes"] for row in rows)),
            "Ran to full length": count_of(rows, "full_length"),
            "Hand-overs in an episode": span((r["handovers"] / r["episodes"] for r in rows), ",.0f"),
        }
        for name, rows in by_kind(table).items()
    ]


def agents(tables: Tables) -> list[Cells]:
    return [
        {
            "Agent and task": title,
            "Shield": "None" if kind == "unshielded" else "Look-ahead",
            "Runs": str(len(rows)),
            "Crashes in training": f"{total(rows, 'crashes', 'timeouts'):,}",
            "Final return (range over runs)": mean_and_range((row["return"] for row in rows), ",.0f"),
            "Crashes afterwards, with no shield": count_of(rows, "crashes_shield_off"),
        }
        for title, table in tables.items()
        for kind, rows in reversed(by_kind(table).items())
        if title.endswith("steps")
    ]


def exported(tables: Tables) -> list[Cells]:
    (table,) = tables.values()
    return [
        {"Decided by": kind}
        | score_cells(rows)
        | {
            "States decided otherwise than in Python": ""
            if kind == "Python"
            else f"{total(rows, 'other_decisions'):,} in {total(rows, 'states'):,}"
        }
        for kind, rows in by_kind(table).items()
    ]


def cortex_m4(tables: Tables) -> list[Cells]:
    (table,) = tables.values()
    rows = [row for row in table.values() if "flash_bytes" in row]
    memories = {"Flash": "flash_bytes", "Static RAM": "static_ram_bytes", "Stack": "stack_bytes"}
    return [
        {"Memory": name, "Bytes": span((row[key] for row in rows), ",")}
        for name, key in memories.items()
        if rows
    ]


def baselines(tables: Tables) -> list[Cells]:
    groups = by_kind(tables["Baselines"])
    shown = [
        (name, "Default" if " " not in at else sentence_case(at), f"{rule}, {at}")
        for rule, (name, settings) in _BASELINES.items()
        for at in settings
    ]
    # The script lists the limits from loose to tight.
    limits = [kind for kind in groups if kind.startswith("tuned limits")][:-4:-1]
    words = ("30% tighter than tuned", "15% tighter than tuned", "Tuned on the nominal plant")
    shown += [("Limits on tilt, rate and sink speed", *pair) for pair in zip(words, limits, strict=True)]
    shown += [
        ("Rollouts of the nominal simulator", words, f"nominal rollouts, {at}")
        for at, words in _ROLLOUTS.items()
    ]
    return [{"Rule": name, "Setting": at} | score_cells(groups[kind]) for name, at, kind in shown]


def simplex(tables: Tables) -> list[Cells]:
    (table,) = tables.values()
    return [{"Margin": sentence_case(name)} | score_cells([row]) for name, row in table.items()]


def ablation(title: str, tables: Tables) -> list[Cells]:
    return [
        {"Fit": sentence_case(kind)} | score_cells(rows)
        for kind, rows in by_kind(tables[title]).items()
        if not (title.startswith("Frozen") and "twin" in kind)  # Frozen, they are the default.
    ]


def _of(section: str, rows: Callable[..., list[Cells]], *arguments: str) -> Layout:
    return Layout("safety", [section], functools.partial(rows, *arguments))


LAYOUTS = {
    "modes": _of("targets", modes),
    **{f"quadcopter-{rule}": _of("targets", under_one_rule, rule) for rule in RULES},
    "alarms": _of("targets", alarms),
    "random-plants": _of("random-plants", random_plants),
    "deadlines": _of("deadlines", deadlines),
    "cart-poles": _of("other-envs", under_each_rule, "Env"),
    "resuming": _of("resuming", resuming),
    "room": _of("room", under_each_rule, "Actions"),
    "room-agents": _of("room", agents),
    "ppo": _of("agents", agents),
    "sac": _of("sac", agents),
    "exported": _of("exported", exported),
    "cortex-m4": _of("exported", cortex_m4),
    "baselines": _of("baselines", baselines),
    "simplex": _of("simplex", simplex),
    "ablation-frozen": _of("ablation", ablation, "Frozen"),
    "ablation-starts": _of("ablation", ablation, "Frozen, random starts"),
    "ablation-adapting": _of("ablation", ablation, "Adapting, 0.6 kg and 100 N"),
}
