import dataclasses
import time
import warnings

import gymnasium as gym
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import HOVER, PUSH, TINY, Rail, Sluggish, explore, log_of, perturbed, rebound, run_episode

import safe_shield as ss
from safe_shield.envs import balancing
from safe_shield.map.tuning import activations, gradients
from safe_shield.twin import memory
from safe_shield.twin.dynamics import OpenSimulator
from safe_shield.twin.model import LEAD, Model, correct, difference
from safe_shield.twin.residual import fit_residual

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
    model = unrevised.twin.estimate.model
    assert unrevised.twin.trusted and (model.lag, model.delay) == pytest.approx((lag, delay), abs=0.02)
    assert model.parameters == pytest.approx(TRUTH, rel=0.01)


@pytest.mark.parametrize("seed", [0, 1])
def test_noise_shows_in_the_measured_error_and_raises_no_alarm(unrevised, seed):
    explore(ss.SafetySupervisorWrapper(perturbed(noise=1.0), unrevised), 100, seed)
    twin = unrevised.twin
    assert twin.parameters == pytest.approx(TRUTH, rel=0.05) and twin.trusted and not twin.counts.changes
    assert twin.error[[2, 11]] == pytest.approx([0.016, 0.079], rel=0.35)
    assert len(twin.windows) <= memory.CAPACITY + 24 < twin.counts.windows


def test_with_no_parameters_a_box_gets_a_gain(rail):
    explore(ss.SafetySupervisorWrapper(gym.wrappers.TimeLimit(Rail(power=0.7), 60), rail), 12)
    assert rail.twin.trusted and rail.twin.estimate.model.gain == pytest.approx([0.7], rel=1e-3)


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
        and len(shield.twin.estimate.model.residual)
        and shield.twin.estimate.relative_error < 0.01
    )


def test_hovering_earns_no_trust(shield):
    shield.add_transitions([HOVER] * 300, np.zeros((300, 4)), [HOVER] * 300, backup=False)
    assert not shield.twin.trusted and "livelier" in shield.twin.status and shield.revision is None


def test_a_plant_that_the_backup_cannot_save_is_named_and_trusted_once_mended(unrevised):
    with pytest.warns(ss.ShieldWarning, match="cannot save"):
        explore(ss.SafetySupervisorWrapper(perturbed(mass=1.3, max_lift=130), unrevised), 12)
    assert not unrevised.twin.trusted
    explore(ss.SafetySupervisorWrapper(perturbed(), unrevised), 40)
    assert unrevised.twin.trusted
    assert unrevised.twin.parameters == pytest.approx({"mass": 0.8, "max_lift": 145}, rel=0.01)


def test_a_slow_simulator_leaves_the_fitted_map_to_decide(rail):
    class Slow(Rail):
        def step(self, action):
            time.sleep(0.025)
            return super().step(action)

    shield = rebound(rail, make_env=Slow)
    with pytest.warns(ss.ShieldWarning, match="too slow"):
        explore(ss.SafetySupervisorWrapper(gym.wrappers.TimeLimit(Rail(), 60), shield), 2)
    assert shield.threshold == rail.threshold and not shield.twin.trusted
    assert "too slow" in shield.twin.status


@pytest.mark.parametrize(("steps", "delay"), [(6.0, 0), (0.0, 5), (3.0, 2), (5.5, 5)])
def test_lag_and_delay_are_found_over_their_whole_range(rail, steps, delay):
    rail.settings, lag = rail.settings.replace(revision_budget=0), np.exp(-1 / steps) if steps else 0.0
    env, rng = Sluggish(lag, delay), np.random.default_rng(0)
    for seed in range(3):
        env.reset(seed=seed)
        states, actions = [env.cart.copy()], []
        # A soft spring keeps it off the walls, however late it acts.
        for push in np.repeat(rng.uniform(-0.5, 0.5, 40), 4):
            actions.append(
                np.array([push - 0.2 * env.cart[0] - 0.6 * env.cart[1]], np.float32).clip(-1, 1)
            )
            env.step(actions[-1])
            states.append(env.cart.copy())
        with warnings.catch_warnings(action="ignore", category=ss.ShieldWarning):
            rail.add_transitions(states[:-1], actions, states[1:])
    model = rail.twin.estimate.model
    assert (model.lag, model.delay) == pytest.approx((lag, delay), abs=0.01)
    assert rail.twin.estimate.relative_error < 0.02 and not rail.twin.counts.changes


