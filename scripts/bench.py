"""Run benchmarks. A run that was stopped goes on from its last cell, if code and sizes are the same."""

import argparse
import os
import platform
import re
import shlex
import shutil
import subprocess
import time
from collections.abc import Sequence
from importlib.metadata import version
from pathlib import Path
from typing import Any

from benchmarks.scores import print_table
from benchmarks.sections import (
    comparisons,
    constraints,
    envs,
    legged,
    paper,
    safety,
    scoreboard,
    speed,
    tasks,
    training,
)
from benchmarks.suite import ROOT, Section, Suite, digest_of_code, read_json, write_json

GROUPS = {
    "scoreboard": scoreboard.SECTIONS,
    "safety": safety.SECTIONS | comparisons.SECTIONS,
    "envs": envs.SECTIONS,
    "tasks": tasks.SECTIONS,
    "legged": legged.SECTIONS,
    "constraints": constraints.SECTIONS,
    "training": training.SECTIONS,
    "speed": speed.SECTIONS,
    "paper": paper.SECTIONS,
}
SECTIONS: dict[str, Section] = {
    f"{group}.{name}": section
    for group, sections in GROUPS.items()
    for name, section in sections.items()
}
_PACKAGES = ("safe-shield", "numpy", "numba", "torch", "openTSNE", "scikit-learn", "gymnasium")


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=__doc__, epilog=f"Sections: {', '.join(SECTIONS)}")
    parser.add_argument("names", nargs="*", default=["scoreboard"], help="sections, groups, or all")
    parser.add_argument("--out", type=Path, default=Path("runs"), help="gets a folder for each group")
    parser.add_argument("--seed", type=int, default=0, help="every other seed is an offset from it")
    parser.add_argument("--seeds", type=int, default=3, help="how many fits each figure is taken for")
    parser.add_argument("--episodes", type=int, help="exploring episodes of a fit, if not the usual")
    parser.add_argument("--again", action="store_true", help="start over, with new fits")
    parser.add_argument("--reuse", action="store_true", help="keep shields that older code has fitted")
    parser.add_argument("--quick", action="store_true", help="tiny sizes, to see that it runs")
    return parser


def _command(name: str, options: argparse.Namespace) -> str:
    words = ["python", "scripts/bench.py", name]
    for flag in ("seed", "seeds", "episodes", "reuse", "quick"):
        if (value := getattr(options, flag)) != _parser().get_default(flag):
            words += [f"--{flag}"] if value is True else [f"--{flag}", str(value)]
    return shlex.join(words)


def _commit() -> str | None:
    """Return the checkout's commit, with a + if the files differ from it."""
    command = ["git", "describe", "--always", "--dirty=+", "--exclude=*"]
    try:
        return subprocess.check_output(command, cwd=ROOT, text=True).strip()
    except (OSError, subprocess.CalledProcessError):
        return None


def _machine() -> dict[str, Any]:
    info = Path("/proc/cpuinfo")
    named = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    processor = re.sub(r"\((R|TM)\)| Processor", "", named[1]) if named else platform.machine()
    return {"architecture": platform.machine(), "processor": processor, "cores": os.cpu_count()}


def _suite(name: str, options: argparse.Namespace, code: str) -> Suite:
    group, section = name.split(".")
    out = options.out / "quick" / group if options.quick else options.out / group
    sizes = (options.seed, options.seeds, options.episodes, options.quick, options.reuse)
    return Suite(section, out, code, *sizes)


def _record_path(suite: Suite) -> Path:
    """Each choice of seeds and sizes has its own, since no others would compare."""
    return (
        suite.out / "records" / f"{suite.section}-{suite.seed}-{suite.seed_count}-{suite.episodes}.json"
    )


def _forget(suite: Suite) -> None:
    """Make a section unfinished, and unless they may be reused its group's shields too."""
    if last := read_json(_record_path(suite)):
        write_json(_record_path(suite), last | {"stamp": None})
    shutil.rmtree(suite.cell_folder, ignore_errors=True)
    for path in [] if suite.reuse else suite.out.glob("*.fit"):
        path.unlink()


def run_section(name: str, suite: Suite, command: str) -> dict[str, Any]:
    """Measure a section unless it is finished, and return its record, with the `last` run's in it."""
    suite.out.mkdir(parents=True, exist_ok=True)
    last = read_json(_record_path(suite))
    if last.get("stamp") == suite.stamp:
        return last
    began, commit = time.perf_counter(), _commit()
    tables = SECTIONS[name](suite)
    record = {
        "command": command,
        "commit": commit,
        "stamp": suite.stamp,
        "seconds": time.perf_counter() - began,
        "cell_seconds": suite.cell_seconds,
        "quick": suite.quick,
        "versions": {"python": platform.python_version()} | {p: version(p) for p in _PACKAGES},
        "machine": _machine(),
        "fits": suite.cuts,
        "tables": tables,
    }
    if last:
        record["last"] = {key: last[key] for key in ("commit", "tables")}
    write_json(_record_path(suite), record)
    shutil.rmtree(suite.cell_folder, ignore_errors=True)
    return record


def main(argv: Sequence[str] | None = None) -> None:
    parser = _parser()
    options, names = parser.parse_args(argv), list[str]()
    for wanted in options.names:
        if not (found := [name for name in SECTIONS if wanted in ("all", name, name.split(".")[0])]):
            parser.error(f"there is no section or group {wanted!r}; --help lists them")
        names += found
    code = digest_of_code()
    suites = {name: _suite(name, options, code) for name in names}
    for suite in suites.values() if options.again else ():
        _forget(suite)
    for name, suite in suites.items():
        record, latest = run_section(name, suite, _command(name, options)), suite.out / "results.json"
        write_json(latest, read_json(latest) | {suite.section: record})
        last = record.get("last", {"tables": {}})
        for title, table in record["tables"].items():
            print_table(title, table, last["tables"].get(title, {}))
        since = f" The last run was at {last['commit']}." if last["tables"] else ""
        longest = max(record["cell_seconds"], default=record["seconds"]) / 60
        took = f"{record['seconds'] / 60:.1f} minutes since its last start"
        print(f"\n{name} took {took}, and its longest cell {longest:.1f}.{since}", flush=True)
    print(f"\nResults are in {options.out}")


if __name__ == "__main__":
    main()
