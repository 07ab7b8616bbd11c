import dataclasses

import gymnasium as gym
import numpy as np
import pytest
from support import Rail, listening, rail_system

import safe_shield as ss
from safe_shield.access import find_layer, find_state
from safe_shield.envs import cartpole_system
from safe_shield.simulation.explorer import draw_actions
from safe_shield.simulation.plants import variants_of

SHARED = Rail()


def set_position(env, state):
    env.cart[0] = state[0]


def scribble(state):
    state[0] = 5
    return True


class EndsEarly(gym.Wrapper):
    def step(self, action):
        observation, reward, _, truncated, info = self.env.step(action)
        return observation, reward, abs(self.env.cart[0]) > 0.7, truncated, info


class Harmless(Rail):
    def step(self, action):
        self.cart *= 0.5
        return super().step(action)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"set_state": set_position}, "does not round-trip"),
        (
            {"get_state": lambda env: env.cart[:1], "set_state": set_position,
             "controller": lambda x: -x, "recovered": lambda x: True},
            "does not replay",
        ),
        ({"controller": lambda x: np.zeros(2)}, r"shape \(2,\)"),
        ({"controller": lambda x: 0.0}, r"shape \(\)"),
        ({"controller": lambda x: np.full(1, np.nan)}, "finite actions"),
        ({"controller": lambda x: np.ones(1), "recovered": lambda x: False}, "never recovers: it cr"),
        ({"make_env": lambda: EndsEarly(Rail())}, "a wrapper terminates"),
        ({"recovered": lambda x: False}, "never true"),
        ({"recovered": lambda x: None}, "one bool"),
        ({"recovered": lambda x: x < 1}, "one bool"),
        ({"recovered": scribble}, "changes the state"),
        ({"failed": lambda x: True}, "already lost"),
        ({"make_env": Harmless}, "one class"),
        ({"make_env": lambda: SHARED}, "new env on every call"),
        ({"make_env": lambda: 3}, "one Gymnasium env"),
        ({"get_state": find_state}, "pass get_state"),
        ({"features": lambda x: x * np.nan}, "features must"),
        ({"sample_states": lambda rng, n: np.zeros((n, 3))}, "3 numbers"),
        ({"sample_states": lambda rng, n: np.zeros(2)}, "sample_states"),
        ({"variants": [lambda: gym.make("CartPole-v1")]}, "other actions"),
        ({"backup_layer": gym.wrappers.ClipAction}, "no such layer"),
        ({"make_env": SHARED}, "must be a function"),
        ({"controller": 3}, "must be a function"),
    ],
)  # fmt: skip
def test_each_fault_is_named(changes, message):
    with pytest.raises(ss.BadSystemError, match=message):
        ss.check_system(rail_system(**changes))


@pytest.mark.parametrize("action", [2, 0.5, np.array([1])])
def test_a_discrete_action_must_be_in_its_space(action):
    with pytest.raises(ss.BadSystemError, match="Discrete"):
        ss.check_system(dataclasses.replace(cartpole_system(), controller=lambda x: action))


def test_a_stale_batched_simulator_is_caught(system):
    with pytest.raises(ss.BadSystemError, match="batched simulator disagrees"):
        ss.check_system(dataclasses.replace(system, controller=lambda x: 1.01 * system.controller(x)))


def test_an_exception_passes_through_with_its_source():
    with pytest.raises(ZeroDivisionError, match="System's recovered"):
        ss.check_system(rail_system(recovered=lambda x: 1 / 0))


def test_noise_from_the_envs_generator_is_no_fault():
    class Windy(Rail):
        def step(self, action):
            return super().step(action + self.np_random.normal(0, 0.1))

    assert ss.check_system(rail_system(make_env=Windy)).look_ahead


