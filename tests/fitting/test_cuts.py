"""A fit that the clock cut short says so."""

import dataclasses
import itertools
import types

import numpy as np
import pytest
from support import TINY, rail_system

import safe_shield as ss
from safe_shield.cuts import collected_cuts
from safe_shield.discovery.learning import train_backup
from safe_shield.discovery.starts import Starts
from safe_shield.fitting import data, expanding
from safe_shield.simulation.plants import Plants


@pytest.mark.filterwarnings("ignore::safe_shield.ShieldWarning")
def test_the_report_and_the_file_name_the_cut(monkeypatch, tmp_path):
    clock = itertools.count(0.0, 8.0)  # Each of the fit's pilots seems to take 8 s.
    monkeypatch.setattr(data, "time", types.SimpleNamespace(perf_counter=lambda: next(clock)))
    ss.fit_shield(rail_system(), **TINY | {"episodes": None}).save(tmp_path / "file")
    report = ss.Shield.load(tmp_path / "file", rail_system()).report
    (cut,) = report.cut_short
    assert cut.startswith(f"budget left time for {report.simulated_episodes:,} of ")
    assert f"The clock cut this fit short: {cut}" in str(report)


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
