import json
import os
import subprocess
import sys

import bench
import pytest
import write_tables
from support import PUSH, TINY, Rail, rail_system, rebound, shielded_rail

from benchmarks.sections import constraints, envs, scoreboard
from benchmarks.subjects import agents
from benchmarks.suite import Suite


def run_quickly(out, group, *names):
    """Return a group's tables by their titles, and the names of the manual's that stay unwritten."""
    bench.main(
        [*(f"{group}.{name}" for name in names or bench.GROUPS[group]), "--quick", "--out", str(out)]
    )
    results = json.loads((out / "quick" / group / "results.json").read_text())
    layouts = {name: each for name, each in write_tables.LAYOUTS.items() if each.benchmark == group}
    unwritten = {
        name
        for name, each in layouts.items()
        if not write_tables.render(each, out / "quick", quick=True)
    }
    return {
        title: rows for each in results.values() for title, rows in each["tables"].items()
    }, unwritten


def test_the_papers_experiments_rank_safe_states_above_unsafe_ones(tmp_path):
    tables, unwritten = run_quickly(tmp_path, "paper")
    shares = tables["Share of states"]
    assert not unwritten and len(list(tmp_path.glob("quick/paper/*.png"))) == 6
    assert tables["Held-out scores"]["plain classifier, 0"]["auc"] > 0.6
    assert shares["small range"]["safe_perturbed"] > shares["full range"]["safe_perturbed"]


def test_the_safety_benchmark_tells_the_rules_apart(tmp_path):
    tables, unwritten = run_quickly(tmp_path, "safety")
    assert unwritten <= {"simplex", "cortex-m4"} and len(list(tmp_path.glob("quick/safety/*.png"))) == 5
    ahead, frozen = (tables["perturbed"][f"seed 0, {rule}"] for rule in ("look-ahead", "frozen"))
    assert ahead["crashes"] <= 1 and ahead["freedom"] > frozen["freedom"]
    trained = tables["PPO, waypoint, 300,000 steps"]
    assert trained["seed 0, unshielded"]["crashes"] > 5 * trained["seed 0, look-ahead"]["crashes"]


def test_the_speed_benchmark_compares_answers_that_agree(tmp_path):
    tables, unwritten = run_quickly(tmp_path, "speed")
    gaps = [
        row["difference"] for rows in tables.values() for row in rows.values() if row.get("difference")
    ]
    assert not unwritten and len(gaps) >= 2 and max(gaps) < 1e-3


def test_the_training_benchmark_counts_the_crashes_of_each_rule(tmp_path):
    (row,) = run_quickly(tmp_path, "training", "quadcopter")[0]["Quadcopter"].values()
    assert row["unshielded_crashes"] > 5 * row["crashes"] and row["stops"] > row["crashes"]


def test_the_constraints_benchmark_sets_correction_beside_a_barrier_and_none(
    fitted_hazards, monkeypatch, tmp_path
):
    monkeypatch.setattr(constraints, "_shield", lambda *_: fitted_hazards.copy())
    rows = run_quickly(tmp_path, "constraints", "hazards")[0]["hazards"]
    bare, *guarded = (rows[f"seed 0, {rule}"] for rule in ("no shield", "barrier filter", "correction"))
    assert bare["failed_steps"] > 10 and [row["failed_steps"] for row in guarded] == [0, 0]
    assert guarded[1]["corrections"] > 10 and (tmp_path / "quick/constraints/hazards.gif").exists()


def test_the_legged_benchmark_sets_each_seed_beside_its_unshielded_run(short_search, tmp_path):
    pytest.importorskip("mujoco")
    table = run_quickly(tmp_path, "legged", "hopper")[0]["hopper"]
    assert table["seed 0, no shield"]["falls"] > 5 * table["seed 0, shielded"]["falls"]
    (row,) = write_tables.LAYOUTS["legged-hopper"].rows({"hopper": table})
    assert row["Mode"] == "Map" and row["Steps corrected"] == "0%"


def test_the_envs_benchmark_skips_by_name_what_is_not_installed(
    short_search, monkeypatch, tmp_path, capsys
):
    monkeypatch.setitem(envs.ENVS, "highway", envs.ENVS["highway"]._replace(needs="not_installed"))
    row = run_quickly(tmp_path, "envs", "cartpole", "highway")[0]["cartpole"]["seed 0"]
    assert row["crashes"] <= 1 and row["unshielded_crashes"] == 10
    assert "Skipped highway" in capsys.readouterr().out


