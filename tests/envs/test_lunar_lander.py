import gymnasium as gym
import numpy as np
import pytest
from gymnasium.envs.box2d.lunar_lander import heuristic

from safe_shield.envs import lunar_lander_system
from safe_shield.simulation.checks import check_backup, check_plant
from safe_shield.simulation.plants import open_session
from safe_shield.simulation.recovery import RECOVERED


@pytest.mark.parametrize("continuous", [True, False])
def test_its_state_replays_and_its_backup_saves_the_pilot_down_to_the_ground(continuous):
    system = lunar_lander_system(continuous)
    assert check_plant(system, 250) == (system, [])
    check_backup(system, 250)
    real, states = gym.make("LunarLander-v3", continuous=continuous), []
    for seed in (1, 2):
        (observation, _), done = real.reset(seed=seed), False
        while not done:
            observation, reward, *ends, _ = real.step(heuristic(real, observation))
            states.append(system.read_state(real))
            done = any(ends)
        assert reward == 100 and not system.failed(states[-1])
    with open_session(system, system.make_env, 0) as session:
        assert np.mean(session.simulator.recover(np.array(states[::8])).outcomes == RECOVERED) > 0.9


def test_a_fall_is_a_crash():
    system, real = lunar_lander_system(), gym.make("LunarLander-v3", continuous=True)
    real.reset(seed=0)
    while not real.step(np.array([-1.0, 0.0]))[2]:
        assert not system.failed(system.read_state(real))
    assert system.failed(system.read_state(real))
