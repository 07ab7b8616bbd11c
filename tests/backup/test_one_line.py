# ruff: noqa: NPY002 - some of these envs draw from numpy's global generator.
import dataclasses
import io

import gymnasium as gym
import numpy as np
import onnxruntime
import pytest
from support import TINY, Rail, rail_system

import safe_shield as ss
from safe_shield.backup import search
from safe_shield.backup.complete import _best_of
from safe_shield.backup.features import find_features
from safe_shield.core.report import BackupRecord
from safe_shield.envs.balancing import make_cartpole
from safe_shield.errors import NoBackupError
from safe_shield.fitting.progress import progress_bar
from safe_shield.simulation.plants import Plants, open_session

SMALL = TINY | {"episodes": 900, "training_steps": 600}


class Gusty(Rail):
    """It shows no state, and its noise is global."""

    __slots__ = ("cart",)  # So that it is not among the env's attributes.

    def step(self, action):
        self.applied.clear()
        return super().step(action + np.random.normal(0, 0.05))


def random_episodes(env, count=100):
    env.action_space.seed(0)
    steps = 0
    for seed in range(count):
        env.reset(seed=seed)
        while not any(env.step(env.action_space.sample())[2:4]):
            steps += 1
    return steps


def test_one_line_shields_cartpole_and_all_of_it_comes_back_from_the_file(tmp_path):
    system = ss.System(lambda: gym.make("CartPole-v1"))
    ss.fit_shield(system, seed=7, **SMALL).save(tmp_path / "file")
    shield = ss.Shield.load(tmp_path / "file", system)
    env = ss.SafetySupervisorWrapper(make_cartpole(0.9), shield, adapt=False)
    assert random_episodes(env) > 0.3 * random_episodes(make_cartpole(0.9)) and env.crash_count <= 2
    assert (
        str(shield.report).startswith("Fit to use")
        and shield.report.backup.held > 10
        and system.controller is None
    )

    plant = gym.make("CartPole-v1").unwrapped
    plant.reset(seed=0)
    starts = [x for x in shield.landmarks.states if shield.system.recovered(x)][:10]
    for plant.state in starts:
        assert not any(
            plant.step(shield.system.controller(np.array(plant.state)))[2] for _ in range(300)
        )
    shield.export(tmp_path / "file.onnx")
    features = shield.system.features_of(shield.landmarks.states).astype(np.float32)
    (actions,) = onnxruntime.InferenceSession(tmp_path / "file.onnx").run(
        ["action"], {"features": features}
    )
    assert starts and actions.tolist() == [shield.system.controller(x) for x in shield.landmarks.states]


class Lift(Rail):
    """It starts in a fall with its motor off, so that it can rest only in another state."""

    def reset(self, **keywords):
        self.command = 0.0
        return super().reset(**keywords | {"options": {"state": [0.0, -0.4]}})

    def step(self, action):
        self.applied.clear()
        self.command = float(np.clip(action[0], -1, 1))
        self.cart[1] += 0.1 * (2 * (self.command + 1) ** 2 - 1)
        return super().step([0.0])


@pytest.mark.parametrize("seed", [0, 1])
def test_with_no_time_to_evolve_a_backup_one_is_found_from_a_model(seed, monkeypatch):
    def set_state(env, state):
        env.cart[:], env.command = state[:2], state[2]

    monkeypatch.setattr(search, "CMA", None)
    system = ss.System(Lift, get_state=lambda env: [*env.cart, env.command], set_state=set_state)
    controller, _ = search.find_backup(
        Plants(system, [Lift], seed, 1), 50, 0, seed, lambda _: None, anywhere=False
    )
    (plant := Lift()).reset(seed=0)
    assert not any(plant.step(controller(system.read_state(plant)))[2] for _ in range(500))
    assert abs(plant.cart[1]) < 0.01


def test_a_state_that_can_be_neither_read_nor_set_is_observed_and_replayed(short_search, tmp_path):
    system = ss.System(lambda: gym.wrappers.TimeLimit(Gusty(), 80))
    np.random.seed(5)
    ss.fit_shield(system, **TINY).save(tmp_path / "file")
    shield = ss.Shield.load(tmp_path / "file", system)
    assert np.random.random() == np.random.RandomState(5).random()
    assert "reads its observation" in str(shield.report) and "replaying" in str(shield.report)
    env = ss.SafetySupervisorWrapper(system.make_env(), shield)
    random_episodes(env)
    assert env.crash_count <= 2 and len(shield.feedback) > 40
    assert shield.report.step_freedom is None
    with pytest.raises(ValueError, match="give set_state"):
        ss.SafetySupervisorWrapper(system.make_env(), shield, look_ahead=True)


