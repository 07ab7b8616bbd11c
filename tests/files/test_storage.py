import dataclasses
import json
import pickle
import subprocess
import sys

import numpy as np
import pytest
import safetensors.numpy
from hypothesis import given
from hypothesis import strategies as st
from support import FIXTURES, HOVER, MAP_ONLY

import safe_shield as ss
from safe_shield.envs import cartpole_system, inverted_pendulum_system
from safe_shield.envs.quadcopter import sample_states
from safe_shield.files import container

STATES = sample_states(np.random.default_rng(5), 130, small=True)
OUTCOMES = np.arange(130) % 5 > 0


@pytest.fixture
def path(shield, tmp_path):
    shield.save(tmp_path / "quad.shield")
    return tmp_path / "quad.shield"


@pytest.mark.parametrize("preset", ["shield", "paper"])
def test_a_loaded_shield_decides_and_adapts_as_the_saved_one(request, system, tmp_path, preset):
    saved = request.getfixturevalue(preset)
    saved.add_recoveries(STATES[:50], OUTCOMES[:50], [STATES[:n] for n in range(1, 51)])
    saved.threshold = 0.45
    saved.save(tmp_path / "new" / "file")
    loaded = ss.Shield.load(tmp_path / "new" / "file", system)
    assert (loaded.threshold, loaded.report, loaded.settings) == (0.45, saved.report, saved.settings)
    np.testing.assert_equal(list(loaded.feedback.trajectories), list(saved.feedback.trajectories))
    for rows in (slice(0), slice(50, 130)):
        for each in (saved, loaded):
            each.add_recoveries(STATES[rows], OUTCOMES[rows])
        np.testing.assert_array_equal(loaded.safety(STATES), saved.safety(STATES))
        np.testing.assert_array_equal(loaded.beliefs.fused, saved.beliefs.fused)
        np.testing.assert_equal(loaded.feedback.arrays(), saved.feedback.arrays())
    assert loaded.updates == saved.updates == 6


@pytest.mark.parametrize("preset", ["default", "paper"])
def test_format_version_1_opens_whole(system, preset):
    expected = json.loads((FIXTURES / "v1_expected.json").read_text())[preset]
    shield = ss.Shield.load(FIXTURES / f"v1_{preset}.shield", system)
    assert (len(shield.feedback), shield.updates, shield.threshold) == (30, 1, expected["threshold"])
    np.testing.assert_allclose(shield.safety(expected["states"]), expected["safety"], atol=1e-6)
    shield.add_recoveries(expected["states"][:10], expected["outcomes"][:10])  # Up to the next k_u.
    np.testing.assert_allclose(shield.safety(expected["states"]), expected["adapted"], atol=1e-4)


def test_loading_running_and_adapting_do_not_import_torch(paper, tmp_path):
    paper.update_every = 1
    paper.save(tmp_path / "file")
    code = """if True:
        import sys, gymnasium as gym, safe_shield as ss
        from safe_shield.envs import quadcopter_system
        shield = ss.Shield.load(sys.argv[1], quadcopter_system())
        env = ss.SafetySupervisorWrapper(gym.make("SafeShield/QuadcopterPerturbed-v0"), shield)
        env.reset(seed=0)
        while not env.step([0, -1, 0, 1])[2]:
            pass
        print(shield.updates, {"torch", "stable_baselines3", "matplotlib"} & set(sys.modules))
    """
    assert (
        subprocess.check_output([sys.executable, "-c", code, tmp_path / "file"], text=True)
        == "1 set()\n"
    )


def test_a_kill_during_a_save_leaves_the_old_file_whole(system, path):
    code = """if True:
        import os, sys, safe_shield as ss
        from safe_shield.envs import quadcopter_system
        shield = ss.Shield.load(sys.argv[1], quadcopter_system())
        shield.threshold = 0.1
        os.fsync = lambda _: os.kill(os.getpid(), 9)
        shield.save(sys.argv[1])
    """
    before = path.read_bytes()
    assert subprocess.run([sys.executable, "-c", code, path]).returncode == -9
    assert path.read_bytes() == before and ss.Shield.load(path, system).safety(HOVER) > 0.9


@given(st.data())
def test_any_cut_or_changed_byte_is_refused(system, tmp_path_factory, data):
    content = bytearray((FIXTURES / "v1_default.shield").read_bytes())
    at = data.draw(st.integers(0, 4000) | st.integers(0, len(content) - 1))
    if data.draw(st.booleans()):
        del content[at:]
    else:
        content[at] ^= 0x14
    path = tmp_path_factory.getbasetemp() / "damaged"
    path.write_bytes(content)
    with pytest.raises(ss.ShieldFileError, match="damaged"):
        ss.Shield.load(path, system)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"", "empty"),
        (pickle.dumps({"some": "thing"}), "not a shield file"),
        (b"\xff" * 8 + b"{}", "header is too large"),
        (safetensors.numpy.save({"w": np.zeros(2)}), "not a shield file"),
        (
            safetensors.numpy.save(
                {"w": np.zeros(2)}, {"format": "safe-shield", "format_version": "99"}
            ),
            "upgrade",
        ),
    ],
    ids=["empty", "pickle", "header", "foreign", "newer"],
)
def test_other_files_are_refused_with_the_cause(system, tmp_path, content, cause):
    (tmp_path / "file").write_bytes(content)
    with pytest.raises(ss.ShieldFileError, match=cause):
        ss.Shield.load(tmp_path / "file", system)


def test_an_oversized_file_is_neither_read_nor_written(system, shield, path, monkeypatch):
    before = path.read_bytes()
    monkeypatch.setattr(container, "MAX_FILE_BYTES", 1000)
    with pytest.raises(ss.ShieldFileError, match="too large"):
        ss.Shield.load(path, system)
    with pytest.raises(ss.ShieldFileError, match="not written"):
        shield.save(path)
    assert path.read_bytes() == before


@pytest.mark.parametrize("name", ["network.1.weights", "network.scaling", "beliefs.fused"])
def test_parts_that_do_not_fit_are_refused_despite_a_good_checksum(system, path, name):
    description, arrays = container.read(path)
    container.write(path, description, arrays | {name: arrays[name][:-1]})
    with pytest.raises(ss.ShieldFileError, match=name):
        ss.Shield.load(path, system)


def test_a_file_for_another_system_is_refused(system, path, tmp_path):
    for other in (
        cartpole_system(),
        dataclasses.replace(system, features=lambda x: 2 * system.features(x)),
    ):
        with pytest.raises(ss.ShieldFileError, match="another system"):
            ss.Shield.load(path, other)
    plain = ss.CustomMapping(lambda states: states[:, 2:], extent=1.0)
    cart = ss.fit_shield(
        cartpole_system(), mapping=plain, episodes=200, cells=10, threshold=0.5, n_jobs=1, **MAP_ONLY
    )
    cart.save(tmp_path / "cart")
    with pytest.raises(ss.ShieldFileError, match="another system"):  # Both states have four numbers.
        ss.Shield.load(tmp_path / "cart", inverted_pendulum_system(), mapping=plain)


def test_another_controller_warns(system, path):
    with pytest.warns(ss.ShieldWarning, match="controller"):
        ss.Shield.load(path, dataclasses.replace(system, controller=lambda x: np.zeros(4)))
