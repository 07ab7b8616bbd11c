"""A log is checked before it is merged, and a bad one costs nothing."""

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest
from flights import flight, rows
from support import TINY, log_of, perturbed

import safe_shield as ss
from safe_shield.envs import balancing

DEGREES = np.repeat([1, 180 / np.pi, 1, 180 / np.pi], 3)
BAD_LOGS = {
    "millimetres": (lambda x, u: rows(x * np.repeat([1000, 1, 1000, 1], 3), u), "units"),
    "kilometres": (lambda x, u: rows(x * np.repeat([1e-3, 1, 1e-3, 1], 3), u), "units"),
    "degrees": (lambda x, u: rows(x * DEGREES, u), "units"),
    "rpm": (lambda x, u: rows(x, u * 60 / (2 * np.pi)), "units"),
    "columns": (lambda x, u: rows(np.roll(x, 3, axis=1), u), "order of the columns"),
    "half rate": (lambda x, u: rows(x[::2], u[::2]), "spans about (2|1.9|2.1) steps"),
    "third rate": (lambda x, u: rows(x[::3], u[::3]), r"spans about (3|2.[89]|3.[12]) steps"),
    "swapped": (lambda x, u: rows(x, u)[::-1], "swapped"),
    "unshifted": (lambda x, u: (x[:-1], u, x[:-1]), "next_states equals states"),
    "band": (lambda x, u: rows(x, ((u / 907.2) ** 2 - 1) / 0.3), "backup=False"),
}


@pytest.mark.parametrize("noise", [0.0, 1.0])
@pytest.mark.parametrize("name", BAD_LOGS)
def test_a_bad_log_is_refused_with_its_cause_and_changes_nothing(learned, name, noise):
    (spoil, cause), estimate, rules = BAD_LOGS[name], learned.twin.estimate, learned.rules
    steps = learned.twin.counts.steps
    with pytest.raises(ValueError, match=cause):
        learned.add_transitions(*spoil(*flight(noise=noise)), backup=True)
    assert learned.twin.estimate is estimate and learned.rules is rules
    assert learned.twin.counts.steps == steps


@pytest.mark.parametrize(
    "effects", [{"noise": 1.0, "lag": 0.03}, {"delay": 3}, {"mass": 0.5, "max_lift": 130}]
)
def test_a_log_of_a_plant_that_differs_is_taken(shield, effects):
    shield.settings = shield.settings.replace(revision_budget=0)
    shield.add_transitions(*rows(*flight(**effects)))
    assert shield.twin.trusted


def test_tables_teach_as_arrays_do(shield):
    log, other = log_of(perturbed(), 30), shield.copy()
    shield.add_transitions(*log)
    tables = [pd.DataFrame(part, index=range(100, 130)).add_prefix("x") for part in log]
    other.add_transitions(*tables, backup=pd.Series([False] * 30, index=range(100, 130)))
    assert other.twin.parameters == shield.twin.parameters != {"mass": 1.0, "max_lift": 200.0}


def test_a_column_of_floats_will_do_for_discrete_actions():
    shield = ss.fit_shield(balancing.cartpole_system(), revision_budget=0, **TINY)
    env, states, actions = gym.make("CartPole-v1"), [], [0, 1, 1, 0] * 5
    env.unwrapped.force_mag = 8.0
    env.reset(seed=0)
    for action in [*actions, 0]:
        states.append(np.array(env.unwrapped.state))
        env.step(action)
    shield.add_transitions(states[:-1], pd.DataFrame({"push": actions}, dtype=float), states[1:])
    assert shield.twin.parameters == pytest.approx({"strength": 0.8}, rel=1e-3)


@pytest.mark.parametrize(
    "arguments",
    [
        (np.zeros((2, 11)), np.zeros((2, 4)), np.zeros((2, 12))),
        (np.zeros((2, 12)), np.zeros((3, 4)), np.zeros((2, 12))),
        (np.zeros((2, 12)), np.zeros((2, 3)), np.zeros((2, 12))),
        (np.zeros((2, 12)), np.full((2, 4), np.nan), np.zeros((2, 12))),
        (pd.DataFrame({"time": ["noon", "night"]}), np.zeros((2, 4)), np.zeros((2, 12))),
    ],
)
def test_a_malformed_log_adds_nothing(shield, arguments):
    with pytest.raises(ValueError, match=r"states|actions"):
        shield.add_transitions(*arguments)
    assert shield.twin.counts.steps == 0
