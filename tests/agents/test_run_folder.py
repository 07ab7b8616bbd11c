import errno
import itertools
import os
import shutil

import gymnasium as gym
import pytest
from sb3_contrib import ARS
from stable_baselines3 import DQN, PPO, SAC, HerReplayBuffer
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.envs import BitFlippingEnv
from stable_baselines3.common.vec_env import VecNormalize, VecVideoRecorder
from support import rail_system, shielded_rail

import safe_shield as ss
from safe_shield.agents import ShieldCallback, VecSharedShield, train
from safe_shield.agents.checkpoint import FILES, RunRecord, load_agent
from safe_shield.cli.demo import run_demo
from safe_shield.policies.policy import as_policy

SMALL = {"seed": 0, "device": "cpu"}


@pytest.fixture
def rail(rail):
    """It logs and adapts as ever, and spends no time on a twin."""
    rail.learner = None
    return rail


def ppo(env):
    return PPO("MlpPolicy", env, n_steps=64, n_epochs=1, **SMALL)


def sac(env):
    return SAC(
        "MlpPolicy", env, buffer_size=200, learning_starts=999, policy_kwargs={"net_arch": [4]}, **SMALL
    )


def flat_rail(shield):
    return gym.wrappers.FlattenObservation(shielded_rail(shield))


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def assert_refused(folder, model, shield=None, match="another folder"):
    before = contents(folder)
    with pytest.raises(FileExistsError, match=match), ShieldCallback(shield, folder) as callback:
        model.learn(64, callback)
    assert contents(folder) == before and model.num_timesteps == 0


@pytest.mark.parametrize("build", [ppo, sac])  # This SAC ends with the weights that it began with.
def test_a_new_model_is_refused_the_folder_of_a_run(tmp_path, build):
    callback = ShieldCallback(None, tmp_path)
    build("Pendulum-v1").learn(64, callback)
    assert_refused(tmp_path, build("Pendulum-v1"))
    with pytest.raises(FileExistsError):
        build("Pendulum-v1").learn(64, callback)


@pytest.mark.parametrize("name", FILES)
def test_no_run_begins_beside_a_file_that_it_would_replace_or_adopt(tmp_path, name):
    (tmp_path / name).write_text("mine")
    assert_refused(tmp_path, ppo("CartPole-v1"))
    with pytest.raises(FileExistsError):
        train(lambda: gym.make("CartPole-v1"), rail_system(), None, folder=tmp_path)
    with pytest.raises(FileExistsError):
        run_demo(tmp_path, 1, 0, {}, print)


@pytest.mark.parametrize("way", ["same callback", "new callback", "loaded", "weights alone"])
def test_a_model_goes_on_with_its_run_and_the_record_grows(rail, tmp_path, way):
    callback = ShieldCallback(rail, tmp_path)
    model = ppo(flat_rail(rail)).learn(128, callback)
    first = RunRecord.load(tmp_path)
    if way != "same callback":
        rail = rail if way == "new callback" else ss.Shield.load(tmp_path / "shield.shield", rail.system)
        callback = ShieldCallback(rail, tmp_path)
    if way == "loaded":
        model = PPO.load(tmp_path / "agent.zip", flat_rail(rail))
    if way == "weights alone":
        model = ppo(flat_rail(rail))
        model.set_parameters(tmp_path / "agent.zip")
    model.learn(128, callback)
    second = RunRecord.load(tmp_path)
    assert second.episodes[: len(first.episodes)] == first.episodes != second.episodes
    assert second.totals["interventions"] == len(rail.feedback) > first.totals["interventions"] > 0


def test_a_run_goes_on_only_with_all_that_it_has_learned(rail, fitted_rail, tmp_path):
    def envs():
        return make_vec_env(lambda: flat_rail(rail))

    folder, model = tmp_path / "run", ppo(VecNormalize(envs()))
    model.learn(64, ShieldCallback(rail, folder)).save(tmp_path / "early.zip")
    model.learn(64, ShieldCallback(rail, folder), reset_num_timesteps=False)
    assert_refused(folder, PPO.load(tmp_path / "early.zip", model.env), rail, "already holds a run")
    assert_refused(folder, load_agent(folder, envs()), fitted_rail.copy(), "has learned more")
    assert_refused(folder, load_agent(folder, envs()), None, "is shielded")
    for env in (envs(), VecNormalize(envs())):
        assert_refused(folder, PPO.load(folder / "agent.zip", env), rail, "statistics")


