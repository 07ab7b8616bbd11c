import dataclasses
import os

import numpy as np
import pytest
from stable_baselines3 import PPO, SAC
from stable_baselines3.common.callbacks import EvalCallback
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.evaluation import evaluate_policy
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env import DummyVecEnv, SubprocVecEnv, VecNormalize
from support import ROLL, listening, perturbed, run_episode

import safe_shield as ss
from safe_shield.agents import ShieldCallback, VecSharedShield, train

ID = "safe_shield:SafeShield/QuadcopterPerturbed-v0"


def vector(shield, count=2, wrapper=None, **keywords):
    wrapper = {"shield": shield} | (wrapper or {})
    return make_vec_env(
        ID, count, 0, wrapper_class=ss.SafetySupervisorWrapper, wrapper_kwargs=wrapper, **keywords
    )


def test_make_vec_env_logs_the_episodes_that_the_shield_ends(shield, tmp_path):
    keys = ("intervened", "recovery", "cost")
    env = vector(
        shield, 1, {"penalty": 3.0}, monitor_dir=tmp_path, monitor_kwargs={"info_keywords": keys}
    )
    env.reset()
    steps = [env.step(ROLL[None])]
    while not steps[-1][2][0]:
        steps.append(env.step(ROLL[None]))
    info = steps[-1][3][0]
    assert info["episode"]["l"] == len(steps) and not info["TimeLimit.truncated"]
    assert info["episode"]["r"] == pytest.approx(sum(step[1][0] for step in steps), abs=1e-4)
    np.testing.assert_array_equal(
        info["terminal_observation"], run_episode(perturbed(), ROLL)[len(steps) - 1][0]
    )
    assert (tmp_path / "0.monitor.csv").read_text().strip().endswith("True,recovered,0.0")


def test_normalization_and_evaluation_leave_the_shield_to_the_training_envs(shield, tmp_path):
    env = VecNormalize(vector(shield))
    frozen = VecNormalize(vector(shield, 1, {"adapt": False}), training=False)
    model = PPO("MlpPolicy", env, n_steps=256, n_epochs=1, seed=0, device="cpu")
    counter, evaluator = ShieldCallback(shield, tmp_path), EvalCallback(frozen, eval_freq=200, verbose=0)
    model.learn(1024, [counter, evaluator])
    assert len(evaluate_policy(model, frozen, 3, False, return_episode_rewards=True)[0]) == 3
    crashes = shield.feedback.counts["crashed"] + shield.feedback.counts["agent_crashes"]
    assert np.isfinite(evaluator.last_mean_reward) and counter.record.totals["crashes"] == crashes
    assert len(shield.feedback) == counter.record.totals["interventions"] > 20
    assert VecNormalize.load(tmp_path / "vecnormalize.pkl", vector(shield)).obs_rms.count > 1000


def test_the_replay_buffer_holds_the_proposed_actions_and_true_terminations(shield):
    model = SAC(
        "MlpPolicy", vector(shield, 1), learning_starts=999, buffer_size=300, seed=0, device="cpu"
    )
    buffer = model.learn(300).replay_buffer
    assert buffer.dones.sum() == len(shield.feedback) > 3 and not buffer.timeouts.any()
    assert np.abs(buffer.actions).max() <= 1


@pytest.mark.parametrize("method", ["fork", "forkserver", "spawn"])
def test_worker_processes_share_one_shield(paper, shield, method):
    # The fits in this process have run threads and compiled kernels before the fork.
    shield = paper if method == "fork" else shield
    shield.update_every = 5
    workers = vector(shield, vec_env_cls=SubprocVecEnv, vec_env_kwargs={"start_method": method})
    env = VecNormalize(VecSharedShield(workers, shield))
    env.reset()
    logged = []
    for _ in range(200):
        infos = env.step(np.outer([2, 3], ROLL))[3]
        logged += [info["safety"] for info in infos if info["intervened"]]
    assert (
        shield.feedback.arrays()["safety"].tolist() == logged and shield.updates == len(logged) // 5 > 1
    )
    shield.threshold = 0.3
    assert env.get_attr("threshold") == [0.3, 0.3]
    env.set_attr("threshold", 0.2)
    for copy in env.get_attr("shield"):
        np.testing.assert_equal(copy.decisions[:3], shield.decisions[:3])
        np.testing.assert_array_equal(copy.mapping.packed, shield.mapping.packed)
    env.close()


def test_sharing_in_one_process_counts_nothing_twice(shield):
    env = VecSharedShield(vector(shield), shield)
    env.reset()
    assert sum(env.step(np.outer([2, 3], ROLL))[2].sum() for _ in range(100)) == len(shield.feedback) > 0
    with pytest.raises(ValueError, match="SafetySupervisorWrapper"):
        VecSharedShield(make_vec_env(ID), shield)