def test_a_box_of_actions_gets_weaker_and_stronger_variants():
    speeds = []
    for make_env in variants_of(rail_system()):
        env = make_env()
        env.reset(options={"state": (0, 0)})
        speeds += [env.step(np.array([push]))[0]["cart"][1] for push in (0.5, 3.0)]
    assert speeds == pytest.approx([0.045, 0.135, 0.055, 0.155])


@pytest.mark.parametrize(
    "space",
    [
        gym.spaces.Box(2, 5, (2, 3)),
        gym.spaces.Box(-np.inf, np.inf, (2,)),
        gym.spaces.Box(0, np.inf, (1,)),
        gym.spaces.Discrete(3, start=-1),
        gym.spaces.MultiDiscrete([2, 4]),
    ],
)
def test_exploring_actions_are_in_their_space(space):
    rng = np.random.default_rng(0)
    actions = [action for _ in range(20) for action in draw_actions(space, rng, 20)]
    assert all(map(space.contains, actions)) and len(np.unique(actions)) > 2


class Picky(Rail):
    def reset(self, *, seed=None, options={}):  # noqa: B006 - as some envs have it.
        return super().reset(seed=seed, options={**options})


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"make_env": Picky}, r"options=None"),
        ({"make_env": lambda: gym.make_vec("CartPole-v1", 2)}, "vector env"),
        ({"get_state": lambda env: np.append(env.cart, env.applied[:1])}, "varies in length"),
        (
            {
                "get_state": lambda env: [*env.cart, len(env.applied)],
                "set_state": lambda env, x: set_position(env, x),
            },
            r"entry \d is off by",
        ),
        ({"parameters": {"power": (2, 1, 3)}}, "in that order"),
    ],
)
def test_trouble_is_found_before_the_fit(changes, message):
    with pytest.raises(ss.BadSystemError, match=message):
        ss.check_system(rail_system(**changes))


def test_rounding_and_global_noise_are_no_fault():
    jitter = np.random.default_rng(0)

    class Solver(Rail):
        def step(self, action):
            self.cart += jitter.uniform(-1e-4, 1e-4, 2)
            return super().step(action + np.random.normal(0, 0.3))  # noqa: NPY002

    assert ss.check_system(rail_system(make_env=Solver)).look_ahead


def test_a_simulator_that_takes_none_of_the_declared_parameters_is_named():
    plain = dataclasses.replace(cartpole_system(), make_env=lambda: gym.make("CartPole-v1"))
    with pytest.raises(TypeError, match="given the parameters"):
        ss.check_system(plain)
    assert ss.check_system(dataclasses.replace(plain, parameters={})).look_ahead


def test_a_dropped_variant_is_named():
    class Lift(Rail):  # Holding still takes 92% of the thrust.
        def step(self, action):
            return super().step(5 * (np.clip(action, -1, 1) - 0.92))

    system = rail_system(
        make_env=Lift,
        controller=lambda x: np.clip(0.92 - x[:1] - x[1:], -1, 1),
        recovered=lambda x: abs(x[1]) < 1e-3,
    )
    with pytest.warns(ss.ShieldWarning, match="90% was dropped"):
        assert len(variants_of(system)) == 1


@pytest.mark.parametrize(
    ("reward", "info", "sign"), [(1.0, {"is_success": True}, "is_success"), (50.0, {}, "reward")]
)
def test_successes_that_count_as_crashes_are_named(reward, info, sign):
    class Goal(Rail):
        def step(self, action):
            result = super().step(action)
            return (result[0], reward, True, False, info) if self.cart[0] > 0.6 else result

    with pytest.warns(ss.ShieldWarning, match=f"look like a success.*{sign}.*failed_step"):
        ss.check_system(rail_system(make_env=Goal))
    with listening() as said:
        ss.check_system(rail_system(make_env=Goal, failed=lambda x: x[0] < -1))
    assert not said


def test_a_layer_is_found_after_its_class_is_defined_again():
    def cell():
        class Motor(gym.Wrapper):
            pass

        return Motor

    env = cell()(Rail())
    assert find_layer(gym.Wrapper(env), cell()) is env
