import copy

import gymnasium as gym
import numpy as np
import pytest
from sb3_contrib import ARS
from stable_baselines3 import PPO, SAC
from stable_baselines3.common.callbacks import BaseCallback, CheckpointCallback
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.evaluation import evaluate_policy
from stable_baselines3.common.vec_env import VecNormalize

from safe_shield.agents import ShieldCallback
from safe_shield.agents.checkpoint import load_agent
from safe_shield.policies.policy import as_policy

both = pytest.mark.parametrize("kind", [PPO, SAC])


def swing(keyed=False):
    env = gym.make("Pendulum-v1", max_episode_steps=25)
    if not keyed:
        return env
    space = gym.spaces.Dict({"a": env.observation_space, "b": env.observation_space})
    return gym.wrappers.TransformObservation(env, lambda x: {"a": x, "b": -x}, space)


def build(kind, seed=0, scaled=True, keyed=False, **normalization):
    envs = make_vec_env(lambda: swing(keyed), 2, seed=seed)
    settings = {
        PPO: {"n_steps": 16, "batch_size": 32, "n_epochs": 1},
        SAC: {"buffer_size": 200, "learning_starts": 999},
        ARS: {"n_delta": 2, "zero_policy": False},
    }[kind]
    return kind(
        "MultiInputPolicy" if keyed else "MlpPolicy",
        VecNormalize(envs, **normalization) if scaled else envs,
        seed=seed,
        device="cpu",
        policy_kwargs={"net_arch": [4]},
        **settings,
    )


def action(agent, keyed=False):
    env = swing(keyed)
    return as_policy(agent)(env)(env.reset(seed=9)[0]).item()


def expected(model, keyed=False):
    observation, layer = swing(keyed).reset(seed=9)[0], model.get_vec_normalize_env()
    observation = layer.normalize_obs(observation) if layer else observation
    return pytest.approx(model.predict(observation, deterministic=True)[0].item(), rel=1e-5)


class AtStep(BaseCallback):
    def __init__(self, step, act):
        super().__init__()
        self.step, self.act = step, act

    def _on_step(self):
        if self.num_timesteps == self.step:
            self.act()
        return True


@both
@pytest.mark.parametrize("keyed", [False, True])
def test_each_checkpoint_gets_the_statistics_of_its_own_step(tmp_path, kind, keyed):
    wanted = {}
    for seed, prefix in enumerate(["rl_model", "my_2_steps[x]"]):
        model = build(kind, seed, keyed=keyed)
        note = AtStep(40, lambda: wanted.update({prefix: expected(model, keyed)}))  # noqa: B023
        model.learn(64, [CheckpointCallback(10, tmp_path, prefix, save_vecnormalize=True), note])
    assert {name: action(tmp_path / f"{name}_40_steps.zip", keyed) for name in wanted} == wanted
    (tmp_path / "rl_model_vecnormalize_40_steps.pkl").unlink()
    with pytest.raises(ValueError, match="cannot be shown to be its own"):
        action(tmp_path / "rl_model_40_steps.zip", keyed)


@both
@pytest.mark.parametrize("name", ["vecnormalize.pkl", "vec_normalize.pkl", "Swing-v1/vecnormalize.pkl"])
def test_its_own_statistics_are_picked_from_several(tmp_path, kind, name):
    model = build(kind).learn(64)
    (tmp_path / name).parent.mkdir(exist_ok=True)
    model.save(tmp_path / "Swing-v1.zip")
    model.env.save(tmp_path / name)
    build(kind, 1).learn(64).env.save(tmp_path / "a_vecnormalize.pkl")
    assert action(tmp_path / "Swing-v1") == expected(model)


@pytest.mark.parametrize("kind", [PPO, SAC, ARS])
@pytest.mark.parametrize("training", [False, True])
def test_statistics_saved_after_an_evaluation_are_still_its_own(tmp_path, kind, training):
    model = build(kind).learn(64)
    model.env.training = training
    evaluate_policy(model, model.env, 2)
    model.save(tmp_path / "model.zip")
    model.env.save(tmp_path / "vecnormalize.pkl")
    assert action(tmp_path / "model.zip") == expected(model)


@both
@pytest.mark.parametrize("whose", ["later", "another seed", "a longer run", "none"])
def test_other_statistics_or_none_are_refused(tmp_path, kind, whose):
    model = build(kind)
    model.learn(64, AtStep(20, lambda: model.save(tmp_path / "best_model.zip")))
    model.save(tmp_path / "final.zip")
    if whose == "later":
        model.env.save(tmp_path / "vecnormalize.pkl")
    elif whose != "none":
        build(kind, 1).learn(64 if whose == "another seed" else 96).env.save(
            tmp_path / "vecnormalize.pkl"
        )
    for name in ["best_model"] if whose == "later" else ["best_model", "final"]:
        with pytest.raises(ValueError, match=r"VecNormalize\.load"):
            action(tmp_path / name)


@both
@pytest.mark.parametrize("settings", [{"scaled": False}, {"norm_obs": False}])
def test_a_model_of_raw_observations_ignores_statistics_beside_it(tmp_path, kind, settings):
    model = build(kind, **settings).learn(64, ShieldCallback(None, tmp_path))
    other = "vec_normalize.pkl" if "norm_obs" in settings else "vecnormalize.pkl"
    build(kind, 1).learn(64).env.save(tmp_path / other)
    model.save(tmp_path / "copy.zip")
    for agent in (tmp_path, tmp_path / "copy.zip", load_agent(tmp_path)):
        assert action(agent) == expected(model)
    resumed = load_agent(tmp_path, make_vec_env(swing, 2))
    assert (resumed.get_vec_normalize_env() is not None) == ("norm_obs" in settings)


def test_a_model_that_was_loaded_without_its_statistics_is_refused(tmp_path):
    model, file = build(PPO).learn(32), tmp_path / "model.zip"
    model.save(file)
    for env in (None, swing(), VecNormalize(make_vec_env(swing))):
        with pytest.raises(ValueError, match="loaded without"):
            action(PPO.load(file, env))
    statistics = copy.deepcopy(model.env)
    statistics.set_venv(make_vec_env(swing))
    assert action(PPO.load(file, statistics)) == expected(model)
    retrained = PPO.load(file, swing()).learn(16)
    assert np.isfinite(action(retrained))
