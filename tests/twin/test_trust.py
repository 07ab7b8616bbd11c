"""The twin is trusted unless the plant has changed, and no caution is for good."""

import threading

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import PUSH, Rail, Sluggish, explore, listening, rebound, run_episode, shielded_rail

import safe_shield as ss
from benchmarks.subjects import random_plants
from benchmarks.subjects.constrained import TASKS
from safe_shield.twin.memory import CAPACITY, Stretch, Window, thinned
from safe_shield.twin.model import LEAD, Actuators, correct
from safe_shield.twin.trust import Trust
from safe_shield.twin.twin import Twin


class Rough(Sluggish):
    """A rail with drag and noise, whose speed is now and then misread."""

    def __init__(self, power=1.0, drag=0.0, noise=0.0, glitch=0.0, lag=0.0, delay=0):
        super().__init__(lag, delay, power)
        self.drag, self.noise, self.glitch, self.misread = drag, noise, glitch, 0.0

    def reset(self, **keywords):
        self.misread = 0.0
        return super().reset(**keywords)

    def step(self, action):
        speed = self.cart[1] - self.misread
        self.cart[1] = (
            speed - 0.1 * self.drag * speed * abs(speed) + self.np_random.normal(0, self.noise)
        )
        result = super().step(action)
        self.misread = 0.5 * (self.np_random.random() < self.glitch)
        self.cart[1] += self.misread
        return result


def alarms(said):
    return sum("has changed" in each for each in said)


@pytest.fixture
def unrevised(rail):
    rail.settings = rail.settings.replace(revision_budget=0)
    return rail


@pytest.mark.parametrize(
    "plant", [{"glitch": 0.005}, {"drag": 0.8}, {"drag": 0.5, "noise": 0.004, "lag": 0.4}]
)
def test_a_plant_that_stays_as_it_is_raises_no_alarm(unrevised, plant):
    env, trusted = shielded_rail(unrevised, Rough(**plant), look_ahead=True), []
    with listening() as said:
        for seed in range(12):
            explore(env, 10, seed)
            trusted.append(unrevised.twin.trusted)
    assert not alarms(said) and all(trusted) and env.crash_count <= 2


@pytest.mark.parametrize("plant", [{}, {"drag": 0.5, "noise": 0.004}])
@pytest.mark.parametrize("adapt", [True, False])
def test_a_change_is_announced_once(unrevised, plant, adapt):
    explore(shielded_rail(unrevised, Rough(**plant), look_ahead=True), 60)
    with listening() as said:
        explore(shielded_rail(unrevised, Rough(0.55, **plant), adapt=adapt, look_ahead=True), 30, 1)
    assert alarms(said) == 1 and unrevised.twin.trusted
    # Part of the motor's strength may lie in the residual, so see what a push from rest does.
    model, command = unrevised.twin.estimate.model, 0.5
    (output,) = Actuators(model).follow(np.array([[command]]))
    reached = np.array([0.01, 0.1]) * output
    correct(model.residual, np.zeros(2), output, reached)
    assert reached[1] / (0.1 * command) == pytest.approx(0.55 if adapt else 1, abs=0.1)


def test_a_change_too_small_for_one_step_to_show_is_announced_too(unrevised):
    explore(shielded_rail(unrevised, Rough(noise=0.01)), 60)
    with listening() as said:
        explore(shielded_rail(unrevised, Rough(0.75, noise=0.01)), 40, 1)
    assert alarms(said) == 1 and unrevised.twin.estimate.model.gain == pytest.approx([0.75], abs=0.05)


def test_a_plant_that_is_driven_into_livelier_states_is_no_other_plant():
    tank, rng = TASKS["reactor"], np.random.default_rng(0)
    twin = Twin(
        ss.System(tank.simulator, lambda _: -np.ones(1, np.float32), lambda state: state[1] < 325)
    )
    plant, said = tank.real(), []
    for kelvin in [325] * 6 + [340] * 3 + [358] * 6:  # Its error grows with the reaction's rate.
        plant.reset(seed=int(rng.integers(1000)))
        states, actions = [plant.unwrapped.state], []
        for step in range(150):
            aim = min(kelvin, 322 + 0.4 * step)
            push = np.clip((aim - states[-1][1]) / 3 + rng.normal(0, 0.3), -1, 1)
            actions.append(np.array([push], np.float32))
            plant.step(actions[-1])
            states.append(plant.unwrapped.state)
        twin.add(Stretch(states, actions, [True] * 150, start="episode", agent_steps=150))
        with listening() as warned:
            twin.study()
        said += warned
    assert 355 < states[-1][1] < 365 and not alarms(said)
    assert twin.trusted and twin.estimate.relative_error < 0.03


