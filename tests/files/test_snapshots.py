import dataclasses
import functools
import json
import threading

import numpy as np
import pytest
from gymnasium.wrappers import TimeLimit
from support import (
    FIXTURES,
    PUSH,
    ROLL,
    Rail,
    explore,
    heavier,
    listening,
    perturbed,
    rail_system,
    run_episode,
    shielded_rail,
    undeclared_pendulum,
)

import safe_shield as ss
from safe_shield.files import container


def test_a_loaded_twin_looks_ahead_without_learning_again_and_then_learns_as_the_saved_one(
    system, shield, tmp_path
):
    noisy = functools.partial(perturbed, noise=0.5)
    explore(ss.SafetySupervisorWrapper(noisy(), shield, look_ahead=True), 12)
    shield.learn()
    shield.save(tmp_path / "file")
    loaded = ss.Shield.load(tmp_path / "file", system)
    assert (loaded.twin.parameters, loaded.revision) == (shield.twin.parameters, shield.revision)
    # Frozen, it has only the file to go by. Then on another plant, only the file tells of the change.
    for plant, adapt in ((noisy, False), (noisy, True), (functools.partial(noisy, max_lift=200), True)):
        with listening() as said:
            saved_ends, loaded_ends = (
                explore(ss.SafetySupervisorWrapper(plant(), each, adapt=adapt, look_ahead=True), 12, 1)
                for each in (shield, loaded)
            )
        infos = [end[4] for end in loaded_ends]
        assert infos == [end[4] for end in saved_ends] and any(info["vetoed"] for info in infos)
    assert sum("has changed" in each for each in said) == 2 and loaded.twin.counts == shield.twin.counts


def test_format_version_6_opens_whole():
    expected = json.loads((FIXTURES / "v6_expected.json").read_text())
    shield = ss.Shield.load(FIXTURES / "v6_foreseen.shield", rail_system())
    np.testing.assert_allclose(shield.safety(expected["states"]), expected["safety"], atol=1e-6)
    assert list(shield.feedback.foreseen) == expected["foreseen"]
    assert list(shield.report.cut_short) == expected["cut_short"]


def test_which_hand_overs_were_foreseen_is_saved_and_an_older_file_has_none(learned_rail, tmp_path):
    run_episode(shielded_rail(learned_rail, look_ahead=True), PUSH)
    learned_rail.save(tmp_path / "file")
    log = ss.Shield.load(tmp_path / "file", rail_system()).feedback
    assert list(log.foreseen) == [False] * (len(log) - 1) + [True]
    old = ss.Shield.load(FIXTURES / "v5_physics.shield", undeclared_pendulum())
    assert list(old.feedback.foreseen) == [False] * old.feedback.held and not old.report.cut_short


def test_format_version_5_opens_whole():
    expected = json.loads((FIXTURES / "v5_expected.json").read_text())
    shield = ss.Shield.load(FIXTURES / "v5_physics.shield", undeclared_pendulum())
    np.testing.assert_allclose(shield.safety(expected["states"]), expected["safety"], atol=1e-6)
    assert shield.twin.estimate.model.physics == expected["physics"]
    # With any other mass the monitor would raise its alarm.
    real = heavier("InvertedPendulum-v5", "pole", 1.3)
    steps = run_episode(ss.SafetySupervisorWrapper(real, shield, look_ahead=True), 0.3 * PUSH)
    assert shield.twin.trusted and steps[-1][4]["vetoed"] and steps[-1][4]["recovery"] == "recovered"


def test_format_version_4_opens_whole():
    expected = json.loads((FIXTURES / "v4_expected.json").read_text())
    shield = ss.Shield.load(FIXTURES / "v4_learned.shield", rail_system(controller=None, recovered=None))
    states, labels = np.array(expected["states"]), shield.learner.labels
    np.testing.assert_allclose(shield.safety(states), expected["safety"], atol=1e-6)
    np.testing.assert_allclose(
        [shield.system.controller(x) for x in states], expected["actions"], atol=1e-6
    )
    looks, clear = labels.network(shield.system, states)[:, 0], np.array(expected["clear"])
    assert looks[clear].min() > np.nanmax(looks[~clear]) and shield.rules.screen is None
    assert [len(labels.rows), len(shield.adaptation.recent), shield.report.task.stopped] == expected[
        "kept"
    ]


def test_format_version_3_opens_whole(system):
    expected = json.loads((FIXTURES / "v3_expected.json").read_text())
    shield = ss.Shield.load(FIXTURES / "v3_twin.shield", system)
    np.testing.assert_allclose(shield.safety(expected["states"]), expected["safety"], atol=1e-6)
    twin = shield.twin
    assert (shield.threshold, twin.estimate.hold) == (expected["threshold"], expected["hold"])
    assert (len(twin.windows), len(twin.experience.recoveries)) == tuple(expected["kept"])
    assert twin.trusted and len(twin.estimate.model.residual) > 29
    assert len(shield.adaptation.recent) == len(shield.feedback) > 0
    shield.reset_twin()
    np.testing.assert_allclose(shield.safety(expected["states"]), expected["fitted"], atol=1e-6)


def test_a_version_2_file_that_was_saved_after_an_alarm_decides_as_it_did(tmp_path):
    expected = json.loads((FIXTURES / "v2_alarmed_expected.json").read_text())
    path = FIXTURES / "v2_alarmed.shield"
    for _ in range(2):  # As it is, and once it has been saved again.
        shield = ss.Shield.load(path, rail_system())
        np.testing.assert_allclose(shield.safety(expected["states"]), expected["safety"], atol=1e-6)
        assert shield.threshold == expected["threshold"] and not shield.twin.trusted
        shield.save(path := tmp_path / "file")
    explore(shielded_rail(shield, Rail(power=0.6)), 12)
    assert shield.twin.trusted and shield.twin.estimate.model.gain == pytest.approx([0.6], rel=1e-3)


def test_an_alarm_is_in_the_file_before_the_twin_has_answered_it(learned_rail, fitted_rail, tmp_path):
    learned_rail.twin.doubt()
    learned_rail.save(tmp_path / "file")
    loaded = ss.Shield.load(tmp_path / "file", rail_system())
    assert loaded.threshold == learned_rail.threshold > fitted_rail.threshold
    assert loaded.revision is None and "has changed" in loaded.twin.status


def test_format_version_2_opens_whole(system):
    expected = json.loads((FIXTURES / "v2_expected.json").read_text())
    shield = ss.Shield.load(FIXTURES / "v2_twin.shield", system)
    np.testing.assert_allclose(shield.safety(shield.probes), expected["twin"], atol=1e-6)
    assert shield.twin.trusted and shield.twin.estimate.model.delay == 1 and shield.revision.number == 1
    assert run_episode(ss.SafetySupervisorWrapper(perturbed(delay=1), shield, look_ahead=True), ROLL)[
        -1
    ][4]["vetoed"]
    assert len(shield.twin.windows) == 75
    found = ss.Shield.load(FIXTURES / "v2_found.shield", ss.System(Rail))
    assert found.settings.rescue.backup == "auto"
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
