"""A fit's sizes are counts. Only a limit on time lets the clock change them, and the fit says so."""

import dataclasses
import time
import types

import numpy as np
import pytest
from support import TINY, Rail, explore, listening, rail_system, shielded_rail

import safe_shield as ss
from safe_shield.backup.learning import train_backup
from safe_shield.backup.starts import Starts
from safe_shield.cuts import collected_cuts
from safe_shield.files.container import read
from safe_shield.fitting import expanding, planning
from safe_shield.plan import Plan
from safe_shield.settings import PRESETS
from safe_shield.simulation.plants import Plants

UNSIZED = TINY | {"episodes": None}
BARE = rail_system(controller=None, recovered=None)


def test_one_seed_gives_one_file_and_one_run_whatever_the_clock_says(
    short_search, monkeypatch, tmp_path
):
    def outcome(name):
        with listening():
            shield = ss.fit_shield(BARE, seed=3, **TINY)
            ends = explore(shielded_rail(shield, Rail(power=2.6), look_ahead=True), 25)
        shield.save(tmp_path / name)
        assert shield.twin.trusted and any(info["vetoed"] for *_, info in ends)
        return read(tmp_path / name), [end[0]["cart"].tolist() for end in ends]

    usual, clock = outcome("usual"), time.perf_counter
    monkeypatch.setattr(time, "perf_counter", lambda: 20 * clock())
    np.testing.assert_equal(outcome("slow"), usual)


def planned(monkeypatch, seconds, system=BARE, **settings):
    """Return the plan, its estimate and its cuts, for a simulator whose steps take so long."""
    monkeypatch.setattr(planning, "step_seconds", lambda *_: seconds)
    with collected_cuts() as cuts:
        made = planning.planned(system, PRESETS["default"].replace(**settings))
    return Plan.of(system, made.settings), made.seconds, cuts


def test_the_plan_is_the_usual_one_up_to_an_hour(monkeypatch):
    (quick, soon, cuts), (slow, late, _) = (planned(monkeypatch, each) for each in (1e-5, 6.2e-4))
    assert quick == slow and quick.size == 1 and not cuts and soon < 200 < 3000 < late < 3600
    with pytest.warns(
        ss.ShieldWarning, match="over an hour, so this one has size=0.12, backup_steps=187500"
    ):
        small, seconds, cuts = planned(monkeypatch, 6e-3)
    assert seconds < 3600 and small.map_steps == pytest.approx(0.12 * quick.map_steps) and len(cuts) == 2
    assert planned(monkeypatch, 1.0, size=small.size, backup_steps=small.backup_steps)[::2] == (
        small,
        [],
    )


def test_a_budget_is_held_or_else_the_fit_says_so(monkeypatch):
    plan, seconds, _ = planned(monkeypatch, 1e-4, budget=100)
    assert 60 < seconds <= 100 and plan.backup_steps == 1_500_000
    assert planned(monkeypatch, 1e-4, budget=1000)[0].size == 1
    with pytest.warns(ss.ShieldWarning, match="will take longer"):
        assert planned(monkeypatch, 1e-2, budget=10)[0].generations == 0


def test_a_budget_holds_for_the_episodes_that_calibrate_the_papers_preset(monkeypatch):
    sampled = {"source": "samples", "margins": (0,), "states": 300, "budget": 100}
    plan, seconds, _ = planned(monkeypatch, 1e-3, rail_system(), **sampled)
    assert plan.size < 0.05 and seconds < 150


def test_a_budget_beside_a_size_is_not_ignored_in_silence():
    with pytest.warns(ss.ShieldWarning, match=r"ignores budget \(it needs size=None\)"):
        ss.fit_shield(rail_system(), size=0.03, budget=1, **UNSIZED)


def test_a_rate_that_takes_too_many_episodes_is_refused_at_once():
    with pytest.raises(ValueError, match="Raise budget"):
        ss.fit_shield(rail_system(), max_crash_rate=1e-6, **UNSIZED)


@pytest.mark.filterwarnings("ignore::safe_shield.ShieldWarning")
def test_a_cut_is_named_and_saved_and_can_be_repeated(monkeypatch, tmp_path, capsys):
    monkeypatch.setattr(planning, "step_seconds", lambda *_: 1e-3)
    ss.fit_shield(rail_system(), budget=120, **UNSIZED | {"progress": None}).save(tmp_path / "file")
    assert "should take about 2 min" in capsys.readouterr().err
    shield = ss.Shield.load(tmp_path / "file", rail_system())
    size = shield.report.plan.size
    assert f"The clock cut this fit short: budget left time for size={size}" in str(shield.report)
    monkeypatch.undo()
    again = ss.fit_shield(rail_system(), size=size, **UNSIZED)
    assert (again.fingerprint, again.threshold) == (shield.fingerprint, shield.threshold)


def test_a_fit_of_the_size_that_was_asked_for_has_no_cut(rail):
    assert rail.report.cut_short == () and "clock" not in str(rail.report)


@pytest.mark.parametrize(("steps", "seconds", "cut"), [(10**6, 1e-9, True), (1, 1e9, False)])
def test_a_training_that_runs_out_of_time_is_a_cut(steps, seconds, cut):
    plants = Plants(system := rail_system(), [system.make_env], 0, 1)
    starts = Starts.of_states(np.random.default_rng(0).uniform(-0.3, 0.3, (50, 2)))
    with collected_cuts() as cuts:
        done = train_backup(plants, starts, steps, seconds, 0, lambda _: None).steps
    assert cuts == [f"backup_budget ended a training at {done:,} of {steps:,} steps"] * cut


def test_an_expansions_report_keeps_the_fits_cuts_beside_its_own(rail):
    grown = expanding.Grown(rail.system, None, types.SimpleNamespace(report=rail.report))
    old = dataclasses.replace(rail.report, cut_short=("a", "b"))
    assert grown.report(old, ["b", "c"], old.plant).cut_short == ("a", "b", "c")
