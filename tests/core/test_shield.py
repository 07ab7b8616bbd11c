import csv
import dataclasses
import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from support import HOVER, TINY, rail_system, rebound

import safe_shield as ss
from safe_shield.envs.quadcopter import sample_states


def test_the_compiled_mapping_matches_plain_numpy(system, shield, paper):
    for each in (shield, paper):
        mapping, states = each.mapping, each.landmarks.states
        values = (system.features_of(states) - mapping.scaling[2]) * mapping.scaling[3]
        for depth, (weights, bias) in enumerate(mapping.layers):
            values = (np.maximum(values, 0) if depth else values) @ weights + bias
        expected = mapping.squash * np.tanh(values) if mapping.squash else values
        np.testing.assert_allclose(each.project(states), expected, atol=1e-3)


@given(arrays(float, 12, elements=st.floats(-2, 2) | st.floats()))
def test_any_state_gets_the_same_answer_alone_and_in_a_batch(fitted, fitted_paper, state):
    for shield in (fitted, fitted_paper):
        safety = shield.safety(state)
        assert type(safety) is float and 0 <= safety <= 1 and safety == shield.safety([state])[0]


@pytest.mark.parametrize("index", range(12))
@pytest.mark.parametrize("bad", [np.nan, np.inf, -np.inf])
def test_any_number_that_is_not_finite_closes_the_state(shield, index, bad):
    state = HOVER.copy()
    state[index] = bad
    assert shield.safety(state) == 0 < shield.threshold < shield.safety(HOVER)


def test_unknown_states_are_closed(shield, rail):
    assert shield.safety(HOVER + 1e4 * np.eye(12)[2]) == 0
    assert rebound(rail, features=lambda x: [math.sin(x[0]), x[1]]).safety([np.inf, 0]) == 0


def test_shapes_are_checked(shield):
    assert shield.safety(np.empty((0, 12))).shape == (0,)
    with pytest.raises(ValueError, match="observation"):
        shield.safety(np.zeros(16))


@pytest.mark.parametrize("threshold", [0.6, 1.0, -0.1, np.nan, "0.5"])
def test_a_threshold_out_of_range_or_that_closes_every_cell_is_refused(paper, threshold):
    with pytest.raises(ValueError, match="threshold"):
        paper.threshold = threshold
    assert paper.threshold == 0.5


def test_recorded_recoveries_come_out_as_arrays_and_csv(rail, tmp_path):
    states = np.random.default_rng(0).uniform(-0.5, 0.5, (45, 2))
    outcomes = ["recovered", "crashed", "timeout"] * 15
    rail.add_recoveries(states, outcomes, [np.zeros((4, 2))] * 45, lead_ups=[np.zeros((5, 2))] * 45)
    log = rail.feedback.arrays()
    assert (len(rail.feedback), rail.updates, log["outcome"].tolist()) == (45, 2, outcomes)
    assert set(log["steps"]) == {3} and rail.beliefs.evidence.any(axis=1).all()
    rail.feedback.to_csv(tmp_path / "log.csv")
    rows = list(csv.DictReader((tmp_path / "log.csv").read_text().splitlines()))
    assert [[float(row["state_0"]), float(row["state_1"])] for row in rows] == states.tolist()


@pytest.mark.parametrize(
    "arguments",
    [
        (np.zeros((2, 3)), [1, 1]),
        (np.zeros((2, 2)), [1]),
        (np.zeros((2, 2)), [1, "fine"]),
        (np.zeros((2, 2)), [1, 0.5]),
        ([[0, 0], [0, np.nan]], [1, 1]),
        (np.zeros((2, 2)), [1, 1], [np.zeros((3, 2)), np.zeros((3, 1))]),
    ],
)
def test_a_malformed_batch_adds_nothing(rail, arguments):
    with pytest.raises(ValueError, match=r"states|outcome|trajectories"):
        rail.add_recoveries(*arguments)
    assert len(rail.feedback) == 0


def test_the_log_is_bounded_but_counts_everything(tmp_path):
    shield = ss.fit_shield(rail_system(), log_capacity=70, kept_trajectories=5, **TINY)
    states = np.column_stack([np.arange(200) / 1000, np.zeros(200)])
    shield.add_recoveries(states[:150], np.zeros(150, bool))
    shield.save(tmp_path / "shield")
    shield = ss.Shield.load(tmp_path / "shield", rail_system())
    shield.add_recoveries(states[150:], np.zeros(50, bool))
    np.testing.assert_array_equal(shield.feedback.arrays()["state"], states[-70:])
    assert len(shield.feedback) == shield.beliefs.evidence.sum() == 200
    assert (len(shield.feedback.ring), len(shield.feedback.trajectories)) == (70, 5)


def test_a_failed_adaptation_keeps_the_map_and_the_feedback(system, paper):
    states, outcomes = sample_states(np.random.default_rng(0), 40), np.arange(40) % 2
    healthy, before = paper.copy(), paper.safety(states)
    paper.system = dataclasses.replace(system, make_env=lambda: 1 / 0)
    with pytest.warns(ss.ShieldWarning, match="ZeroDivisionError"):
        paper.add_recoveries(states[:20], outcomes[:20])
    assert (paper.updates, len(paper.feedback)) == (0, 20)
    np.testing.assert_array_equal(paper.safety(states), before)
    paper.system = system
    paper.add_recoveries(states[20:], outcomes[20:])
    healthy.add_recoveries(states, outcomes)
    np.testing.assert_allclose(paper.beliefs.fused, healthy.beliefs.fused, atol=1e-5)
