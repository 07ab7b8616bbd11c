import dataclasses

import gymnasium as gym
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import HOVER, TINY, Rail, explore, log_of, perturbed, rebound

import safe_shield as ss
from safe_shield.core.tuning import activations, gradients
from safe_shield.envs import balancing
from safe_shield.twin import memory
from safe_shield.twin.dynamics import EnvDynamics, dynamics_of, open_env
from safe_shield.twin.model import LEAD, Model, difference

TRUTH = {"mass": 0.8, "max_lift": 145.0}


@pytest.fixture
def unrevised(shield):
    shield.settings = shield.settings.replace(revision_budget=0)
    return shield


@pytest.mark.parametrize("units", ["agent", "backup", "shuffled"])
def test_ten_logged_steps_give_mass_and_lift(shield, units):
    env = perturbed()
    states, actions, reached = log_of(env, 10)
    if units == "backup":
        actions = np.array([env.get_wrapper_attr("action")(action) for action in actions])
    rows = np.random.default_rng(0).permutation(10) if units == "shuffled" else slice(None)
    assert shield.twin.parameters == {"mass": 1.0, "max_lift": 200.0}
    shield.add_transitions(states[rows], actions[rows], reached[rows])
    assert shield.twin.parameters == pytest.approx(TRUTH, rel=1e-3)


@pytest.mark.parametrize(
    ("effects", "lag", "delay"), [({"delay": 2}, 0, 2), ({"lag": 0.03}, np.exp(-2 / 3), 0), ({}, 0, 0)]
)
def test_lag_and_delay_are_found_without_being_declared(unrevised, effects, lag, delay):
    explore(ss.SafetySupervisorWrapper(perturbed(**effects), unrevised), 6)
    model = unrevised.twin.findings.model
    assert unrevised.twin.trusted and (model.lag, model.delay) == pytest.approx((lag, delay), abs=0.02)
    assert model.parameters == pytest.approx(TRUTH, rel=0.01)


@pytest.mark.parametrize("seed", [0, 1])
def test_noise_shows_in_the_measured_error_and_raises_no_alarm(unrevised, seed):
    explore(ss.SafetySupervisorWrapper(perturbed(noise=1.0), unrevised), 60, seed)
    twin = unrevised.twin
    assert twin.parameters == pytest.approx(TRUTH, rel=0.05) and twin.trusted and not twin.tally.changes
    assert twin.error[[2, 11]] == pytest.approx([0.016, 0.079], rel=0.35)
    assert len(twin.windows) <= memory.CAPACITY < twin.tally.windows


def test_with_no_parameters_a_box_gets_a_gain(rail):
    explore(ss.SafetySupervisorWrapper(gym.wrappers.TimeLimit(Rail(power=0.7), 60), rail), 12)
    assert rail.twin.trusted and rail.twin.findings.model.gain == pytest.approx([0.7], rel=1e-3)


def test_with_no_parameters_discrete_actions_get_a_residual():
    shield = ss.fit_shield(
        dataclasses.replace(balancing.cartpole_system(), parameters={}), revision_budget=0, **TINY
    )
    env = ss.SafetySupervisorWrapper(balancing.make_cartpole(0.85), shield)
    env.action_space.seed(0)
    for seed in range(20):
        env.reset(seed=seed)
        while not env.step(env.action_space.sample())[2]:
            pass
    assert (
        shield.twin.trusted
        and len(shield.twin.findings.model.residual)
        and shield.twin.findings.relative_error < 0.01
    )


def test_hovering_earns_no_trust(shield):
    shield.add_transitions([HOVER] * 300, np.zeros((300, 4)), [HOVER] * 300, backup=False)
    assert not shield.twin.trusted and "livelier" in shield.twin.status and shield.revision is None


def test_a_plant_that_the_backup_cannot_save_is_named(shield):
    with pytest.warns(ss.ShieldWarning, match="cannot save"):
        explore(ss.SafetySupervisorWrapper(perturbed(mass=1.3, max_lift=130), shield), 12)


