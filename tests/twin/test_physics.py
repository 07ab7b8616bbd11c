"""What a simulator can tell the twin by itself: its engine's numbers, and its own noise."""

import functools

import gymnasium as gym
import numpy as np
import pytest
from support import Rail, edited, heavier, rail_system

import safe_shield as ss
from safe_shield.twin.memory import Stretch
from safe_shield.twin.physics import build
from safe_shield.twin.plant import twin_system
from safe_shield.twin.twin import Twin


def studied(system, real, episodes, strength):
    twin = Twin(system)
    for seed in range(episodes):
        real.reset(seed=seed)
        real.action_space.seed(seed)
        states, actions, done = [system.read_state(real)], [], False
        while not done and len(actions) < 60:
            actions.append(strength * real.action_space.sample())
            done = real.step(actions[-1])[2]
            states.append(system.read_state(real))
        twin.add(Stretch(states, actions, [True] * len(actions), 0, "episode", len(actions)))
    twin.study()
    return twin


@pytest.mark.parametrize(
    ("env_id", "body", "share"), [("Hopper-v5", "torso", 1.15), ("Walker2d-v5", "leg", 0.8)]
)
def test_a_mujoco_twin_finds_a_mass_that_nobody_declared_and_is_then_exact(env_id, body, share):
    real = heavier(env_id, body, share)
    system = ss.System(functools.partial(gym.make, env_id), lambda _: 0 * real.action_space.low, np.any)
    twin = studied(system, real, 3, 0.4)
    assert twin.trusted and twin.estimate.hold == 1
    assert twin.describe() in (f"{body} {weight} × {share}" for weight in ("mass", "load"))  # Both fit.
    masses = twin_system(system, twin.estimate).make_env().unwrapped.model.body_mass
    np.testing.assert_allclose(masses, real.unwrapped.model.body_mass, rtol=1e-4)
    assert twin.parameters == {}


@pytest.mark.parametrize(
    ("old", "new", "found"),
    [
        ('name="thigh_geom"', 'name="thigh_geom" density="1200"', "thigh density × 1.2"),
        ('gear="200.0"', 'gear="250.0"', "actuator 0 gear × 1.25"),
    ],
)
def test_a_mujoco_twin_is_exact_for_a_model_that_was_compiled_with_other_numbers(
    tmp_path, old, new, found
):
    real = edited("Hopper-v5", old, new, tmp_path)()
    system = ss.System(functools.partial(gym.make, "Hopper-v5"), lambda _: np.zeros(3), np.any)
    twin = studied(system, real, 6, 1.0)
    assert twin.trusted and twin.estimate.hold == 1 and twin.describe() == found


@pytest.mark.filterwarnings("error")
def test_a_scaled_simulator_passes_gymnasiums_own_checks():
    pytest.importorskip("mujoco")
    env = build(ss.System(functools.partial(gym.make, "Hopper-v5")), {}, {"torso density": 1.15})
    assert env.reset(seed=0)[0] in env.observation_space


class Shaky(Rail):
    def step(self, action):
        self.cart[1] += self.np_random.normal(0, 0.005)
        return super().step(action)


def test_noise_that_the_simulator_has_too_needs_less_margin_than_noise_that_it_lacks():
    known, unknown = (studied(rail_system(make_env=kind), Shaky(), 8, 1.0) for kind in (Shaky, Rail))
    assert known.estimate.noise == pytest.approx(known.estimate.relative_error, rel=0.4)
    assert unknown.estimate.noise == 0 and 2 <= known.estimate.hold < unknown.estimate.hold - 0.7
