"""What Gymnasium and its neighbours allow an env to do, or to refuse."""

import sys
import time

import gymnasium as gym
import joblib
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import (
    PUSH,
    TINY,
    Rail,
    explore,
    listening,
    rail_system,
    rebound,
    run_episode,
    shielded_rail,
)

import safe_shield as ss
from safe_shield.access import episode_limit
from safe_shield.simulation.checks import check_plant
from safe_shield.simulation.explorer import draw_actions, extreme_actions, usual_range
from safe_shield.simulation.plants import Plants, Session, with_actuator_gain
from safe_shield.twin.quiet import quiet_like

SMALL = TINY | {"episodes": 200, "training_steps": 100}


class Strict(Rail):
    """It ends after 40 steps or at a goal. A step past its end or out of its space fails the test."""

    steps, over = 0, True

    def __init__(self, goal=np.inf):
        super().__init__()
        self.goal = goal

    def reset(self, **keywords):
        self.steps, self.over = 0, False
        return super().reset(**keywords)

    def step(self, action):
        if self.over or self.steps >= 40 or not self.action_space.contains(action):
            pytest.fail(f"step {self.steps} with {action!r}")
        observation, reward, fell, _, info = super().step(action)
        self.steps += 1
        ends = fell or bool(self.cart[0] > self.goal), self.steps == 40
        self.over = any(ends)
        return observation, reward, *ends, info


def set_with_clock(env, state):
    env.cart[:], env.steps = state[:2], int(state[2])


STRICT = {
    "replayed": {"set_state": None},
    "set": {},
    "clock in the state": {
        "get_state": lambda env: [*env.cart, env.steps],
        "set_state": set_with_clock,
        "features": lambda x: x[:2],
    },
    "goal": {"make_env": lambda: Strict(goal=0.7), "failed": lambda x: x[0] < -1},
    "found backup": {"controller": None, "recovered": None},
}


@pytest.mark.parametrize("name", STRICT)
def test_no_env_is_stepped_past_its_end_or_out_of_its_space(short_search, name):
    wild = {"make_env": Strict, "controller": lambda x: np.array([-4 * x[0] - 6 * x[1]])}
    system = rail_system(**wild | STRICT[name])
    with listening():
        shield = ss.fit_shield(system, agent=lambda _: 0.05 * PUSH, backup="affine", **SMALL)
        for keywords in ({}, {"after_recovery": "resume", "look_ahead": system.set_state is not None}):
            env = ss.SafetySupervisorWrapper(system.make_env(), shield, **keywords)
            assert sum(info["intervened"] for *_, info in explore(env, 15)) > 0
            assert env.crash_count <= 1
    assert shield.twin.trusted == (system.set_state is not None)


def test_a_recovery_outlasts_a_count_of_steps_in_simulation():
    slow = rail_system(make_env=Strict, controller=lambda x: np.clip([-0.1 * x[0] - 0.5 * x[1]], -1, 1))
    ((outcome,), (steps,), _) = Plants(slow, [Strict], 0, 1).recover(
        np.array([[0.9, 0.0]]), np.zeros(1, int)
    )
    ((_,), (unlimited,), _) = Plants(slow, [Rail], 0, 1).recover(
        np.array([[0.9, 0.0]]), np.zeros(1, int)
    )
    assert outcome == 0 and steps == unlimited > 40


@pytest.mark.parametrize("mode", ["end", "resume"])
def test_a_restart_in_the_last_step_is_no_recovery(rail, mode):
    class Restarts(Rail):
        def step(self, action):
            observation, reward, *_, info = super().step(action)
            if over := len(self.applied) == 12:
                self.cart[:] = 0
            return observation, reward, False, over, info

    shield = rebound(rail, settle_steps=1)
    *_, info = run_episode(
        env := ss.SafetySupervisorWrapper(Restarts(), shield, after_recovery=mode), PUSH
    )[-1]
    assert (info["intervened"], info["recovery"], len(env.unwrapped.applied)) == (True, "", 12)
    assert (len(shield.feedback), shield.feedback.counts["episodes"], env.crash_count) == (0, 1, 0)


def test_a_wrapper_that_hides_the_envs_end_must_be_the_backups_layer():
    class Endless(gym.Wrapper):
        def step(self, action):
            observation, reward, *_, info = self.env.step(action)
            return observation, reward, False, False, info

    parts = {"make_env": lambda: Endless(Rail()), "failed": lambda x: abs(x[0]) > 2}
    with pytest.raises(ss.BadSystemError, match=r"goes on after.*backup_layer"):
        ss.check_system(rail_system(**parts))
    assert ss.check_system(rail_system(**parts, backup_layer=Endless)).look_ahead