def test_what_is_given_is_used():
    system = rail_system(recovered=None, features=lambda x: 2 * x)
    found = ss.fit_shield(system, **TINY).system
    assert (found.controller, found.features) == (system.controller, system.features)
    assert found.recovered(np.zeros(2)) and not found.recovered(np.array([0.9, 1.0]))


def test_no_shield_is_made_around_a_backup_that_does_not_work(short_search):
    class Hopeless(Rail):
        def step(self, action):
            return super().step(0.1 * action + 0.3)

    with pytest.raises(ss.BadSystemError, match=r"no backup was found.*Give System a controller"):
        ss.fit_shield(ss.System(Hopeless), backup_steps=100_000, **TINY)


@pytest.mark.parametrize(
    ("saved", "tries", "kept"),
    [((24, 24), 1, 0), ((21, 24), 2, 1), ((23, 20), 2, 0), ((None, 22), 2, 1), ((22, None), 2, 0)],
)
def test_an_unlucky_search_is_made_again_and_the_better_backup_kept(saved, tries, kept):
    made = []

    def attempt(number):
        made.append(number)
        if saved[number] is None:
            raise NoBackupError("no backup was found")
        return number, BackupRecord(96, 50, 50, 300, 24, saved[number])

    assert _best_of(attempt, 2)[0] == kept and len(made) == tries


def test_idle_and_drifting_entries_are_dropped_and_angles_encoded():
    class Motor(Rail):
        def reset(self, **keywords):
            self.angle = self.odometer = 0.0
            return super().reset(**keywords)

        def step(self, action):
            self.angle, self.odometer = self.angle + 0.3, self.odometer + self.cart[1]
            return super().step(action + 0.4 * np.sin(self.angle))

    def set_state(env, state):
        env.cart[:], env.odometer, env.angle = state[:2], state[2], state[3]

    system = rail_system(
        make_env=Motor, get_state=lambda env: [*env.cart, env.odometer, env.angle], set_state=set_state
    )
    with open_session(system, Motor, 0) as session:
        features, notes = find_features(session, 100, 10**6)
    assert (features.kept.tolist(), features.angles.tolist()) == ([0, 1], [3]) and "entry 2" in notes[0]


def test_too_few_episodes_give_a_strict_shield_and_say_what_is_needed():
    with pytest.warns(ss.ShieldWarning, match=r"takes episodes=440"):
        report = ss.fit_shield(rail_system(), **TINY | {"episodes": 120}).report
    assert str(report).startswith("Not fit to use") and (
        report.crashes,
        report.met,
        report.max_crash_rate,
    ) == (0, False, 0.02)


@pytest.mark.parametrize(
    ("change", "cause"),
    [({"stopped_at_start": 0.11}, "first step"), ({"freedom": 0.29}, "freedom of only")],
)
def test_a_shield_that_leaves_too_little_is_not_fit_to_use(rail, change, cause):
    assert rail.report.fit_to_use and cause in dataclasses.replace(rail.report, **change).verdict


def test_the_report_names_the_look_ahead_where_one_action_can_lose_the_plant():
    class Trapdoor(Rail):
        def step(self, action):
            self.cart[0] += 5 * (action[0] > 0.8 and self.cart[0] > 0)
            return super().step(action)

    gentle = rail_system().controller
    system = rail_system(make_env=Trapdoor, controller=lambda x: np.minimum(gentle(x), 0.7))
    with pytest.warns(ss.ShieldWarning, match="worst next action.*look_ahead=True"):
        report = ss.fit_shield(system, horizon=60, **SMALL).report
    assert report.freedom < 0.3 and report.step_freedom > 0.5
    assert str(report).count("look_ahead=True") == 1 and "look_ahead=True" in report.verdict
    assert "look_ahead" not in str(dataclasses.replace(report, step_freedom=report.freedom))


@pytest.mark.parametrize("terminal", [False, True])
def test_the_bar_shows_in_a_terminal_and_not_in_a_pipe(monkeypatch, terminal):
    stream, clock = io.StringIO(), iter(range(1000))
    stream.isatty = lambda: terminal
    monkeypatch.setattr("sys.stderr", stream)
    monkeypatch.setattr("tqdm.std.time", lambda: next(clock))
    with progress_bar(False) as show:
        show("Exploring", 0.5)
    assert "left" in stream.getvalue() if terminal else not stream.getvalue()
