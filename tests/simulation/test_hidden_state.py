"""What the state leaves out is found before it is trusted."""

import pathlib

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.envs import mujoco
from support import TINY, Rail, explore, listening, rail_system, shielded_rail

import safe_shield as ss
from safe_shield.access import joint_state
from safe_shield.files import container
from safe_shield.simulation.checks import check_plant


class Hiding(Rail):
    """A rail with a wind from some step on, or with a wall or a motor that each reset draws."""

    def __init__(self, wind_from=np.inf, nearest_wall=1.0, weakest=1.0, limit=np.inf):
        super().__init__()
        self.wind_from, self.nearest_wall, self.weakest, self.limit = (
            wind_from,
            nearest_wall,
            weakest,
            limit,
        )

    def reset(self, **keywords):
        result = super().reset(**keywords)
        self.clock, (self.wall, self.power) = (
            0,
            self.np_random.uniform([self.nearest_wall, self.weakest], 1),
        )
        return result

    def step(self, action):
        self.clock += 1
        self.cart[1] += 0.04 * (self.clock > self.wind_from)
        observation, reward, *_, info = super().step(action)
        return observation, reward, bool(abs(self.cart[0]) > self.wall), self.clock >= self.limit, info


@pytest.mark.parametrize(
    ("hidden", "sign"),
    [
        ({"wind_from": 20}, "entry 1 is off"),
        ({"wind_from": 300}, "steps after a reset, entry 1 is off"),
        ({"nearest_wall": 0.7}, "a crash comes at another step"),
        ({"nearest_wall": 0.95}, "a crash comes at another step"),
        ({"weakest": 0.85}, "after another reset, entry"),
    ],
)
def test_hidden_state_is_named_and_states_are_then_replayed(hidden, sign):
    with pytest.warns(ss.ShieldWarning, match=f"does not replay.*{sign}"):
        system, _ = check_plant(rail_system(make_env=lambda: Hiding(**hidden)), 250)
    assert system.set_state is None


@pytest.mark.parametrize(
    "system",
    [
        rail_system(make_env=lambda: Hiding(limit=30)),
        *(
            ss.System(lambda name=name: gym.make(name))
            for name in ("Hopper-v5", "Walker2d-v5", "CartPole-v1")
        ),
    ],
)
def test_a_time_limit_and_contacts_are_not_hidden_state(system):
    with listening() as said:
        assert check_plant(system, 250)[0].set_state is not None
    assert not said


def test_a_shield_for_hidden_state_keeps_its_bound_and_has_no_look_ahead_after_a_load(tmp_path):
    system = rail_system(make_env=lambda: gym.wrappers.TimeLimit(Hiding(wind_from=20), 60))
    with listening():
        ss.fit_shield(system, **TINY).save(tmp_path / "file")
        shield = ss.Shield.load(tmp_path / "file", system)
        explore(env := shielded_rail(shield, Hiding(wind_from=20), adapt=False), 200)
    assert env.crash_count <= 5
    with pytest.raises(ValueError, match="does not replay"):
        ss.Supervisor(shield, look_ahead=True)


@pytest.fixture
def filtered(tmp_path):
    """An inverted pendulum whose motor has a state of its own."""
    model = (pathlib.Path(mujoco.__file__).parent / "assets" / "inverted_pendulum.xml").read_text()
    slow = '<general dyntype="filterexact" dynprm="0.02" ctrllimited'
    (tmp_path / "model.xml").write_text(model.replace("<motor ctrllimited", slow))
    ready = ss.envs.inverted_pendulum_system()
    return {
        "make_env": lambda: gym.make("InvertedPendulum-v5", xml_file=str(tmp_path / "model.xml")),
        "controller": lambda x: ready.controller(x[:4]),
        "recovered": lambda x: ready.recovered(x[:4]),
    }


def test_mujocos_activations_are_part_of_the_state(filtered):
    system, _ = check_plant(ss.System(**filtered), 50)
    env = system.make_env()
    env.reset(seed=0)
    system.set_state(env, np.array([0, 0, 0, 0, 2.0]))
    assert env.unwrapped.data.act.tolist() == [2.0] == system.read_state(env)[4:].tolist()


def test_a_file_from_before_that_still_opens(short_search, filtered, tmp_path):
    with listening():
        old = ss.fit_shield(ss.System(**filtered, get_state=joint_state), **TINY | {"episodes": 100})
    old.save(tmp_path / "file")
    description, arrays = container.read(tmp_path / "file")
    del description["access"]["joints"]
    container.write(tmp_path / "file", description, arrays)
    loaded = ss.Shield.load(tmp_path / "file", ss.System(**filtered))
    ss.SafetySupervisorWrapper(filtered["make_env"](), loaded).reset(seed=0)
    assert loaded.state_size == 4