@pytest.mark.parametrize("route", ["set_wrapper_attr", "inner"])
def test_a_threshold_set_on_a_worker_reaches_the_shield_and_lasts(shield, route):
    shield.update_every = 1
    env = VecSharedShield(
        vector(shield, vec_env_cls=SubprocVecEnv, vec_env_kwargs={"start_method": "fork"}), shield
    )
    env.reset()
    if route == "inner":
        env.venv.set_attr("threshold", 0.7, [1])
    else:
        env.env_method("set_wrapper_attr", "threshold", 0.7)
    while shield.revision is None:
        env.step(np.outer([2, 3], ROLL))
    assert env.get_attr("threshold") == [0.7, 0.7] == [shield.threshold] * 2
    env.close()


def test_workers_look_ahead_by_the_one_twin(shield):
    workers = vector(
        shield,
        2,
        {"look_ahead": True},
        vec_env_cls=SubprocVecEnv,
        vec_env_kwargs={"start_method": "fork"},
    )
    env = VecSharedShield(workers, shield)
    env.reset()
    vetoes = sum(info["vetoed"] for _ in range(200) for info in env.step(np.outer([2, 3], ROLL))[3])
    assert vetoes > 10 and shield.twin.parameters["mass"] == pytest.approx(0.8, rel=1e-3)
    for copy in env.get_attr("shield"):
        np.testing.assert_array_equal(copy.safety(shield.probes), shield.safety(shield.probes))
    env.close()


@pytest.mark.parametrize("share", [lambda envs, shield: envs, VecSharedShield])
def test_the_evaluation_recipe_works_under_normalization(shield, share):
    env = VecNormalize(VecSharedShield(vector(shield), shield))
    frozen = VecNormalize(share(vector(shield, 1, {"adapt": False}), shield), training=False)
    evaluator = EvalCallback(frozen, eval_freq=30, n_eval_episodes=1, verbose=0)
    PPO("MlpPolicy", env, n_steps=32, n_epochs=1, seed=0, device="cpu").learn(64, evaluator)
    assert frozen.obs_rms.count > 50 and np.isfinite(evaluator.last_mean_reward)


def test_normalization_inside_the_sharing_is_still_found(shield):
    inner = VecNormalize(vector(shield))
    assert (
        PPO("MlpPolicy", VecSharedShield(inner, shield), device="cpu").get_vec_normalize_env() is inner
    )


def test_a_foreign_shield_is_refused_and_a_copy_is_not(shield, paper):
    with pytest.raises(ValueError, match="not the shield"):
        VecSharedShield(vector(shield), paper)
    assert VecSharedShield(vector(shield), shield.copy()).num_envs == 2


def test_set_attr_reaches_the_shield_in_the_envs_that_train_builds(system, shield):
    envs = train(perturbed, system, shield, steps=8).model.get_env()
    envs.set_attr("threshold", 0.5)
    assert shield.threshold == 0.5


def test_set_attr_reaches_a_supervisor_beneath_a_monitor(shield):
    inner = ss.SafetySupervisorWrapper(perturbed(), shield)
    envs = VecSharedShield(DummyVecEnv([lambda: Monitor(inner)]), shield)
    envs.set_attr("threshold", 0.5)
    envs.set_attr("adapt", False)
    assert (shield.threshold, inner.adapt) == (0.5, False)


def test_a_worker_whose_look_ahead_has_no_effect_says_so_in_the_parent(system, shield):
    parent = os.getpid()
    shield.system = dataclasses.replace(
        system, make_env=lambda **given: system.make_env(**given) if os.getpid() == parent else 1 / 0
    )
    options = {"vec_env_cls": SubprocVecEnv, "vec_env_kwargs": {"start_method": "fork"}}
    env = VecSharedShield(vector(shield, 1, {"look_ahead": True}, **options), shield)
    env.reset()
    with pytest.warns(
        ss.ShieldWarning, match="in a worker, look_ahead has no effect.*ZeroDivisionError"
    ):
        while len(shield.feedback) < 21:
            env.step(3 * ROLL[None])
    env.close()


def test_a_workers_alarm_is_heard_in_the_parent(learned):
    options = {"vec_env_cls": SubprocVecEnv, "vec_env_kwargs": {"start_method": "fork"}}
    env = VecSharedShield(vector(learned, env_kwargs={"max_lift": 180}, **options), learned)
    env.reset()
    with listening() as said:
        while len(learned.feedback) < 20:
            env.step(np.outer([2, 3], ROLL))
    env.close()
    assert sum("has changed" in each for each in said) == 1 == learned.twin.counts.changes
    assert learned.twin.parameters["max_lift"] == pytest.approx(180, rel=1e-3)
