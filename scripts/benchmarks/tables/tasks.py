"""The manual's tables of the groups `envs`, `tasks` and `legged`."""

import functools
from collections import Counter

from benchmarks.tables.text import (
    Cells,
    Layout,
    Row,
    Tables,
    by_kind,
    count_of,
    crash_cells,
    percent,
    score_cells,
    sentence_case,
    span,
    with_interval,
)

_ENVS = {
    "cartpole": "CartPole-v1",
    "inverted-pendulum": "InvertedPendulum-v5",
    "hopper": "Hopper-v5",
    "walker2d": "Walker2d-v5",
    "lander-continuous": "LunarLander-v3, continuous",
    "lander-discrete": "LunarLander-v3, discrete",
    "pyflyt": "PyFlyt",
    "rotorpy": "rotorpy",
    "highway": "highway-fast-v0",
}
_MODES = {"map": "Map", "look_ahead": "Look-ahead", "correct": "Correction"}
_STEPS = ("steps", "Steps kept")


def _fit_cells(fits: list[Row]) -> Cells:
    minutes = [fit["fit_seconds"] / 60 for fit in fits]
    usable = sum(fit["verdict"].startswith("Fit") for fit in fits)
    advised = Counter(_MODES[fit["mode"]] for fit in fits)
    return {
        "Fit, minutes": span(minutes, ".1f"),
        "Advised": ", ".join(f"{mode} ({count})" for mode, count in advised.most_common()),
        '"Fit to use"': f"{usable} of {len(fits)}",
    }


def exploring(tables: Tables) -> list[Cells]:
    return [
        {"Env": _ENVS[name], "Mode": sentence_case(kind or "map, adapting")}
        | score_cells(rows, *_STEPS)
        | ({} if kind else _fit_cells(rows))
        for name, table in tables.items()
        for kind, rows in by_kind(table).items()
    ]


def _seeds(tables: Tables, name: str) -> list[Row]:
    return [table[name] for table in tables.values()]


def landings(mode: str, tables: Tables) -> list[Cells]:
    rows = [
        {"Agent": "Gymnasium's pilot", "Shield": shield, "Landings": count_of(flights, "landed")}
        | crash_cells(flights, "crashed")
        for shield, kind in {"None": "unshielded", mode: "shielded"}.items()
        for flights in [_seeds(tables, f"pilot, {kind}")]
    ]
    rows[-1] |= _fit_cells(_seeds(tables, "fit"))
    randoms = _seeds(tables, "random actions")
    return [
        *rows,
        {"Agent": "Random actions", "Shield": "None"} | crash_cells(randoms, "unshielded_crashes"),
        {"Agent": "Random actions", "Shield": mode} | score_cells(randoms, *_STEPS),
    ]


def gait(tables: Tables) -> list[Cells]:
    stages = {
        "unshielded": "None",
        "first episodes": "Look-ahead, before the expansion",
        "expanded": "Look-ahead, after it",
    }
    return [
        {
            "Seed": title.split()[-1],
            "Shield": words + " was refused" * (name == "expanded" and not table["expansion"]["taken"]),
            "Return (95% interval)": with_interval(table[name], "earned", ",.0f"),
            "Falls": count_of([table[name]], "crashed"),
            "Stopped": count_of([table[name]], "stopped"),
        }
        | ({"Fit or expansion, minutes": f"{table[work]['fit_seconds'] / 60:.0f}"} if work else {})
        for title, table in tables.items()
        for (name, words), work in zip(stages.items(), ("", "fit", "expansion"), strict=True)
    ]


def training(tables: Tables) -> list[Cells]:
    def cells(table: Row, kind: str, loose: str) -> Cells:
        row = table[kind]
        return {
            "Shield": "Look-ahead" if kind == "shielded" else "None",
            "Crashes in training": f"{row['training_crashes']:,}",
            "Final return (95% interval)": with_interval(row, "earned", ",.0f"),
            "Landings": count_of([row], "landed"),
            "Crashes afterwards, with no shield": count_of([table[loose]], "crashed"),
            "Training, minutes": f"{row['training_seconds'] / 60:.0f}",
        }

    return [
        {"Seed": title.split()[-1]} | cells(table, *pair)
        for title, table in tables.items()
        for pair in [("unshielded", "unshielded"), ("shielded", "shielded, then let loose")]
    ]


def legged(tables: Tables) -> list[Cells]:
    def cells(row: Row, free: Row, fit: Row) -> Cells:
        return {
            "Falls in training, with no shield": f"{free['falls']:,}",
            "Falls under it": str(row["falls"]),
            "Falls under it afterwards": count_of([row], "crashed"),
            "Metres, with no shield": with_interval(free, "distance", "z.1f"),
            "Metres under it": with_interval(row, "distance", "z.1f"),
            "Metres once it is taken off": f"{row['loose_distance']:z.1f}",
            "Steps corrected": percent(row["corrected"]),
            "Times as long": f"{row['seconds'] / free['seconds']:.1f}",
            "Fit, minutes": f"{fit['fit_seconds'] / 60:.1f}",
        }

    return [
        {"Mode": _MODES[table["fit"]["mode"]], "Seed": seed.split()[-1]}
        | cells(table[f"{seed}, shielded"], table[f"{seed}, no shield"], table["fit"])
        for table in tables.values()
        for seed in dict.fromkeys(title.split(",")[0] for title in table if title != "fit")
    ]


LAYOUTS = {
    "one-line": Layout("envs", ["cartpole", "inverted-pendulum", "hopper"], exploring),
    "landers": Layout("envs", ["lander-continuous", "lander-discrete"], exploring),
    **{name: Layout("envs", [name], exploring) for name in ("pyflyt", "rotorpy", "highway")},
    "ready-lander": Layout("tasks", ["ready-lander"], functools.partial(landings, "Look-ahead")),
    "one-line-lander": Layout("tasks", ["one-line-lander"], functools.partial(landings, "Map")),
    "gait": Layout("tasks", ["gait"], gait),
    "lander-training": Layout("tasks", ["lander-training"], training),
    **{f"legged-{x}": Layout("legged", [x], legged) for x in ("hopper", "paid-hopper", "walker")},
}
