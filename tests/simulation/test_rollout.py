import dataclasses

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import HOVER

from safe_shield.simulation.explorer import draw_actions
from safe_shield.simulation.plants import open_session
from safe_shield.simulation.rollout import NEVER, first_losses
from safe_shield.simulation.simulator import EnvSimulator
from safe_shield.twin.model import Model
from safe_shield.twin.plant import twin_system


@given(st.lists(st.tuples(st.integers(1, 60), st.integers(0, 80)), min_size=1, max_size=6))
def test_the_first_loss_is_found_and_no_crash_is_ever_tried(runs):
    lengths, lost = np.array(runs).T
    crashed = (lost < lengths) & (lost % 2 == 0)

    def recovers(rows, steps):
        assert (steps >= 0).all() and (steps < lengths[rows] - crashed[rows]).all()
        return steps < lost[rows]

    assert (
        first_losses(recovers, lengths, crashed).tolist()
        == np.where(lost < lengths, lost, NEVER).tolist()
    )


@pytest.mark.parametrize(
    "corrections", [{"lag": 0.4, "delay": 1.5}, {"gain": np.array([1, 0.98, 1, 1.01])}]
)
def test_a_corrected_twin_runs_on_the_compiled_simulator_as_on_its_env(system, taught, corrections):
    model = dataclasses.replace(Model({"mass": 0.8, "max_lift": 145.0}, np.ones(4)), **corrections)
    twin = twin_system(system, dataclasses.replace(taught.twin.estimate, model=model))
    with open_session(twin, twin.make_env, 0) as session:
        both = session.simulator, EnvSimulator(twin, session.env)
        assert not isinstance(both[0], EnvSimulator)
        actions = [draw_actions(session.env.action_space, session.rng, 40) for _ in range(3)]
        (fast, crashed), (slow, also_crashed) = (each.explore([HOVER] * 3, actions) for each in both)
        np.testing.assert_allclose(np.concatenate(fast), np.concatenate(slow), atol=1e-3)
        np.testing.assert_array_equal(crashed, also_crashed)
        states = np.concatenate(fast)[::9]
        np.testing.assert_array_equal(*(each.recover(states).outcomes for each in both))