def test_the_scoreboard_sets_the_shield_beside_none(monkeypatch, tmp_path):
    monkeypatch.setattr(scoreboard, "_CELLS", {scoreboard.quadcopter: "numba"})
    board = {
        name: row["figure"] for name, row in run_quickly(tmp_path, "scoreboard")[0]["Scoreboard"].items()
    }
    ppo = "Quadcopter, PPO for 2,000 steps: crashes"
    assert board[f"{ppo} with no shield"] > 5 * board[ppo]
    assert board["Quadcopter, look-ahead: freedom"] > board["Quadcopter, map: freedom"]


class Squares:
    """A section of three cells, which notes those that it runs, and can be stopped in one."""

    def __init__(self):
        self.ran, self.stops_at, self.offset = [], None, 0

    def cell(self, number):
        if number == self.stops_at:
            raise KeyboardInterrupt
        self.ran.append(number)
        return number**2 + self.offset

    def __call__(self, suite):
        values = suite.cells(self.cell, [(1,), (2,)]) + suite.cells(self.cell, [(3,)])
        return {"Squares": {"sum": {"figure": sum(values)}}}


@pytest.fixture
def squares(monkeypatch, tmp_path):
    monkeypatch.setitem(bench.SECTIONS, "toy.squares", section := Squares())
    section.run = lambda *flags: bench.main(["toy", "--quick", "--out", str(tmp_path), *flags])
    return section


@pytest.mark.parametrize("stop", [1, 2, 3])
def test_a_stopped_run_goes_on_from_its_last_cell(squares, capsys, stop):
    squares.stops_at = stop
    with pytest.raises(KeyboardInterrupt):
        squares.run()
    squares.stops_at = None
    squares.run()
    squares.run()
    assert squares.ran == [1, 2, 3] and capsys.readouterr().out.count("| sum | 14 |") == 2


def test_other_code_is_measured_anew_and_shown_beside_the_last_run(squares, capsys, monkeypatch):
    squares.run()
    squares.offset, squares.stops_at = 1, 3
    with pytest.raises(KeyboardInterrupt):
        squares.run("--again")
    monkeypatch.setattr(bench, "digest_of_code", lambda: "other")
    squares.offset, squares.stops_at = 2, None
    squares.run()
    assert "| sum | 20, was 14 |" in capsys.readouterr().out
    squares.run("--seed", "1")
    assert "| sum | 20 |" in capsys.readouterr().out
    squares.ran.clear()
    squares.run()
    assert not squares.ran and "| sum | 20, was 14 |" in capsys.readouterr().out


def test_a_shield_is_fitted_again_only_for_other_code(tmp_path):
    def seconds(code, **more):
        suite = Suite("any", tmp_path, code, **more)
        return suite.fit("rail", 0, rail_system(), **TINY).facts["fit_seconds"]

    assert seconds("a") == seconds("a") == seconds("b", reuse=True) != seconds("b")


def test_an_unknown_section_is_named(capsys):
    with pytest.raises(SystemExit):
        bench.main(["safty"])
    assert "no section or group 'safty'" in capsys.readouterr().err


def test_a_flight_counts_a_timed_out_recovery_as_a_crash(rail):

    def row(env):
        flights = agents.fly(env, lambda _: 0.3 * PUSH, range(3), lambda plant: abs(plant.cart[0]) > 1)
        summary = agents.summary(flights, "earned")
        return summary["crashed"], summary["stopped"]

    assert row(Rail()) == (3, 0) and row(shielded_rail(rail, adapt=False)) == (0, 3)
    assert row(shielded_rail(rebound(rail, recovered=lambda _: False), adapt=False)) == (3, 3)


def test_memory_is_measured_in_a_process_that_the_script_has_not_filled(tmp_path):
    (script := tmp_path / "heavy.py").write_text(
        "import sys, wave\n"
        "from benchmarks.sections.speed import _in_new_process\n"
        "if __name__ == '__main__':\n"
        "    print(_in_new_process(eval, \"'wave' in __import__('sys').modules\"))\n"
    )
    paths = {"PYTHONPATH": os.path.dirname(bench.__file__)}
    ran = subprocess.run(
        [sys.executable, script], env=os.environ | paths, capture_output=True, text=True
    )
    assert ran.stdout.strip() == "False", ran.stderr
