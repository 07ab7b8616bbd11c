"""Rows on the ground are left out, and q and -q are one attitude, through both doors."""

import gymnasium as gym
import numpy as np
import pytest
from flights import COLUMNS, flight, listened_to, log_under, rows, satellite_system, table_of
from hypothesis import given, settings
from hypothesis import strategies as st

import safe_shield as ss
from safe_shield.logs.intake import Intake
from safe_shield.logs.quaternions import find_quaternions, with_usual_signs
from safe_shield.logs.table import read_table
from safe_shield.twin.simulators import Simulators

STATES, COMMANDS = flight(120, noise=1.0, lag=0.03)
MOTORS = {
    "off": np.zeros(200),
    "idle": np.full(200, 100.0),
    "a fast idle": np.full(200, 550.0),
    "a spool-up": np.r_[np.zeros(150), np.linspace(0, 950, 50)],
}


def parked(speeds, height=0.05):
    states = np.random.default_rng(0).normal(0, 1, (len(speeds), 12)) * np.repeat(
        [0.01, 0.01, 0.03, 0.05], 3
    )
    return states + height * np.eye(12)[2], np.tile(speeds[:, None], 4)


@pytest.mark.parametrize(("motors", "height"), [*((name, 0.05) for name in MOTORS), ("off", 0.0)])
@pytest.mark.parametrize("door", ["add_log", "add_transitions"])
def test_the_ground_is_left_out_before_between_and_after_flights(shield, unfitted, door, motors, height):
    ground, air = parked(MOTORS[motors], height), (STATES[:-1], COMMANDS)
    states, commands = (
        np.concatenate(parts) for parts in zip(ground, air, ground, air, ground, strict=True)
    )
    pieces = listened_to(shield)
    if door == "add_log":
        summary = shield.add_log(table_of(states, commands), **COLUMNS)
    else:
        summary = shield.add_transitions(*rows(states, commands), backup=True)
    assert summary.left_out == {"on the ground": 601} and len(pieces) == 2
    assert all(np.array_equal(states, STATES[:-1]) for states, _ in pieces)


def test_a_log_that_never_leaves_the_ground_is_refused(shield):
    with pytest.raises(ValueError, match="on the ground"):
        shield.add_transitions(*rows(*parked(MOTORS["idle"])))


def test_the_still_hover_of_a_light_plant_is_not_the_ground(shield, unfitted):
    listened_to(shield)
    assert shield.add_transitions(*rows(*parked(np.full(61, 600.0), height=2.0))).steps == 60


@pytest.fixture(scope="module")
def satellite():
    return Intake(Simulators(satellite_system()), None), *log_under(satellite_system(), 60)


@pytest.mark.parametrize("share", [0.0, 0.3, 1.0])
def test_the_twin_is_given_the_simulators_sign(satellite, unfitted, share):
    intake, states, actions = satellite
    logged, flipped = states.copy(), np.random.default_rng(0).random(61) < share
    logged[flipped, 1:5] *= -1
    columns = dict(enumerate([*logged.T, *np.vstack([actions, actions[:1]]).T, np.arange(61)]))
    table = read_table(columns, range(8), range(8, 11), 11, 0.1, 0.1, None)
    for [stretch], summary in (
        intake.transitions(*rows(logged, actions), None),
        intake.table(table, None),
    ):
        assert np.array_equal(stretch.states, states) and summary.flipped == flipped[:-1].sum()


@settings(max_examples=20)
@given(st.integers(0, 2**32), st.booleans())
def test_whole_turns_end_on_the_simulators_side_whatever_was_logged(satellite, seed, one_sided):
    quaternion = satellite[0].quaternions[0]._replace(one_sided=one_sided)
    states, halves = np.zeros((100, 8)), np.linspace(0, 3 * np.pi, 100)
    states[:, 3], states[:, 4] = np.sin(halves), np.cos(halves)
    signs = np.random.default_rng(seed).choice([-1, 1], (2, 99, 1))
    before, after = with_usual_signs([quaternion], states[:-1] * signs[0], states[1:] * signs[1])
    assert np.array_equal((before, after), with_usual_signs([quaternion], states[:-1], states[1:]))
    assert before[:, 4].min() >= (0 if one_sided else -0.5) and after[-1, 4] == pytest.approx(1)
    assert one_sided or (before * after).sum(axis=1).min() > 0.99


class Compass(gym.Env):
    """A heading as a cosine and a sine, beside two zeros: of length 1, and no quaternion."""

    action_space = gym.spaces.Box(-1, 1, (1,), np.float64)
    observation_space = gym.spaces.Box(-np.inf, np.inf, (5,), np.float64)

    def reset(self, *, seed=None, options=None):
        self.state = np.array([1.0, 0, 0, 0, 0])
        return self.state, {}

    def step(self, action):
        heading = np.arctan2(self.state[1], self.state[0]) + 0.1 * action[0]
        self.state = np.array([np.cos(heading), np.sin(heading), 0, 0, self.state[4] + self.state[0]])
        return self.state, 0.0, False, False, {}


@pytest.mark.parametrize(
    ("system", "found"),
    [
        (satellite_system(), [(1, False)]),
        (satellite_system(one_sided=True), [(1, True)]),
        (ss.System(lambda: gym.make("Ant-v5"), lambda _: np.zeros(8), bool), [(3, False)]),
        (ss.System(Compass, lambda _: np.zeros(1), bool), []),
    ],
)
def test_quaternions_are_found_by_what_the_simulator_does(system, found):
    assert [
        (each.entries.start, each.one_sided) for each in find_quaternions(Simulators(system))
    ] == found
