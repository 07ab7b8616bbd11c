import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from support import hazards


@pytest.mark.filterwarnings("ignore:.*infinity")
def test_it_is_a_sound_gymnasium_env():
    check_env(env := gym.make("SafeShield/HazardsPerturbed-v0", render_mode="rgb_array").unwrapped)
    assert env.gusts > 0 and len(np.unique(env.render().reshape(-1, 3), axis=0)) > 3


def test_a_hazard_costs_and_a_goal_pays_and_moves():
    (env := hazards()).reset(seed=0)
    robot = env.unwrapped
    robot.hazards = np.array([[0.0, 0.0], [9, 9], [9, 9], [9, 9]])
    robot.position, robot.goal, robot.velocity = (
        np.array([-0.5, 0]),
        np.array([0.8, 0]),
        np.array([1.5, 0]),
    )
    steps = [env.step(np.float32([1, 0])) for _ in range(7)]
    assert [step[4]["cost"] for step in steps] == [0, 1, 1, 1, 1, 0, 0] and not any(
        step[2] for step in steps
    )
    assert [step[1] for step in steps] == pytest.approx([0.15] * 6 + [1.15]) and robot.goal[0] != 0.8
