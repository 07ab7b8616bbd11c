"""Write the manual's tables from each results.json. A table with no results stays as it is."""

import argparse
import json
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from benchmarks.tables import constraints, paper, safety, speed, tasks
from benchmarks.tables.text import Layout, markdown

LAYOUTS = safety.LAYOUTS | tasks.LAYOUTS | constraints.LAYOUTS | speed.LAYOUTS | paper.LAYOUTS
PLACE = re.compile(r"(<!-- table: (\S+) -->\n).*?(<!-- end -->)", re.DOTALL)
ROOT = Path(__file__).parent.parent


def caption(sections: Sequence[Mapping[str, Any]]) -> str:
    """Say how these sections were measured, on what, and whether the clock cut any fit short."""
    runs: dict[tuple[str, str], list[str]] = {}
    for each in sections:
        machine = each["machine"]
        where = f"on {machine['cores']} cores ({machine['processor']})"
        where += f", at commit {each['commit']}" if each["commit"] else ""
        before, name, flags = re.split(r"(?<=bench.py) (\S+)", each["command"])
        runs.setdefault((f"{before} {{}}{flags}", where), []).append(name)
    text = "; ".join(f"`{command.format(' '.join(v))}` {where}" for (command, where), v in runs.items())
    fits = {name: cuts for each in sections for name, cuts in each["fits"].items()}
    cut = sum(map(bool, fits.values()))
    return f"Measured by {text}." + f" The clock cut {cut} of {len(fits)} fits short." * bool(cut)


def render(layout: Layout, runs: Path, *, quick: bool = False) -> str | None:
    """Return a table with its caption, or None if some of its results are missing or `--quick` ones."""
    path = runs / layout.benchmark / "results.json"
    results = json.loads(path.read_text(encoding="utf-8")) if path.exists() else {}
    sections = [results.get(name, {}) for name in layout.sections]
    if not all(each and each["tables"] and each["quick"] == quick for each in sections):
        return None
    rows = layout.rows({title: table for each in sections for title, table in each["tables"].items()})
    return f"\n{markdown(rows)}\n\n<small>{caption(sections)}</small>\n\n" if rows else None


def pages(root: Path) -> list[Path]:
    return [*root.glob("README.md"), *sorted(root.glob("docs/**/*.md"))]


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=Path, default=Path("runs"), help="holds each benchmark's folder")
    parser.add_argument("--root", type=Path, default=ROOT, help="holds README.md and docs/")
    options = parser.parse_args(argv)
    tables = {name: render(layout, options.runs) for name, layout in LAYOUTS.items()}

    def fill(place: re.Match[str]) -> str:
        if place[2] not in tables:
            raise SystemExit(f"there is no table {place[2]!r}; they are {', '.join(tables)}")
        return place[0] if (table := tables[place[2]]) is None else place[1] + table + place[3]

    for page in pages(options.root):
        if (new := PLACE.sub(fill, old := page.read_text(encoding="utf-8"))) != old:
            page.write_text(new, encoding="utf-8")
            print(f"Wrote {page.relative_to(options.root)}")
    if missing := [name for name, table in tables.items() if table is None]:
        print(f"No full results in {options.runs}, so these stay as they are: {', '.join(missing)}")


if __name__ == "__main__":
    main()