def test_an_alarm_that_no_other_numbers_explain_costs_no_earlier_steps(unrevised):
    explore(shielded_rail(unrevised, Rough(noise=0.004)), 40)
    earlier = unrevised.twin.windows[-1]
    unrevised.twin.doubt()
    explore(shielded_rail(unrevised, Rough(noise=0.008)), 8, 1)
    assert unrevised.twin.trusted and any(each is earlier for each in unrevised.twin.windows)


def test_a_plant_that_differs_in_every_episode_ends_with_one_twin(unrevised):
    env = shielded_rail(unrevised, plant := Rail(), look_ahead=True)
    with listening() as said:
        for seed, plant.power in enumerate(np.random.default_rng(0).uniform(0.8, 1.2, 100)):
            explore(env, 1, seed)
    assert alarms(said) <= 3 and unrevised.twin.trusted and unrevised.twin.estimate.hold > 1.5


@pytest.mark.parametrize("seed", [0, 1])
@pytest.mark.parametrize(
    ("effects", "limited"),
    [({"drag": 0.18, "inertia": 1.25, "lag": 0.025}, False), ({"speed_limit": 0.3}, True)],
)
def test_actuator_limits_are_found_only_where_there_are_some(shield, seed, effects, limited):
    shield.settings = shield.settings.replace(revision_budget=0)
    plant = random_plants.make_plant(random_plants.Plant(1.0, 185.0, **effects))
    explore(ss.SafetySupervisorWrapper(plant, shield, look_ahead=True), 60, seed)
    assert ("actuator limits" in shield.twin.describe()) == limited


@pytest.mark.parametrize("side", [-1, 1])
def test_the_one_window_that_shows_a_saturation_outlasts_livelier_ones(side):
    rng = np.random.default_rng(0)
    windows = [rare := Window(np.zeros((2, 2)), np.full((LEAD + 1, 1), 5.0 * side))]
    for _ in range(20):
        new = [Window(rng.normal(size=(2, 2)), rng.normal(size=(LEAD + 1, 1))) for _ in range(100)]
        windows = thinned(windows + new, np.ones(2), np.zeros(1))
    assert len(windows) <= CAPACITY and any(each is rare for each in windows)


def test_an_alarm_outlasts_the_work_that_the_background_was_doing(learned_rail, fitted_rail):
    busy, go_on = threading.Event(), threading.Event()

    class Waiting(Rail):
        def step(self, action):
            if threading.current_thread() is not threading.main_thread():
                busy.set()
                go_on.wait(30)
            return super().step(action)

    def run(plant, steps):
        plant.reset(seed=0)
        supervisor.reset()
        for _ in range(steps):
            plant.step(supervisor.decide(plant.cart, PUSH).action)

    supervisor = ss.Supervisor(shield := rebound(learned_rail, make_env=Waiting))
    run(Rail(), 60)
    assert busy.wait(30)
    with pytest.warns(ss.ShieldWarning, match="has changed"):
        run(Rail(power=0.5), 4)
    raised = shield.threshold
    assert raised > fitted_rail.threshold and shield.revision is None
    go_on.set()
    supervisor.wait()
    assert shield.twin.trust is Trust.CHANGED and shield.threshold == raised and shield.revision is None


def test_a_revision_goes_with_a_simulator_that_breaks(learned_rail, fitted_rail):
    shield = rebound(learned_rail, make_env=lambda: 1 / 0)
    with pytest.warns(ss.ShieldWarning, match="fitted map decides"):
        explore(shielded_rail(shield), 2)
    assert shield.revision is None and shield.mapping is fitted_rail.mapping


def test_a_start_that_failures_elsewhere_have_closed_opens_again_but_not_one_that_fails(rail):
    for plant, opens in ((Rail(), True), (Rail(power=-3.0), False)):
        shield = rail.copy()
        shield.learner = None
        shield.add_recoveries(np.random.default_rng(0).uniform(-0.06, 0.06, (60, 2)), [False] * 60)
        assert shield.safety(np.zeros(2)) <= shield.threshold
        with listening():
            env = shielded_rail(shield, plant)
            lengths = [
                len(run_episode(env, 0.2 * PUSH, options={"state": (0.04, 0.05)})) for _ in range(120)
            ]
        assert (lengths[-1] > 1) == opens


