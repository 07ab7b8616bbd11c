import importlib
import json

import ceiling
import numpy as np
import pytest
import tasks
import write_tables
from support import PUSH, Rail, rail_system, rebound, shielded_rail


def tables_of(runs, benchmark):
    """Return the manual's tables of one benchmark, as they would read from its quick results."""
    layouts = {name: each for name, each in write_tables.LAYOUTS.items() if each.benchmark == benchmark}
    return {name: write_tables.render(each, runs, quick=True) for name, each in layouts.items()}


@pytest.mark.parametrize(
    ("script", "folder", "sections", "pictures"),
    [
        ("reproduce_paper", "paper", 4, 6),
        ("benchmark_safety", "safety", 14, 6),
        ("benchmark_speed", "speed", 7, 0),
    ],
)
def test_a_quick_run_writes_every_section(tmp_path, script, folder, sections, pictures):
    importlib.import_module(script).main(["--quick", "--out", str(out := tmp_path / folder)])
    results = json.loads((out / "results.json").read_text())
    assert len(results) == sections and len(list(out.glob("*.png"))) == pictures
    assert all(each["seed"] == 0 and each["versions"]["numpy"] for each in results.values())
    assert all(each["tables"] for name, each in results.items() if name != "simplex")  # It is optional.
    unwritten = {name for name, table in tables_of(tmp_path, folder).items() if not table}
    assert unwritten <= {"simplex", "cortex-m4"}


def test_the_envs_benchmark_skips_by_name_what_is_not_installed(
    short_search, monkeypatch, tmp_path, capsys
):
    script = importlib.import_module("benchmark_envs")
    monkeypatch.setitem(script.ENVS, "highway", script.ENVS["highway"]._replace(needs="not_installed"))
    script.main(["--quick", "--out", str(tmp_path), "--only", "cartpole", "highway"])
    row = json.loads((tmp_path / "results.json").read_text())["cartpole"]["tables"]["cartpole"]["seed 0"]
    assert (
        row["crashes"] <= 1
        and row["unshielded_crashes"] == 10
        and "Skipped highway" in capsys.readouterr().out
    )


def test_a_perfect_map_never_crashes_and_one_that_takes_risks_grants_more():
    system = rail_system(
        make_env=lambda: Rail(power=8.0), controller=lambda x: np.clip([-x[0] - x[1]], -1, 1)
    )
    strict, *_, bold = ceiling.perfect_rules(system, system.make_env, 25, 0).values()
    assert strict["crashes"] == 0 < bold["crashes"] and 0 < strict["steps"] < bold["steps"] < 1


def test_a_flight_counts_a_timed_out_recovery_as_a_crash(rail):

    def row(env):
        flights = tasks.fly(env, lambda _: 0.3 * PUSH, range(3), lambda plant: abs(plant.cart[0]) > 1)
        summary = tasks.summary(flights, "earned")
        return summary["crashed"], summary["stopped"]

    assert row(Rail()) == (3, 0) and row(shielded_rail(rail, adapt=False)) == (0, 3)
    assert row(shielded_rail(rebound(rail, recovered=lambda _: False), adapt=False)) == (3, 3)
