"""The manual's tables of the groups `speed` and `training`."""

from collections.abc import Callable

from benchmarks.tables.text import Cells, Layout, Tables, figure, sentence_case, span, with_interval

_NAMES = {
    "paper": "The paper's preset",
    "default": "The default preset",
    "safety(state), paper": "`safety(state)`, the paper's preset",
    "safety(state), default": "`safety(state)`",
}
_UNITS = {"Seconds": "s", "Milliseconds": "ms", "Microseconds": "µs"}


def beside_peers(tables: Tables) -> list[Cells]:
    def ratio(faster: float) -> str:
        return f"{figure(faster)}× as fast" if faster >= 1 else f"{figure(1 / faster)}× as long"

    return [
        {
            "What": _NAMES.get(what, sentence_case(what)),
            "Ours": f"{figure(row['ours'])} {unit}",
            "Peer": sentence_case(peer) if peer.startswith(("a ", "un")) else peer,
            "Peer's time": f"{figure(row['peer'])} {unit}",
            "Ratio": ratio(row["times_faster"]),
            "Answers differ by": "" if row["difference"] is None else f"{row['difference']:.1g}",
        }
        for title, table in tables.items()
        for name, row in table.items()
        if "peer" in row
        for unit in [_UNITS[title.split()[0]]]
        for what, peer in [(part.strip(", ") for part in name.split("beside"))]
    ]


def trainings(heading: str) -> Callable[[Tables], list[Cells]]:
    return lambda tables: [
        {
            heading: name,
            "Times as long (range over seeds)": with_interval(row, "times_as_long", ".2f"),
            "Crashes": f"{row['crashes']:,}",
            "In one training": span(row["crashes_of_each"], ",d"),
            "Hand-overs": f"{row['stops']:,}",
            "Crashes with no shield": f"{row['unshielded_crashes']:,}",
        }
        for table in tables.values()
        for name, row in table.items()
    ]


def start_up(tables: Tables) -> list[Cells]:
    return [
        {"Command": f"`{k}`", "Seconds": f"{r['seconds']:.2f}"} for k, r in tables["Start-up"].items()
    ]


def decisions(tables: Tables) -> list[Cells]:
    columns = {
        "first": "First, CPU time",
        "median": "Median, CPU time",
        "worst": "Slowest, CPU time",
        "worst_by_the_clock": "Slowest, by the clock",
    }
    return [
        {"Shield": sentence_case(name)} | {h: f"{figure(row[key])} µs" for key, h in columns.items()}
        for table in tables.values()
        for name, row in table.items()
        if "median" in row
    ]


def fit_growth(tables: Tables) -> list[Cells]:
    return [
        {
            "Fit": sentence_case(name),
            "Time": f"{row['seconds']:,.0f} s",
            "Peak memory of the main process": f"{row['peak_MB']:,.0f} MB",
        }
        for name, row in tables["Fit"].items()
    ]


def feedback_growth(tables: Tables) -> list[Cells]:
    return [
        {
            "Preset and feedback": sentence_case(name),
            "An adaptation, median of the last 50": f"{figure(row['median_of_last_50_ms'])} ms",
            "Slowest so far": f"{figure(row['worst_ms'])} ms",
            "Peak memory": f"{row['peak_MB']:,.0f} MB",
        }
        for name, row in tables["Feedback"].items()
    ]


LAYOUTS = {
    **{
        f"speed-{section}": Layout("speed", [section], beside_peers)
        for section in ("dtw", "steps", "decisions", "adaptation")
    },
    "start-up": Layout("speed", ["start-up"], start_up),
    "training": Layout("training", ["quadcopter"], trainings("PPO on")),
    "certainty": Layout("training", ["certainty"], trainings("`certainty`")),
    "decisions": Layout("speed", ["decisions"], decisions),
    "fit-growth": Layout("speed", ["fit-growth"], fit_growth),
    "feedback-growth": Layout("speed", ["feedback-growth"], feedback_growth),
}
