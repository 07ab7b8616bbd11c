import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from scipy.integrate import solve_ivp
from scipy.spatial.transform import Rotation
from stable_baselines3.common.env_checker import check_env as sb3_check_env
from support import DOOMED, HOVER, ROLL, perturbed, run_episode

import safe_shield as ss
from safe_shield.envs.quadcopter import QuadcopterEnv, sample_states
from safe_shield.simulation.simulator import EnvSimulator, simulator_of

INERTIA = np.array([4.856e-3, 4.856e-3, 8.801e-3])
K, B, ARM = 2.98e-6, 1.14e-7, 0.225


def reference(state, speeds, mass, lift, seconds):
    """Newton-Euler in the body frame with a rotation matrix, unlike the env's own form."""
    force = K * lift / 200 * speeds**2
    signs = np.array([-1, 1, -1, 1])
    torque = np.array([ARM * (force[3] - force[1]), ARM * (force[2] - force[0]), B * signs @ speeds**2])
    rotors = np.array([0, 0, -3.357e-5 * signs @ speeds])

    def slope(_, y):
        turn, v, w = y[3:12].reshape(3, 3), y[12:15], y[15:]
        accel = ([0, 0, force.sum()] - 0.25 * v) / mass - turn.T @ [0, 0, 9.81] - np.cross(w, v)
        spin = (torque - np.cross(w, INERTIA * w + rotors)) / INERTIA
        return np.concatenate([turn @ v, np.cross(turn, w).ravel(), accel, spin])

    return solve_ivp(slope, (0, seconds), unpack(state), rtol=1e-10, atol=1e-10).y[:, -1]


def unpack(state):
    turn = Rotation.from_euler("ZYX", state[5:2:-1]).as_matrix()
    return np.concatenate([state[:3], turn.ravel(), state[6:]])


@pytest.mark.parametrize(("mass", "lift"), [(1.0, 200.0), (0.8, 145.0)])
@pytest.mark.parametrize(
    "motion",
    [
        [0.1, -0.2, 0.3, 1, 2, -1, 0.5, 0.2, -0.3],
        [2.5, 1.0, -3.0, 3, -3, 3, 10, -9, 8],
        [0.4, np.pi / 2, 1.0, 0, 1, 0, 0, 0, 0],
        [0.4, -np.pi / 2, 1.0, 0, 1, 0, 1, 0, 2],
        [0.0, 1.2, 0.0, 0, 0, 0, 0, 6, 0],
        [5.0, 4.0, 6.0, 1, 0, 0, 1, 1, 1],
    ],
)
@pytest.mark.parametrize("speeds", [[900.0] * 4, [950.0, 870.0, 900.0, 930.0]])
def test_physics_matches_an_independent_integration(mass, lift, motion, speeds):
    state, env = np.array([0, 0, 20, *motion]), QuadcopterEnv(mass, lift)
    env.reset(options={"state": state})
    for _ in range(25):
        env.step(speeds)
        assert np.all(np.abs(env.state[3:6]) <= [np.pi, np.pi / 2 + 1e-12, np.pi])
    np.testing.assert_allclose(
        unpack(env.state), reference(state, np.array(speeds), mass, lift, 0.5), atol=3e-4
    )


def test_the_mixer_inverts_the_models_torques(system):
    state = HOVER + np.array([0, 0, -0.2, 0.1, -0.05, 0.2, 0, 0, 0, 0.3, -0.1, 0.2])
    squares = system.controller(state) ** 2
    torque = [
        ARM * K * (squares[3] - squares[1]),
        ARM * K * (squares[2] - squares[0]),
        B * squares @ [-1, 1, -1, 1],
    ]
    np.testing.assert_allclose(torque, -INERTIA * (1.75 * state[9:] + 6 * state[3:6]))
    assert K * squares.sum() == pytest.approx((9.81 + 1.5 * 0.2) / np.cos(0.1) / np.cos(0.05))


