"""Fitting around an agent, and the verdict on its task."""

import dataclasses
import pickle

import gymnasium as gym
import numpy as np
import pytest
from stable_baselines3 import A2C, DQN, PPO, SAC
from stable_baselines3.common.vec_env import DummyVecEnv, VecFrameStack, VecNormalize
from support import DOCK, TINY, TINY_PAPER, Dock, dock_system, docker, explore, shielded_rail

import safe_shield as ss
from safe_shield.found import FoundCrash
from safe_shield.policies.policy import as_policy


def returns(shield, agent, plant, episodes=10):
    env, total = ss.SafetySupervisorWrapper(plant, shield, adapt=False), 0.0
    for seed in range(episodes):
        (observation, _), done = env.reset(seed=seed), False
        while not done:
            observation, reward, *ends, _ = env.step(agent(observation))
            total, done = total + reward, any(ends)
    return total / episodes


def test_a_fit_around_an_agent_lets_it_go_where_random_actions_do_not(around_docker, blind_to_docker):
    task, before = around_docker.report.task, blind_to_docker.check_agent(docker, n_jobs=1)
    assert (
        task.fit_to_use
        and task.kept > 0.9 > before.kept
        and "not checked" not in str(around_docker.report)
    )
    assert (before.fault, before.stopped) == ("map", 30) and "look_ahead=True" in before.verdict
    assert min(state[0] for state in before.stopped_states) > 0.3
    assert "task was not checked" in blind_to_docker.report.verdict
    env = ss.SafetySupervisorWrapper(dock_system().make_env(), around_docker.copy(), adapt=False)
    explore(env, 200)
    assert env.crash_count <= 4


def test_the_reported_return_is_the_wrappers(around_docker, blind_to_docker):
    for shield in (around_docker, blind_to_docker):
        expected = returns(shield, docker, dock_system().make_env(), 30)
        assert shield.check_agent(docker, n_jobs=1).shielded_return == pytest.approx(expected, abs=1.5)


def test_a_backup_that_loses_the_agents_states_is_blamed(blind_to_docker):
    shield, brake = blind_to_docker.copy(), blind_to_docker.system.controller
    shield.system = dock_system(controller=lambda x: brake(x) if x[0] < 1 else np.ones(1, np.float32))
    task = shield.check_agent(docker, n_jobs=1)
    assert task.fault == "backup" and "Improve your controller" in task.verdict
    report = dataclasses.replace(shield.report, task=task)
    assert not report.fit_to_use and "backup is at fault" in report.verdict


def test_an_agent_is_checked_on_the_twin(blind_to_docker):
    shield = blind_to_docker.copy()
    shield.settings = shield.settings.replace(revision_budget=0)
    explore(shielded_rail(shield, Dock(power=0.5)), 12)

    def pushes(observation):
        return np.full(1, 0.02, np.float32)

    nominal, weak = (each.check_agent(pushes, n_jobs=1) for each in (blind_to_docker, shield))
    assert shield.twin.trusted and weak.unshielded_return < 0.8 * nominal.unshielded_return


@pytest.mark.parametrize("mode", [{}, {"look_ahead": True}])
def test_an_agent_whose_episodes_mostly_terminate_is_asked_if_that_is_its_goal(blind_to_docker, mode):
    def rams(observation):
        return np.full(1, -1, np.float32)

    verdicts = [
        blind_to_docker.check_agent(x, episodes=3, n_jobs=1, **mode).verdict for x in (rams, docker)
    ]
    assert ["if that is its goal" in each for each in verdicts] == [True, False]


@pytest.mark.parametrize("mode", [{}, {"look_ahead": True}])
@pytest.mark.parametrize("terminates", [False, True])
def test_that_question_counts_terminations_and_not_costs(blind_to_docker, mode, terminates):
    class Costly(Dock):
        def reset(self, **keywords):
            self.steps = 0
            return super().reset(**keywords)

        def step(self, action):
            self.steps += 1
            observation, reward, *_ = super().step(action)
            last = self.steps == 60
            return observation, reward, last and terminates, False, {"cost": float(last)}

    shield = blind_to_docker.copy()
    shield.system = dock_system(
        make_env=lambda: gym.wrappers.TimeLimit(Costly(), 60),
        failed_step=FoundCrash(np.zeros(0), np.ones(1)),
    )
    task = shield.check_agent(docker, episodes=3, n_jobs=1, **mode)
    assert task.unshielded_crashes == 3
    assert ("if that is its goal" in task.verdict) == terminates


