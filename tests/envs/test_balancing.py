import functools

import numpy as np
import pytest
from support import MAP_ONLY

import safe_shield as ss
from safe_shield.envs import balancing
from safe_shield.evaluation.exploration import ExplorationBenchmark
from safe_shield.simulation.simulator import simulator_of


@pytest.mark.parametrize(
    ("make_system", "make_env"),
    [
        (balancing.cartpole_system, balancing.make_cartpole),
        (balancing.inverted_pendulum_system, balancing.make_inverted_pendulum),
    ],
)
def test_ready_systems_protect_a_weaker_plant(make_system, make_env):
    system = make_system()
    shield = ss.fit_shield(
        system, seed=7, episodes=2500, landmarks=300, training_steps=1200, candidates=1, **MAP_ONLY
    )
    bench = ExplorationBenchmark(system, functools.partial(make_env, 0.85), episodes=300, seed=77)
    score = bench.run(shield, adapt=True)
    assert bench.judge(np.zeros(len(bench.unshielded.states), bool)).crash_rate > 0.95
    assert score.crash_rate <= 0.02 and score.freedom >= 0.6


def test_mujoco_replays_from_a_state_and_keeps_its_model(rail):
    system = balancing.inverted_pendulum_system()
    first, second = system.make_env(), system.make_env()
    first.reset(seed=0), second.reset(seed=1)
    first.step(np.array([0.3]))
    system.set_state(second, system.get_state(first))
    np.testing.assert_allclose(first.step(np.array([-0.2]))[0], second.step(np.array([-0.2]))[0])
    assert ss.SafetySupervisorWrapper(first, rail).get_wrapper_attr("model") is first.unwrapped.model


def test_cartpole_forgets_its_fall_when_its_state_is_set():
    system = balancing.cartpole_system()
    env = system.make_env()
    env.reset(seed=0)
    while not env.step(1)[2]:
        pass
    system.set_state(env, np.zeros(4))
    assert env.unwrapped.steps_beyond_terminated is None and not env.step(0)[2]


def test_a_blow_up_of_mujoco_is_a_crash_and_is_counted(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)  # MuJoCo writes a log.
    system = balancing.inverted_pendulum_system()
    simulator = simulator_of(system, system.make_env())
    assert simulator.recover(np.array([[0, 0.15, 0, 1e6], [0, 0, 0, 0]])).outcomes.tolist() == [1, 0]
    assert simulator.blow_ups == 1