def test_a_slow_simulator_leaves_the_shield_as_fitted(rail, monkeypatch):
    monkeypatch.setattr("safe_shield.twin.twin._SLOWEST_STEP", 0.0)
    threshold = rail.threshold
    with pytest.warns(ss.ShieldWarning, match="too slow"):
        explore(ss.SafetySupervisorWrapper(gym.wrappers.TimeLimit(Rail(), 60), rail), 5)
    assert rail.threshold == threshold and not rail.twin.trusted and "too slow" in rail.twin.status


def test_the_twin_never_drives_the_live_controller(rail):
    class Counting:
        calls = 0

        def reset(self):
            pass

        def __call__(self, state):
            self.calls += 1
            return rail.system.controller(state)

    shield = rebound(rail, controller=Counting())
    ends = explore(
        ss.SafetySupervisorWrapper(gym.wrappers.TimeLimit(Rail(), 60), shield, look_ahead=True), 15
    )
    assert shield.twin.trusted and shield.system.controller.calls == sum(
        end[4]["recovery_steps"] for end in ends
    )


@pytest.mark.parametrize(
    "arguments",
    [
        (np.zeros((2, 11)), np.zeros((2, 4)), np.zeros((2, 12))),
        (np.zeros((2, 12)), np.zeros((3, 4)), np.zeros((2, 12))),
        (np.zeros((2, 12)), np.zeros((2, 3)), np.zeros((2, 12))),
        (np.zeros((2, 12)), np.full((2, 4), np.nan), np.zeros((2, 12))),
    ],
)
def test_a_malformed_log_adds_nothing(shield, arguments):
    with pytest.raises(ValueError, match=r"states|actions"):
        shield.add_transitions(*arguments)
    assert shield.twin.tally.steps == 0


def test_the_compiled_dynamics_match_the_stepped_env(system):
    rng = np.random.default_rng(0)
    residual = np.column_stack([np.full(29, -2.0), np.full(29, 2.0), rng.normal(0, 1e-4, (29, 12))])
    model, env = Model(TRUTH, rng.uniform(0.98, 1.02, 4), 0.4, 1.3, residual), open_env(system, TRUTH)
    for steps in (3, 40):
        commands = rng.uniform(700, 1100, (LEAD + steps, 4))
        fast, slow = (
            each.fly(model, HOVER, commands, LEAD, True)
            for each in (dynamics_of(system, env), EnvDynamics(system, env))
        )
        assert fast[0] == slow[0]
        np.testing.assert_allclose(fast[1], slow[1], atol=1e-9)


@given(st.floats(-np.pi, np.pi), st.floats(-1, 1))
def test_a_difference_of_angles_goes_the_short_way(angle, turn):
    wrapped = (angle + turn + np.pi) % (2 * np.pi) - np.pi
    assert difference(np.array([wrapped]), np.array([angle])) == pytest.approx([turn], abs=1e-9)


def test_the_tunings_gradients_match_torch(shield):
    import torch

    rng, layers = np.random.default_rng(0), shield.mapping.layers
    inputs, safe = rng.normal(0, 0.3, (9, 13)).astype(np.float32), rng.random(9).astype(np.float32)
    parts = [torch.tensor(part, requires_grad=True) for layer in layers for part in layer]
    values = torch.tensor(inputs)
    for depth in range(len(layers)):
        values = (values.relu() if depth else values) @ parts[2 * depth] + parts[2 * depth + 1]
    (
        torch.nn.functional.binary_cross_entropy_with_logits(6 * values[:, 0], torch.tensor(safe)) / 6
    ).backward()
    for ours, theirs in zip(
        gradients(layers, inputs, safe, activations(layers, inputs)[-1]), parts, strict=True
    ):
        np.testing.assert_allclose(ours, theirs.grad.numpy(), atol=1e-5)
