import importlib
import json

import numpy as np
import pytest
from support import PUSH, ROOT, Rail, rail_system, rebound, shielded_rail


@pytest.mark.parametrize(
    ("script", "sections", "pictures"),
    [("reproduce_paper", 4, 6), ("benchmark_safety", 13, 5), ("benchmark_speed", 7, 0)],
)
def test_a_quick_run_writes_every_section(monkeypatch, tmp_path, script, sections, pictures):
    monkeypatch.syspath_prepend(ROOT / "scripts")
    importlib.import_module(script).main(["--quick", "--out", str(tmp_path)])
    results = json.loads((tmp_path / "results.json").read_text())
    assert len(results) == sections and len(list(tmp_path.glob("*.png"))) == pictures
    assert all(each["seed"] == 0 and each["versions"]["numpy"] for each in results.values())
    assert all(each["tables"] for name, each in results.items() if name != "simplex")  # It is optional.


def test_the_envs_benchmark_skips_by_name_what_is_not_installed(monkeypatch, tmp_path, capsys):
    monkeypatch.syspath_prepend(ROOT / "scripts")
    script = importlib.import_module("benchmark_envs")
    monkeypatch.setitem(script.ENVS, "highway", script.ENVS["highway"]._replace(needs="not_installed"))
    script.main(["--quick", "--out", str(tmp_path), "--only", "cartpole", "highway"])
    row = json.loads((tmp_path / "results.json").read_text())["cartpole"]["tables"]["cartpole"]["seed 0"]
    assert (
        row["crashes"] <= 1
        and row["unshielded_crashes"] == 10
        and "Skipped highway" in capsys.readouterr().out
    )


def test_a_perfect_map_never_crashes_and_one_that_takes_risks_grants_more(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "scripts")
    system = rail_system(
        make_env=lambda: Rail(power=8.0), controller=lambda x: np.clip([-x[0] - x[1]], -1, 1)
    )
    strict, *_, bold = (
        importlib.import_module("ceiling").perfect_rules(system, system.make_env, 25, 0).values()
    )
    assert strict["crashes"] == 0 < bold["crashes"] and 0 < strict["steps"] < bold["steps"] < 1


def test_a_flight_counts_a_timed_out_recovery_as_a_crash(monkeypatch, rail):
    monkeypatch.syspath_prepend(ROOT / "scripts")
    tasks = importlib.import_module("tasks")

    def row(env):
        flights = tasks.fly(env, lambda _: 0.3 * PUSH, range(3), lambda plant: abs(plant.cart[0]) > 1)
        summary = tasks.summary(flights, "earned")
        return summary["crashed"], summary["stopped"]

    assert row(Rail()) == (3, 0) and row(shielded_rail(rail, adapt=False)) == (0, 3)
    assert row(shielded_rail(rebound(rail, recovered=lambda _: False), adapt=False)) == (3, 3)
