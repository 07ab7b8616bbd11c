"""A MuJoCo simulator is stepped by its engine alone only where that changes nothing."""

import contextlib
import functools

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.envs.mujoco import hopper_v4
from gymnasium.envs.mujoco.hopper_v5 import HopperEnv

import safe_shield as ss
from safe_shield.simulation.bare import BareView, simulated_view
from safe_shield.simulation.plants import with_actuator_gain
from safe_shield.view import PlantView


class Windy(HopperEnv):
    """It is pushed only far from its start."""

    def step(self, action):
        self.data.xfrc_applied[1, 0] = 50.0 * (self.data.qpos[0] > 20)
        return super().step(action)


class Strict(hopper_v4.HopperEnv):
    """It has an ending of its own, and Gymnasium's `step`."""

    @property
    def terminated(self):
        return super().terminated or abs(self.data.qvel[0]) > 3


def made(env_id, **keywords):
    return functools.partial(gym.make, env_id, **keywords)


def flown(view, env, seed):
    env.reset(seed=seed)
    rng, rows = np.random.default_rng(seed), []
    for _ in range(150):
        ends = view.step(rng.uniform(-1.2, 1.2, env.action_space.shape))[2:4]
        rows.append([*view.state(), *ends])
        if any(ends):
            break
    return np.array(rows)


@pytest.mark.parametrize(
    "make_env",
    [
        *map(made, ["Hopper-v5", "Walker2d-v5", "Ant-v5", "Humanoid-v5"]),
        made("Hopper-v5", healthy_angle_range=(-0.05, 0.05), frame_skip=2),
        lambda: with_actuator_gain(ss.System(made("Hopper-v5")), 0.9),
    ],
)
def test_bare_steps_are_the_envs_own_to_the_last_bit(make_env):
    system, env = ss.System(make_env), make_env()
    env.reset(seed=0)
    before, bare = system.read_state(env), simulated_view(system, env.unwrapped)
    assert isinstance(bare, BareView)
    np.testing.assert_array_equal(system.read_state(env), before)
    runs = [
        [flown(view, env, seed) for seed in range(4)]
        for view in (bare, PlantView(system, env.unwrapped))
    ]
    np.testing.assert_equal(*runs)
    assert any(run[-1, -2] for run in runs[0])


def test_a_weaker_variant_is_weaker_in_bare_steps():
    system = ss.System(made("Hopper-v5"))
    env = with_actuator_gain(system, 0.9)
    simulated_view(system, env.unwrapped).step(np.full(3, 0.5))
    np.testing.assert_allclose(env.unwrapped.data.ctrl, 0.45, rtol=1e-6)


@pytest.mark.parametrize(
    "system",
    [
        ss.System(Windy),
        ss.System(Strict),
        ss.System(made("InvertedPendulum-v5")),
        ss.System(made("Hopper-v5", terminate_when_unhealthy=False)),
        ss.System(made("Hopper-v5"), failed_step=lambda reward, ended, info: info["x_velocity"] < -1),
        ss.System(made("Hopper-v5"), get_state=lambda env: env._get_obs(), set_state=None),
    ],
)
def test_any_other_env_takes_its_own_steps(system):
    with contextlib.closing(system.make_env()) as env:
        assert type(simulated_view(system, env.unwrapped)) is PlantView