@pytest.mark.parametrize(("small", "shares"), [(False, (0.45, 0.31)), (True, (0.995, 0.97))])
def test_share_of_safe_states(system, small, shares):
    states = sample_states(np.random.default_rng(0), 5000, small=small)
    found = [
        (simulator_of(system, env).recover(states).outcomes == 0).mean()
        for env in (system.make_env(), perturbed())
    ]
    assert found == pytest.approx(shares, abs=0.025)


def test_batched_recoveries_are_the_envs_own(system):
    states = sample_states(np.random.default_rng(1), 40)
    fast, slow = (
        kind(system, perturbed()).recover(states, True) for kind in (system.simulator, EnvSimulator)
    )
    np.testing.assert_array_equal(fast.outcomes, slow.outcomes)
    np.testing.assert_array_equal(np.concatenate(fast.trajectories), np.concatenate(slow.trajectories))


def test_the_perturbed_plant_hovers_low(system):
    env = perturbed().unwrapped
    for _ in range(1000):
        env.step(system.controller(env.state))
    assert env.state[2] == pytest.approx(2 - 9.81 * (0.8 / 0.725 - 1) / 1.5, abs=1e-3)


def test_the_band_scales_thrust_about_hover():
    speeds = gym.make("SafeShield/Quadcopter-v0", band=0.2).env.env.env.action([0, 1, -1, 5])
    np.testing.assert_allclose(K * speeds**2, 9.81 / 4 * np.array([1, 1.2, 0.8, 1.2]))


def test_tasks_reward_nearness_to_a_fixed_or_a_moving_goal():
    for task, moves in {"waypoint": False, "trajectory": True}.items():
        env = gym.make("SafeShield/Quadcopter-v0", task=task)
        env.reset(seed=3)
        first = env.unwrapped.goal
        steps = run_episode(env, np.zeros(4), seed=3)
        assert len(steps) == 250 and steps[-1][3]
        assert steps[-1][1] == pytest.approx(np.exp(-np.linalg.norm(env.unwrapped.goal - HOVER[:3])))
        assert np.allclose(steps[0][0], steps[100][0], atol=1e-6) != moves
        assert np.all(np.abs(first - HOVER[:3]) <= [1, 1, 0.5])


def test_a_crash_terminates():
    assert run_episode(perturbed(), np.zeros(4), options={"state": DOOMED})[-1][2]


@pytest.mark.parametrize("action", [[0, 0, 0], [0, 0, 0, np.nan], np.zeros((1, 4))])
def test_a_bad_action_is_refused_and_changes_nothing(action):
    env = perturbed()
    env.reset()
    with pytest.raises(ValueError, match="action"):
        env.step(action)
    np.testing.assert_array_equal(env.unwrapped.state, HOVER)


@pytest.mark.parametrize("keywords", [{"mass": 0}, {"max_lift": np.nan}, {"task": "x"}, {"band": -1}])
def test_bad_keywords_are_named(keywords):
    with pytest.raises(ValueError, match=next(iter(keywords))):
        perturbed(**keywords)


@pytest.mark.filterwarnings("ignore:.*unwrapped version")
@pytest.mark.parametrize("task", ["waypoint", "trajectory"])
@pytest.mark.parametrize("shielded", [False, True])
def test_both_env_checkers_pass(shield, task, shielded):
    env = perturbed(task=task, render_mode="rgb_array")
    env = ss.SafetySupervisorWrapper(env, shield) if shielded else env
    check_env(env)
    sb3_check_env(env, skip_render_check=False)


def test_the_picture_shows_who_is_in_control(shield):
    plant, banners = perturbed(render_mode="rgb_array"), set()
    env = ss.SafetySupervisorWrapper(
        plant, shield, on_backup_step=lambda s: s.step < 3 and banners.add(tuple(plant.render()[2, 2]))
    )
    run_episode(env, ROLL)
    env.reset()
    frame = env.render()
    assert frame.dtype == np.uint8 and frame.shape == (360, 480, 3)
    assert len(banners) == 1 and tuple(frame[2, 2]) not in banners