@given(st.floats(-1e3, 1e3, width=32), st.floats(0.125, 100, width=32), st.sampled_from([0.9, 1.1]))
def test_random_and_scaled_actions_lie_in_any_box(low, width, gain):
    space, rng = gym.spaces.Box(np.float32(low), np.float32(low + width), (1,)), np.random.default_rng(0)
    actions = [
        *draw_actions(space, rng, 20),
        *extreme_actions(space, rng, 20),
        *usual_range(space).astype("f4"),
    ]
    plant = Rail()
    plant.action_space, plant.step = space, space.contains
    scaled = with_actuator_gain(rail_system(make_env=lambda: plant), gain)
    assert all(space.contains(action) and scaled.step(action) for action in actions)


def test_a_loop_of_ones_own_gets_the_backups_action_inside_its_space(rail):
    shield = rebound(rail, controller=lambda x: np.array([-7.0]))
    action = ss.Supervisor(shield, adapt=False).decide([0.6, 0.8], PUSH).action
    assert Rail().action_space.contains(action) and action == -1


class SixValues(Rail):
    def step(self, action):
        observation, reward, fell, truncated, _ = super().step(action)
        return observation, reward, 0.5, fell, truncated, {}


class FiveValues(gym.Wrapper):
    def step(self, action):
        observation, reward, cost, terminated, truncated, info = self.env.step(action)
        return observation, reward, terminated, truncated, info | {"cost": cost}


def test_a_step_of_six_values_under_its_wrapper_is_fitted_and_guarded():
    def make_env():
        return gym.wrappers.TimeLimit(FiveValues(SixValues()), 60)

    with listening():
        shield = ss.fit_shield(rail_system(make_env=make_env), **SMALL)
    env = ss.SafetySupervisorWrapper(make_env(), shield, look_ahead=True)
    explore(env, 12)
    *_, info = run_episode(env, PUSH)[-1]
    assert shield.twin.trusted and env.crash_count == 0
    assert info["vetoed"] and info["cost"] == 0.5 * info["recovery_steps"] > 0


class Legacy(Rail):
    def __init__(self):
        super().__init__()
        self.np_random = np.random.RandomState(0)

    def reset(self, *, seed=None, options=None):
        if seed is not None:
            self.np_random = np.random.RandomState(seed)
        return super().reset()

    def step(self, action):
        return super().step(action + 0.02 * self.np_random.randn())


def test_a_random_state_replays_and_serves_a_twin(rail):
    assert check_plant(rail_system(make_env=Legacy), 60)[0].set_state is not None
    explore(shielded_rail(shield := rebound(rail, make_env=Legacy), Legacy()), 12)
    assert shield.twin.trusted and shield.twin.estimate.noise > 0


def test_a_quiet_random_state_gives_means():
    quiet = quiet_like(np.random.RandomState())
    quiet.begin()
    draws = [
        quiet.randn(),
        quiet.rand(),
        quiet.normal(3, 1),
        quiet.uniform(0, 4),
        *quiet.random_sample(1),
    ]
    quiet.end()
    assert draws == [0, 0.5, 3, 2, 0.5] and quiet.randn() != 0


def test_the_shortest_time_limit_counts_with_a_spec_or_without():
    limit = gym.wrappers.TimeLimit
    envs = [
        Rail(),
        limit(limit(Rail(), 1500), 1700),
        gym.make("CartPole-v1"),
        limit(gym.make("CartPole-v1"), 9),
    ]
    assert [*map(episode_limit, envs)] == [None, 1500, 500, 9]


class GloballyNoisy(Rail):
    def step(self, action):
        time.sleep(1e-5)  # Another thread gets its turn.
        return super().step(action + np.random.normal(0, 0.3))  # noqa: NPY002


def replayed(session):
    actions = [draw_actions(session.env.action_space, session.rng, 30)]
    return session.simulator.explore(session.starts(1), actions)[0][0].tolist()


def test_replays_are_the_same_on_threads_that_share_the_global_generators():
    def runs(n_jobs):
        plants = Plants(rail_system(set_state=None), [GloballyNoisy], 0, n_jobs)
        return list(plants.run(replayed, [(0,)] * 12))

    alone = runs(1)
    with joblib.parallel_config(backend="threading"):
        assert runs(4) == alone
    with joblib.parallel_config(backend="multiprocessing"):  # It yields no results one by one.
        assert runs(1) == alone


def test_a_package_that_registers_its_env_in_a_worker_finds_the_id_free(tmp_path, monkeypatch):
    (tmp_path / "own_rails.py").write_text(
        "import gymnasium\nfrom support import Rail\n"
        "gymnasium.register('OwnRail-v0', 'own_rails:Rail', disable_env_checker=True)\n"
    )
    monkeypatch.syspath_prepend(tmp_path)
    system = rail_system(make_env=lambda: gym.make("own_rails:OwnRail-v0"))
    plants = Plants(system, [system.make_env], 0, 1)
    del sys.modules["own_rails"], gym.registry["OwnRail-v0"]  # As a new worker has it.
    with listening() as said:
        (starts,) = plants.run(Session.starts, [(0, 3)])
    assert len(starts) == 3 and not said
