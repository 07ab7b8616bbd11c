import dataclasses
import json
import threading

import numpy as np
import pytest
from gymnasium.wrappers import TimeLimit
from support import FIXTURES, ROLL, Rail, explore, perturbed, run_episode

import safe_shield as ss
from safe_shield.files import container


def test_a_loaded_twin_looks_ahead_and_learns_as_the_saved_one(system, learned, tmp_path):
    learned.learn()
    learned.save(tmp_path / "file")
    loaded = ss.Shield.load(tmp_path / "file", system)
    assert (loaded.twin.parameters, loaded.revision) == (learned.twin.parameters, learned.revision)
    ends = [
        explore(ss.SafetySupervisorWrapper(perturbed(), each, look_ahead=True), 25, 1)
        for each in (learned, loaded)
    ]
    assert [end[4] for end in ends[0]] == [
        end[4] for end in ends[1]
    ] and loaded.twin.tally == learned.twin.tally


def test_format_version_2_opens_whole(system):
    expected = json.loads((FIXTURES / "v2_expected.json").read_text())
    shield = ss.Shield.load(FIXTURES / "v2_twin.shield", system)
    np.testing.assert_allclose(shield.safety(shield.probes), expected["twin"], atol=1e-6)
    assert shield.twin.trusted and shield.twin.findings.model.delay == 1 and shield.revision.number == 1
    assert run_episode(ss.SafetySupervisorWrapper(perturbed(delay=1), shield, look_ahead=True), ROLL)[
        -1
    ][4]["vetoed"]
    found = ss.Shield.load(FIXTURES / "v2_found.shield", ss.System(Rail))
    np.testing.assert_allclose(found.safety(found.probes), expected["found"], atol=1e-6)
    np.testing.assert_allclose(
        [found.system.controller(x) for x in found.probes], expected["actions"], atol=1e-6
    )


def test_a_version_1_file_has_no_twin_until_one_is_asked_for(system):
    shield = ss.Shield.load(FIXTURES / "v1_default.shield", system)
    explore(ss.SafetySupervisorWrapper(perturbed(), shield), 3)
    assert shield.twin is None and "not measured" in str(shield.report)
    explore(ss.SafetySupervisorWrapper(perturbed(), shield, look_ahead=True), 6)
    assert shield.twin.parameters["mass"] == pytest.approx(0.8, rel=1e-3)


def test_a_save_needs_no_simulator_and_no_controller(rail, tmp_path):
    system = rail.system
    rail.system = dataclasses.replace(system, make_env=pytest.fail, controller=pytest.fail)
    rail.save(tmp_path / "file")
    assert ss.Shield.load(tmp_path / "file", system).threshold == rail.threshold


def test_saves_from_another_thread_are_whole(rail, tmp_path):
    rail.update_every = 2
    runner = threading.Thread(
        target=explore, args=(ss.SafetySupervisorWrapper(TimeLimit(Rail(), 60), rail), 300)
    )
    runner.start()
    counts = []
    while runner.is_alive():
        rail.save(tmp_path / "file")
        log = ss.Shield.load(tmp_path / "file", rail.system).feedback
        counts.append(len(log))
        assert len(log.arrays()["state"]) == len(log) and len(log.trajectories) == min(len(log), 200)
    assert counts == sorted(counts) and counts


@pytest.mark.parametrize(
    "name", ["twin.gain", "twin.tolerance", "twin.commands.rows", "fitted.network.0.bias"]
)
def test_parts_of_a_twin_that_do_not_fit_are_refused(system, learned, tmp_path, name):
    learned.save(tmp_path / "file")
    description, arrays = container.read(tmp_path / "file")
    container.write(tmp_path / "file", description, arrays | {name: arrays[name][:-1]})
    with pytest.raises(ss.ShieldFileError, match=name):
        ss.Shield.load(tmp_path / "file", system)