def test_the_residual_finds_drag_despite_wrong_readings():
    rng = np.random.default_rng(0)
    states, commands = rng.normal(0, 3, (400, 2)), rng.uniform(-1, 1, (400, 1))
    inputs = np.column_stack([np.ones(400), commands, rng.normal(0, 1, (400, 2)), states])
    errors = np.column_stack([np.zeros(400), -0.01 * states[:, 1] * np.abs(states[:, 1])])
    errors[::50, 1] += 2
    reached = np.array([1.0, -4.0])
    correct(fit_residual(inputs, errors, np.full(2, 1e-6)), reached.copy(), np.zeros(1), reached)
    assert reached == pytest.approx([1.0, -4 + 0.16], abs=1e-3)


def test_a_simulator_that_insists_on_its_action_space_gets_a_twin(rail):
    class Strict(Rail):
        def step(self, action):
            assert self.action_space.contains(action)
            return super().step(action)

    shield = rebound(rail, make_env=Strict)
    explore(ss.SafetySupervisorWrapper(gym.wrappers.TimeLimit(Rail(power=1.3), 60), shield), 12)
    assert shield.twin.trusted


def test_the_compiled_dynamics_match_the_stepped_env(system):
    rng = np.random.default_rng(0)
    residual = np.column_stack([np.full(29, -2.0), np.full(29, 2.0), rng.normal(0, 1e-4, (29, 12))])
    response = np.repeat([[750.0], [1050.0], [0.9], [900.0]], 4, axis=1)
    products = np.column_stack([[23, 5], [24, 1], rng.normal(0, 1e-4, (2, 12))])
    model = Model(TRUTH, rng.uniform(0.98, 1.02, 4), 0.4, 1.3, np.vstack([residual, products]), response)
    simulator, disturbance = OpenSimulator(system, TRUTH), rng.normal(0, 1e-3, (10, 12))
    for steps in (3, 40):
        commands = rng.uniform(700, 1100, (LEAD + steps, 4))
        fast, slow = (
            each.fly(model, HOVER, commands, LEAD, True, 20, disturbance)
            for each in (simulator.dynamics, simulator.stepped)
        )
        assert fast[0] == slow[0] and simulator.dynamics is not simulator.stepped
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


def test_multi_discrete_actions_get_a_twin(rail):
    class Switched(Rail):
        def __init__(self):
            super().__init__()
            self.action_space = gym.spaces.MultiDiscrete([3, 3])

        def step(self, action):
            return super().step([(np.sum(action) - 2) / 2])

    def controller(state):
        return np.full(2, 1 + int(np.sign(-4 * state[0] - 6 * state[1])))

    shield = rebound(rail, make_env=Switched, controller=controller)
    shield.settings = shield.settings.replace(revision_budget=0)
    env = ss.SafetySupervisorWrapper(Switched(), shield, look_ahead=True)
    for seed in range(6):
        run_episode(env, np.array([2, 1 + seed % 2]), seed=seed)
    assert shield.twin.trusted and env.crash_count == 0


def test_under_wrappers_that_repeat_actions_the_twin_learns_from_the_backups_steps(rail):
    class Twice(gym.Wrapper):
        def step(self, action):
            self.env.step(action)
            return self.env.step(action)

    supervisor, env = ss.Supervisor(rebound(rail, make_env=lambda: Twice(Rail()))), Twice(Rail(0.9))
    for seed in range(12):
        env.reset(seed=seed)
        supervisor.reset()
        while not (decision := supervisor.decide(env.unwrapped.cart, 0.3 * PUSH)).recovery:
            (env.unwrapped if decision.backup else env).step(decision.action)
        supervisor.wait()
    twin = supervisor.shield.twin
    assert twin.trusted and twin.estimate.model.gain == pytest.approx([0.9], rel=1e-3)


def test_a_curved_response_is_found(rail):
    class Curved(Rail):
        def step(self, action):
            return super().step(0.9 * np.sign(action) * np.abs(action) ** 0.8)

    rail.settings = rail.settings.replace(revision_budget=0)
    explore(ss.SafetySupervisorWrapper(gym.wrappers.TimeLimit(Curved(), 60), rail), 30)
    estimate = rail.twin.estimate
    assert (
        estimate.model.response[2, 0] == pytest.approx(0.8, abs=0.03) and estimate.relative_error < 0.01
    )


def test_a_saturation_that_few_commands_reach_is_found(unrevised):
    env, rng, reached = perturbed().unwrapped, np.random.default_rng(0), []
    commands = rng.uniform(800, 1100, (60, 4))
    commands[::20] = rng.uniform(1500, 3000, (3, 4))
    for command in commands:
        env.reset(seed=0)
        env.step(np.minimum(command, 1800))
        reached.append(env.state)
    unrevised.add_transitions([HOVER] * 60, commands, reached)
    assert unrevised.twin.estimate.model.response[1] == pytest.approx([1800] * 4, rel=0.02)