def test_the_task_comes_back_from_the_file(around_docker, tmp_path):
    around_docker.save(tmp_path / "file")
    assert ss.Shield.load(tmp_path / "file", dock_system()).report == around_docker.report


def test_a_termination_that_the_agent_earns_most_by_is_no_crash(tmp_path):
    class Arrives(Dock):
        def step(self, action):
            observation, reward, fell, _, info = super().step(action)
            arrived = bool(2 < self.cart[0] < 3 and abs(self.cart[1]) < 0.3)
            return observation, 50.0 if arrived else reward, fell or arrived, False, info

    system = dock_system(make_env=lambda: gym.wrappers.TimeLimit(Arrives(), 60))
    ss.fit_shield(system, agent=docker, **DOCK).save(tmp_path / "file")
    shield = ss.Shield.load(tmp_path / "file", system)
    crashed = shield.system.failed_step
    assert shield.report.task.unshielded_crashes == 0 and "counts as a success" in str(shield.report)
    assert crashed(1.0, True, {}) and not crashed(50.0, True, {}) and not crashed(1.0, False, {})


@pytest.mark.parametrize(
    ("agent", "error", "cause"),
    [
        (3, ValueError, "agent must be"),
        ("nowhere", FileNotFoundError, "neither a folder"),
        (__file__, ValueError, "not a Stable-Baselines3 model"),
        (lambda observation: np.zeros(3), ValueError, "no finite action"),
        (lambda observation: np.full(1, np.nan), ValueError, "no finite action"),
    ],
)
def test_a_bad_agent_is_named_before_the_fit_begins(agent, error, cause):
    with pytest.raises(error, match=cause):
        ss.fit_shield(dock_system(), agent=agent, progress=pytest.fail, **TINY)


def test_the_papers_preset_takes_no_agent():
    with pytest.raises(ValueError, match="agent needs"):
        ss.fit_shield(dock_system(), agent=docker, **TINY_PAPER)


def test_a_model_acts_through_its_vector_wrappers():
    envs = VecNormalize(VecFrameStack(DummyVecEnv([lambda: gym.make("Pendulum-v1")]), 3))
    model = PPO("MlpPolicy", envs, n_steps=64, n_epochs=1, seed=0).learn(64)
    envs.training, env = False, gym.make("Pendulum-v1")
    envs.seed(5)
    batch, (observation, _), act = envs.reset(), env.reset(seed=5), as_policy(model)(env)
    for _ in range(6):
        expected, action = model.predict(batch, deterministic=True)[0], act(observation)
        np.testing.assert_allclose(action, expected[0], atol=1e-6)
        batch, observation = envs.step(expected)[0], env.step(action)[0]


def test_a_run_with_normalization_can_be_sent_to_a_worker(tmp_path):
    env = gym.make("Pendulum-v1")
    model = PPO("MlpPolicy", VecNormalize(DummyVecEnv([lambda: env])), n_steps=64, seed=0).learn(64)
    model.save(tmp_path / "agent.zip")
    model.env.save(tmp_path / "vecnormalize.pkl")
    sent, (observation, _) = pickle.loads(pickle.dumps(as_policy(tmp_path))), env.reset(seed=0)
    assert sent(env)(observation) == as_policy(model)(env)(observation)


@pytest.mark.parametrize(
    ("kind", "name"), [(A2C, "CartPole-v1"), (DQN, "CartPole-v1"), (SAC, "Pendulum-v1")]
)
def test_a_zip_file_of_any_algorithm_is_an_agent(tmp_path, kind, name):
    model, env = kind("MlpPolicy", name, seed=0), gym.make(name)
    model.save(tmp_path / "agent.zip")
    for path in (tmp_path, tmp_path / "agent.zip"):
        observation, act = env.reset(seed=1)[0], as_policy(path)(env)
        np.testing.assert_allclose(act(observation), model.predict(observation, deterministic=True)[0])