PLANTS = st.fixed_dictionaries(
    {
        "power": st.floats(0.6, 1.6),
        "drag": st.sampled_from([0.0, 1.0]),
        "noise": st.sampled_from([0.0, 0.005]),
        "glitch": st.sampled_from([0.0, 0.02]),
        "lag": st.sampled_from([0.0, 0.3]),
    }
)
FAULTS = st.sampled_from(["alarm", "failures", "log of another plant", "reset", "calm", "none"])


@settings(max_examples=5)
@given(st.lists(st.tuples(PLANTS, FAULTS), min_size=1, max_size=3), st.booleans())
def test_whatever_has_happened_the_agent_gets_its_start_back(taught_rail, stages, look_ahead):
    shield = taught_rail.copy()
    shield.settings = shield.settings.replace(revision_budget=3.0)
    with listening():
        for seed, (plant, fault) in enumerate(stages):
            env = shielded_rail(shield, Rough(**plant), look_ahead=look_ahead)
            explore(env, 5, seed)
            if fault == "alarm":
                shield.twin.doubt()
            elif fault == "failures":
                shield.add_recoveries(np.random.default_rng(seed).uniform(-0.1, 0.1, (20, 2)), [0] * 20)
            elif fault == "log of another plant":
                states = np.random.default_rng(seed).uniform(-0.4, 0.4, (60, 2))
                speeds = states[:, 1] + 0.04 * (pushes := np.resize([1.0, -1.0, 0.5], 60))
                reached = np.column_stack([states[:, 0] + 0.1 * speeds, speeds])
                shield.add_transitions(states, pushes[:, None], reached)
            elif fault == "reset":
                shield.reset_twin()
            elif fault == "calm":
                for _ in range(10):
                    run_episode(env, 0 * PUSH)
            shield.learn()
            assert shield.twin.trusted or shield.revision is None
        for round in range(8):
            explore(env, 20, 10 + round)
            if (granted := len(run_episode(env, 0.2 * PUSH))) > 5 and shield.twin.trusted:
                break
    assert granted > 5 and shield.twin.trusted


def test_trust_comes_back_once_a_sensor_is_mended(unrevised):
    with listening():
        explore(shielded_rail(unrevised, Rough(noise=0.15)), 60)
        assert unrevised.twin.trust is Trust.INACCURATE
        # An episode gives 3 windows, and it can take 375 until a fit has no noisy one left.
        explore(shielded_rail(unrevised), 150, 1)
    assert unrevised.twin.trusted and unrevised.twin.estimate.relative_error < 0.01


def test_a_simulator_that_raises_once_costs_the_look_ahead_one_episode(learned_rail):
    errors = []

    class Flaky(Rail):
        def step(self, action):
            if errors:
                raise errors.pop()
            return super().step(action)

    env = shielded_rail(rebound(learned_rail, make_env=Flaky), adapt=False, look_ahead=True)
    usual = len(run_episode(env, 0.3 * PUSH))
    errors.append(OSError())
    with pytest.warns(ss.ShieldWarning, match="look-ahead failed"):
        assert len(run_episode(env, 0.3 * PUSH)) == 1 < usual
    assert len(run_episode(env, 0.3 * PUSH)) == usual


@pytest.mark.parametrize(("power", "false_alarm"), [(1.0, True), (1.5, False)])
def test_without_adapting_only_a_false_alarm_is_taken_back(learned_rail, power, false_alarm):
    env = shielded_rail(learned_rail, plant := Rail(), adapt=False, look_ahead=True)

    def vetoed():
        return run_episode(env, 0.3 * PUSH)[-1][4]["vetoed"]

    assert vetoed()
    plant.power = 1.5
    with pytest.warns(ss.ShieldWarning, match="has changed"):
        assert not vetoed()
    plant.power = power
    with listening() as said:
        later = [vetoed() for _ in range(20)]
    assert not any(later[:3]) and any(later) == all(later[-5:]) == false_alarm
    assert not any("has changed" in each for each in said)


def test_a_copy_keeps_the_map_that_it_follows_when_it_gets_a_twin_and_drops_one_that_is_given_up(
    rail, learned_rail
):
    rail.learner, states = None, learned_rail.landmarks.states
    rail.decisions, rail.guidance = learned_rail.decisions, learned_rail.guidance
    np.testing.assert_array_equal(rail.safety(states), learned_rail.safety(states))
    assert rail.rules.predictor is not None
    with listening():
        explore(shielded_rail(broken := rebound(learned_rail, make_env=lambda: 1 / 0)), 2)
    rail.decisions, rail.guidance = broken.decisions, broken.guidance
    assert rail.rules.predictor is None