def test_of_two_runs_that_begin_together_the_later_replaces_nothing(tmp_path):
    def other_run(_):
        ppo("CartPole-v1").learn(128, ShieldCallback(None, tmp_path))

    with pytest.raises(FileExistsError, match="another run"):
        ppo("CartPole-v1").learn(64, ShieldCallback(None, tmp_path, progress=other_run))
    assert load_agent(tmp_path).num_timesteps == 128


@pytest.mark.parametrize("call", ["fsync", "replace"])
def test_a_full_disk_or_a_kill_leaves_one_whole_checkpoint(rail, tmp_path, monkeypatch, call):
    def ages(folder):
        agent = load_agent(folder, make_vec_env(lambda: flat_rail(rail)))
        steps, seen = RunRecord.load(folder).steps, round(agent.env.ret_rms.count)
        hand_overs = len(ss.Shield.load(folder / "shield.shield", rail.system).feedback)
        return steps, agent.num_timesteps, seen, agent.replay_buffer.size(), hand_overs

    def failing(*arguments):
        if next(calls) == turn:
            shutil.copytree(folder, killed)  # A kill would clean nothing up.
            raise OSError(errno.ENOSPC, "No space left on device")
        return real(*arguments)

    model = sac(VecNormalize(make_vec_env(lambda: flat_rail(rail))))
    callback, real, found = ShieldCallback(rail, tmp_path / "old"), getattr(os, call), set()
    model.learn(40, callback)
    old = (40, 40, 40, 40, len(rail.feedback))
    model.learn(150, reset_num_timesteps=False)
    new = (190, 190, 190, 190, len(rail.feedback))
    for turn in itertools.count():
        folder, killed, calls = tmp_path / f"full{turn}", tmp_path / f"killed{turn}", itertools.count()
        callback.folder = shutil.copytree(tmp_path / "old", folder)
        with monkeypatch.context() as patch:
            patch.setattr(os, call, failing)
            try:
                callback.save()
                break
            except OSError:
                pass
        found |= {ages(folder), ages(killed)}
        assert sorted(contents(folder)) == sorted(FILES)
    assert found == {old, new} and old[-1] < new[-1] and turn > len(FILES)


def test_a_folder_that_mixes_two_checkpoints_is_not_loaded(tmp_path):
    model = ppo("CartPole-v1").learn(64, ShieldCallback(None, tmp_path))
    model.learn(128).save(tmp_path / "agent.zip")
    with pytest.raises(ValueError, match="mixes two checkpoints"):
        load_agent(tmp_path)


def test_ars_is_counted_and_saved(rail, tmp_path):
    envs = VecNormalize(make_vec_env(lambda: flat_rail(rail)))
    ARS("LinearPolicy", envs, n_delta=2, delta_std=1.0, seed=0).learn(
        200, ShieldCallback(rail, tmp_path)
    )
    record = RunRecord.load(tmp_path)
    assert record.totals["interventions"] == len(rail.feedback) > 0
    assert len(record.episodes) == rail.feedback.counts["episodes"]
    assert load_agent(tmp_path).get_vec_normalize_env().obs_rms.count == envs.obs_rms.count


def test_the_folder_of_a_her_run_is_an_agent(tmp_path):
    env = BitFlippingEnv(4)
    model = DQN("MultiInputPolicy", env, replay_buffer_class=HerReplayBuffer, buffer_size=50, **SMALL)
    model.learn(20, ShieldCallback(None, tmp_path))
    for agent, seed in itertools.product((tmp_path, load_agent(tmp_path)), range(4)):
        observation, _ = env.reset(seed=seed)
        assert as_policy(agent)(env)(observation) == model.predict(observation, deterministic=True)[0]


def test_a_video_around_a_shared_shield_has_the_envs_rate(rail, tmp_path):
    def build():
        env = flat_rail(rail)
        env.unwrapped.metadata, env.unwrapped.render_mode = {"render_fps": 12}, "rgb_array"
        return env

    shared = VecSharedShield(make_vec_env(build), rail)
    assert VecVideoRecorder(shared, tmp_path, bool).frames_per_sec == 12
