"""A file means the same when it is loaded, and nothing is written over it."""

import dataclasses
import json
import zipfile

import gymnasium as gym
import numpy as np
import pytest
from support import FIXTURES, PUSH, TINY, Rail, listening, rail_system

import safe_shield as ss
from safe_shield.cli.lookup import system_of_file
from safe_shield.envs import cartpole_system
from safe_shield.files import container

SMALL = TINY | {"episodes": 100, "training_steps": 30, "resumed_starts": False}
TESTED = {
    "failed": lambda x: abs(x[0]) > 0.9,
    "failed_step": lambda reward, terminated, info: terminated and reward > 0 and info["mine"] == 7,
}


def saved(system, path, **settings):
    with listening():
        ss.fit_shield(system, **SMALL | settings).save(path)
    return path


@pytest.fixture(scope="module")
def tested(tmp_path_factory):
    return saved(rail_system(**TESTED), tmp_path_factory.mktemp("tested") / "file")


@pytest.mark.parametrize(
    "change",
    [
        {"failed": lambda x: abs(x[0]) > 0.895},
        {"failed": lambda x: abs(x[0]) > 0.905},
        {"failed": lambda x: x[0] > 0.9},
        {"failed": lambda x: abs(x[0]) > 0.9 or abs(x[1]) > 2},
        {"failed": None},
        {"failed_step": lambda reward, terminated, info: terminated and reward > -5},
        {
            "failed_step": lambda reward, terminated, info: (
                terminated and reward > 0 and info["mine"] == 8
            )
        },
        {"failed_step": None},
    ],
)
def test_another_test_of_a_crash_is_refused(tested, change):
    with pytest.raises(ss.ShieldFileError, match=f"another kind of crash.*{next(iter(change))}"):
        ss.Shield.load(tested, rail_system(**TESTED | change))


@pytest.mark.parametrize(
    "change",
    [
        {"recovered": lambda x: abs(x[0]) < 0.41 and abs(x[1]) < 0.3},
        {"settle_steps": 4},
        {"recovery_limit": 99},
    ],
)
def test_another_kind_of_recovery_is_named_also_after_another_save(tested, tmp_path, change):
    for path in (tested, tmp_path / "again"):
        with pytest.warns(ss.ShieldWarning, match=f"another system: {next(iter(change))}"):
            ss.Shield.load(path, rail_system(**TESTED | change)).save(tmp_path / "again")


def test_the_same_tests_in_other_words_load_in_silence(tested):
    with listening() as said:
        ss.Shield.load(tested, rail_system(**TESTED | {"failed": lambda x: x[0] ** 2 > 0.81}))
    assert not said


def test_an_older_file_is_checked_by_its_landmarks_and_then_knows_its_tests(tmp_path):
    with pytest.raises(ss.ShieldFileError, match="states that the fit found safe"):
        ss.Shield.load(FIXTURES / "v6_foreseen.shield", rail_system(failed=lambda x: abs(x[0]) > 0.5))
    ss.Shield.load(FIXTURES / "v6_foreseen.shield", rail_system()).save(tmp_path / "file")
    with pytest.warns(ss.ShieldWarning, match="settle_steps is 9"):
        ss.Shield.load(tmp_path / "file", rail_system(settle_steps=9))


def test_format_version_7_opens_whole():
    expected = json.loads((FIXTURES / "v7_expected.json").read_text())
    shield = ss.Shield.load(FIXTURES / "v7_agent.shield", rail_system(**TESTED))
    np.testing.assert_allclose(shield.safety(expected["states"]), expected["safety"], atol=1e-6)
    assert [shield.threshold, shield.resume_threshold, shield.report.task.kept] == expected["levels"]
    assert [len(shield.agent_runs), len(shield.report.task.stopped_states)] == expected["kept"]
    assert shield.given.is_floor and shield.adaptation.watch.score > 0


def stronger():
    env = cartpole_system().make_env()
    env.unwrapped.force_mag = 11.0
    return env


@pytest.mark.parametrize(
    "change",
    [
        {},
        {"failed": lambda x: abs(x[2]) > 0.15},
        {"recovery_limit": 400},
        {"controller": lambda x: int(x[2] + 0.3 * x[3] > 0)},
        {"make_env": lambda **_: stronger()},
        {"make_env": lambda **_: gym.make("CartPole-v1", max_episode_steps=99)},
    ],
)
def test_the_command_takes_a_system_for_granted_only_if_it_is_the_very_one(tmp_path, change):
    path = saved(dataclasses.replace(cartpole_system(), **change), tmp_path / "file", horizon=40)
    if change:
        with pytest.raises(ValueError, match="pass --system"):
            system_of_file(path)
    else:
        assert system_of_file(path) == "cartpole"


def test_a_wide_state_with_an_agents_stops_saves_and_loads(tmp_path):
    def set_state(env, state):
        env.cart[:] = state[:2]

    wide = {"get_state": lambda env: np.append(env.cart, np.arange(3000) / 7), "set_state": set_state}
    system = rail_system(**wide, features=lambda x: x[:2])
    path = saved(system, tmp_path / "file", agent=lambda _: PUSH, horizon=30)
    assert np.shape(ss.Shield.load(path, system).report.task.stopped_states) == (30, 3002)


def test_what_would_not_load_replaces_no_file(learned_rail, tmp_path):
    learned_rail.save(path := tmp_path / "file")
    before, spoiled = path.read_bytes(), learned_rail.copy()
    spoiled.twin.estimate = dataclasses.replace(spoiled.twin.estimate, error=np.full(2, np.nan))
    learned_rail.report = dataclasses.replace(
        learned_rail.report, notes=["x" * container.MAX_HEADER_BYTES]
    )
    for shield in (spoiled, learned_rail):
        with pytest.raises(ss.ShieldFileError, match="not written"):
            shield.save(path)
    assert path.read_bytes() == before


@pytest.mark.parametrize("name", ["shield.h", "shield.onnx", "agent.zip", "run.json"])
def test_no_export_or_table_replaces_a_shield_or_a_runs_file(rail, tmp_path, name):
    rail.save(tmp_path / "shield.h")
    rail.save(tmp_path / "shield.onnx")
    (tmp_path / "run.json").write_text('{"format_version": 1}')
    with zipfile.ZipFile(tmp_path / "agent.zip", "w") as archive:
        archive.writestr("data", "{}")
    before = (tmp_path / name).read_bytes()
    for write in (rail.export, rail.feedback.to_csv):
        with pytest.raises(FileExistsError, match="would be lost"):
            write(tmp_path / name)
    assert (tmp_path / name).read_bytes() == before


def test_an_export_replaces_an_export_and_never_passes_for_a_save(rail, tmp_path):
    for name in ("map.h", "map.onnx") * 2:
        rail.export(tmp_path / name)
    with pytest.raises(ValueError, match="only `save` writes"):
        rail.export(tmp_path / "robot.shield")
    assert sorted(path.name for path in tmp_path.iterdir()) == ["map.h", "map.onnx"]


@pytest.mark.parametrize(("origin", "refused"), [(100.0, False), (-4e5, True)])
def test_an_export_is_refused_where_single_precision_is_too_coarse(tmp_path, origin, refused):
    system = rail_system(make_env=Rail, features=lambda x: x + np.array([0, origin]))
    shield = ss.Shield.load(saved(system, tmp_path / "file", horizon=40), system)
    for name in ("map.h", "map.onnx"):
        with listening(), pytest.raises(ValueError, match="feature 1") if refused else listening():
            shield.export(tmp_path / name)
        assert (tmp_path / name).exists() != refused
