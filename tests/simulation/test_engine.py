"""MuJoCo's state, as the engine defines it."""

import gymnasium as gym
import mujoco
import numpy as np
import pytest
from gymnasium.envs.mujoco.inverted_pendulum_v5 import InvertedPendulumEnv
from support import edited, listening

import safe_shield as ss
from safe_shield.simulation.checks import check_plant
from safe_shield.wrappers.unshielded import CrashCounter

SENSOR = (
    '<sensor><jointpos joint="slider" delay="0.035" nsample="2" interval="0.063719"/></sensor></mujoco>'
)


def assert_replays(system):
    first, second, rng = system.make_env(), system.make_env(), np.random.default_rng(0)
    first.reset(seed=0)
    second.reset(seed=1)
    for step, action in enumerate(rng.uniform(-0.1, 0.1, (12, 1)).astype("f4")):
        if step == 7:
            system.set_state(second.unwrapped, system.read_state(first))
        first.step(action)
        second.step(action if step >= 7 else -action)
    np.testing.assert_allclose(system.read_state(second), system.read_state(first), atol=1e-9)


@pytest.mark.parametrize(
    ("old", "new", "size"),
    [
        ("<motor ctrl", '<motor delay="0.045" nsample="3" ctrl', 7),
        ('name="slider"', 'name="slider" stiffness="500" springyield="0.02"', 5),
        ("</mujoco>", SENSOR, 9),
    ],
)
def test_what_the_model_remembers_is_in_the_state(tmp_path, old, new, size):
    with listening() as said:
        system, _ = check_plant(ss.System(edited("InvertedPendulum-v5", old, new, tmp_path)), 50)
    assert not said and len(system.read_state(system.make_env())) == size
    assert_replays(system)


class Windy(InvertedPendulumEnv):
    def step(self, action):
        return super().step(action + 0.3 * np.sin(5 * self.data.time))


def test_the_time_is_in_the_state_only_of_an_env_that_reads_it():
    system, notes = check_plant(ss.System(Windy), 50)
    assert len(system.read_state(Windy())) == 5 and "ends with its time" in notes[0]
    assert_replays(system)
    assert len(check_plant(ss.System(InvertedPendulumEnv), 50)[0].read_state(Windy())) == 4


def test_a_blow_up_is_a_crash_also_after_the_model_was_compiled_anew(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)  # The engine writes a log.
    env = CrashCounter(gym.make("InvertedPendulum-v5"), ss.System(InvertedPendulumEnv))
    core = env.unwrapped
    for _ in range(2):
        core.data = mujoco.MjData(core.model)
        env.reset(seed=0)
        core.data.qvel[0] = 1e12
        env.step(np.zeros(1, "f4"))
    assert env.crash_count == 2
