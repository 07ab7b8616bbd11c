import functools

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from support import HOVER, TINY, perturbed

import safe_shield as ss
from safe_shield.envs import quadcopter_room_system
from safe_shield.envs.quadcopter import physics, room
from safe_shield.evaluation.exploration import ExplorationBenchmark, motor_explorer
from safe_shield.simulation.simulator import simulator_of

indoors = functools.partial(gym.make, "SafeShield/QuadcopterRoomPerturbed-v0")


@pytest.mark.parametrize(
    ("place", "velocity"),
    [((2.7, 2, 2), 6), ((-2, 2.7, 2), 7), ((0, 0, 3.95), 8), ((0.75, 0, 2), 6)],
    ids=["wall", "other wall", "ceiling", "pillar"],
)
def test_touching_anything_is_a_crash_only_in_the_room(place, velocity):
    state = np.append(place, np.zeros(9)) + 2 * np.eye(12)[velocity]
    for env, crashes in ((indoors(), True), (perturbed(), False)):
        env.reset(options={"state": state})
        assert any(env.step(np.zeros(4))[2] for _ in range(5)) == crashes


def test_the_backup_brakes_to_a_standstill():
    result = simulator_of(quadcopter_room_system(), indoors()).recover([HOVER - 2 * np.eye(12)[6]], True)
    assert result.outcomes[0] == 0 and np.abs(result.trajectories[0][-1, 6:8]).max() < 0.15


def test_goals_are_in_free_air_and_some_are_behind_the_pillar():
    rng = np.random.default_rng(0)
    goals = [room.draw_goal(rng) for _ in range(300)]
    hidden = [
        any(room.touches(HOVER[:3] + share * (goal - HOVER[:3])) for share in np.linspace(0, 1, 40))
        for goal in goals
    ]
    assert not any(map(room.touches, goals)) and 0.1 < np.mean(hidden) < 0.3


def test_the_room_is_observed_and_drawn():
    env = indoors(render_mode="rgb_array")
    check_env(env.unwrapped, skip_render_check=True)
    observation, _ = env.reset(seed=0)
    assert observation[16] > 0.3 and observation[22:] == pytest.approx([0.825, 2.775])
    open_air = perturbed(render_mode="rgb_array")
    open_air.reset(seed=0)
    assert (env.render() < 200).sum() > (open_air.render() < 200).sum()


def test_the_shield_keeps_a_drifting_explorer_off_the_walls():
    system = quadcopter_room_system()
    shield = ss.fit_shield(system, seed=7, **TINY | {"episodes": 2500, "training_steps": 800})
    bench = ExplorationBenchmark(
        system, indoors, lambda *a: 0.3 * motor_explorer(*a), episodes=150, seed=77
    )
    score = bench.run(shield, adapt=True, look_ahead=True)
    assert score.crashed.sum() <= 1 and score.freedom >= 0.88


def test_lag_delay_and_noise_are_as_documented():
    env = perturbed(lag=0.03, delay=2).unwrapped
    env.reset(seed=0)
    speeds = [
        (env.step(np.full(4, physics.HOVER_SPEED + 100)), env.motors.speeds[0])[1] for _ in range(5)
    ]
    assert np.subtract(speeds, physics.HOVER_SPEED) == pytest.approx(
        100 * (1 - np.exp(-np.array([0, 0, 1, 2, 3]) / 1.5))
    )
    env = perturbed(noise=1.0).unwrapped
    env.reset(seed=0)
    errors = [(env.reset(), env.state - env.true_state)[1] for _ in range(2000)]
    assert np.std(errors, axis=0) == pytest.approx(np.repeat([0.01, 0.01, 0.03, 0.05], 3), rel=0.1)
