"""What a section is given: its sizes, and a folder in which no finished work is done twice."""

import dataclasses
import hashlib
import importlib.metadata
import json
import pickle
import time
import warnings
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any, NamedTuple

import joblib

import safe_shield as ss
from safe_shield.disk import replacing

ROOT = Path(__file__).parents[2]
# A fit of a few seconds, for --quick.
QUICK_FIT: dict[str, Any] = {
    "episodes": 500,
    "landmarks": 100,
    "iterations": 30,
    "training_steps": 200,
    "candidates": 1,
    "scout": False,
    "try_modes": False,
}
QUICK_PAPER: dict[str, Any] = {"states": 300, "iterations": 60, "training_steps": 300, "cells": 12}

Table = dict[str, dict[str, Any]]


def digest_of_code() -> str:
    """Return what changes with any code or package that a figure can depend on."""
    folders = ("safe_shield", "envs", "agents", "scripts/benchmarks")
    paths = sorted(path for folder in folders for path in (ROOT / folder).rglob("*.py"))
    measuring = [path for path in paths if path.parent.name != "tables"]
    packages = sorted({(each.name, each.version) for each in importlib.metadata.distributions()})
    parts = [repr(packages).encode(), *(path.read_bytes() for path in measuring)]
    return hashlib.sha256(b"".join(parts)).hexdigest()[:12]


def write_json(path: Path, value: Any) -> None:
    """Write a file that a restart leaves either whole or as it was."""
    with replacing(path) as file:
        file.write(json.dumps(value, indent=1).encode())


def read_json(path: Path) -> Any:
    """Return what a file holds, or an empty dict if there is none."""
    return json.loads(path.read_bytes()) if path.exists() else {}


class Fit(NamedTuple):
    """A shield as it was fitted, and that fit's `fit_seconds`, `verdict` and advised `mode`."""

    shield: ss.Shield
    facts: dict[str, Any]


@dataclasses.dataclass
class Suite:
    """One section's run.

    Attributes:
        out: The folder of its group, for pictures and shields.
        seed_count: How many fits each figure is taken for.
        episodes: Exploring episodes of each, if not the usual.
        reuse: Whether shields that other code has fitted will do.
        cuts: What a limit on time left undone, in each fit that was used.
        cell_seconds: What each cell took, whenever it ran.
    """

    section: str
    out: Path
    code: str
    seed: int = 0
    seed_count: int = 3
    episodes: int | None = None
    quick: bool = False
    reuse: bool = False
    cuts: dict[str, list[str]] = dataclasses.field(default_factory=dict)
    cell_seconds: list[float] = dataclasses.field(default_factory=list)

    @property
    def seeds(self) -> range:
        """Those of the fits."""
        return range(self.seed, self.seed + (1 if self.quick else self.seed_count))

    @property
    def stamp(self) -> str:
        """Equal for two runs of which one may take the other's results."""
        sizes = (self.seed, self.seed_count, self.episodes, self.quick, self.reuse)
        return hashlib.sha256(repr((self.code, sizes)).encode()).hexdigest()[:12]

    @property
    def cell_folder(self) -> Path:
        """Holds the cells of an unfinished run."""
        return self.out / "cells" / f"{self.section}-{self.stamp}"

    def cells(self, function: Callable[..., Any], jobs: Iterable[tuple[Any, ...]]) -> list[Any]:
        """Return function(*job) for each job, on every core. Each is saved as it ends.

        A cell is known by its place in the section, so a section must always ask in one order.
        """
        self.cell_folder.mkdir(parents=True, exist_ok=True)
        cells = {
            self.cell_folder / f"{place}.pickle": job
            for place, job in enumerate(jobs, len(self.cell_seconds))
        }
        joblib.Parallel(n_jobs=1 if self.quick else -1, batch_size=1)(
            joblib.delayed(self._run_cell)(path, function, job)
            for path, job in cells.items()
            if not path.exists()
        )
        results = []
        for path in cells:
            result, seconds, cuts = pickle.loads(path.read_bytes())
            results.append(result)
            self.cell_seconds.append(seconds)
            self.cuts |= cuts
        return results

    def _run_cell(self, path: Path, function: Callable[..., Any], job: tuple[Any, ...]) -> None:
        began = time.perf_counter()
        with warnings.catch_warnings(action="ignore", category=ss.ShieldWarning):  # The rows show it.
            result = function(*job)
        with replacing(path) as file:
            pickle.dump((result, time.perf_counter() - began, self.cuts), file)

    def fit(self, name: str, seed: int, system: ss.System, **keywords: Any) -> Fit:
        """Return a new copy of the group's shield of this name and seed. It is fitted only once."""
        path = self.out / f"{name}_{seed}.shield"
        facts = read_json(record := path.with_suffix(".fit"))
        if not (facts and (self.reuse or facts["code"] == self.code)):
            began = time.perf_counter()
            with warnings.catch_warnings(action="ignore", category=ss.ShieldWarning):
                shield = ss.fit_shield(system, seed=seed, progress=False, **keywords)
            facts = {
                "fit_seconds": time.perf_counter() - began,
                "verdict": shield.report and shield.report.verdict,
                "code": self.code,
            }
            shield.save(path)
            write_json(record, facts)
        shield = ss.Shield.load(path, system)
        self.cuts[path.stem] = list(shield.report.cut_short) if shield.report else []
        mode = shield.report.advised if shield.report else "map"
        return Fit(shield, {key: facts[key] for key in ("fit_seconds", "verdict")} | {"mode": mode})


Section = Callable[[Suite], dict[str, Table]]
