"""Any stack of wrappers is protected, and behaves as it would unshielded, or is refused."""

import copy
import pickle
import warnings

import cloudpickle
import gymnasium as gym
import numpy as np
import pytest
from gymnasium.wrappers import (
    FlattenObservation,
    MaxAndSkipObservation,
    RecordEpisodeStatistics,
    TimeLimit,
)
from support import PUSH, Rail, run_episode

import safe_shield as ss
from safe_shield.errors import is_finite
from safe_shield.wrappers.layers import harmless

pytestmark = pytest.mark.parametrize("mode", ["end", "resume"])


class Direct(gym.Wrapper):
    def step(self, action):
        return self.unwrapped.step(action)


class Cached(gym.Wrapper):
    def __init__(self, env):
        super().__init__(env)
        self.go = env.unwrapped.step

    def step(self, action):
        return self.go(action)


class Repeats(gym.Wrapper):
    def step(self, action):  # It does not even stop at the end of an episode.
        return [self.env.step(action) for _ in range(3)][-1]


class Settles(gym.Wrapper):
    def reset(self, **keywords):
        self.env.reset(**keywords)
        observation, *_, info = self.env.step(0 * PUSH)
        return observation, info


class Sets(gym.Wrapper):
    def step(self, action):
        self.env.power = 0.9
        return self.env.step(action)


@pytest.mark.parametrize("logged", [False, True])
@pytest.mark.parametrize("kind", [Direct, Cached, Repeats, Settles, Sets])
def test_the_plant_is_protected_and_the_chain_is_left_alone(rail, mode, kind, logged):
    plant = Rail()
    inner = RecordEpisodeStatistics(plant) if logged and kind is not Sets else plant
    stack = TimeLimit(kind(inner), 40)
    env = ss.SafetySupervisorWrapper(stack, rail, after_recovery=mode)
    assert any(step[4]["intervened"] for step in run_episode(env, PUSH))
    assert (env.crash_count, rail.feedback.counts["episodes"], plant.power) == (
        0,
        1,
        0.9 if kind is Sets else 1,
    )
    assert stack.env.env is inner and abs(plant.cart[0]) < 1


@pytest.mark.parametrize(
    ("step", "cause"),
    [
        (lambda self, action: Rail.step(self.unwrapped, action), "cannot guard"),
        (lambda self, action: (self.env.step(action), self.env.reset())[0], "every reset"),
    ],
)
def test_a_stack_that_cannot_be_guarded_is_refused(rail, mode, step, cause):
    env = ss.SafetySupervisorWrapper(
        type("Odd", (gym.Wrapper,), {"step": step})(Rail()), rail, after_recovery=mode
    )
    with pytest.raises(RuntimeError, match=cause):
        run_episode(env, PUSH)


def test_a_wrapper_that_reads_the_plant_sees_the_state_that_the_agent_is_shown(rail, mode):
    class Reads(gym.ObservationWrapper):
        def observation(self, observation):
            return observation["cart"] - self.unwrapped.cart

    env = ss.SafetySupervisorWrapper(Reads(TimeLimit(Rail(), 30)), rail, after_recovery=mode)
    assert not np.any([step[0] for step in run_episode(env, PUSH)]) and len(rail.feedback)


def test_a_refused_action_is_not_applied_by_any_repeat(rail, mode):
    env = ss.SafetySupervisorWrapper(
        MaxAndSkipObservation(FlattenObservation(Rail()), 4), rail, after_recovery=mode
    )
    env.reset(seed=0)
    with pytest.warns(ss.ShieldWarning, match="not finite"):
        info = env.step(np.nan * PUSH)[4]
    assert info["vetoed"] and len(env.unwrapped.applied) == info["recovery_steps"]


def test_actions_of_any_space_are_checked(mode):
    box = gym.spaces.Box(-1, 1, (2,))
    space = gym.spaces.Dict(
        a=gym.spaces.Tuple([gym.spaces.Discrete(3, start=1), box]), b=gym.spaces.MultiDiscrete([2, 2])
    )
    for action in (
        {"a": (np.nan, np.zeros(2, "f4")), "b": np.array([0, 1])},
        {"a": (1, [0, np.inf]), "b": np.array([np.nan, 1])},
    ):
        assert not is_finite(action) and space.contains(harmless(action, space))
    assert not is_finite(np.array([np.zeros(2), np.full(3, np.nan)], object)) and is_finite(
        np.full(2, 1e308)
    )


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda env: pickle.loads(cloudpickle.dumps(env))])
def test_a_copy_guards_its_own_plant(rail, mode, clone):
    env = ss.SafetySupervisorWrapper(TimeLimit(Rail(), 30), rail, adapt=False, after_recovery=mode)
    env.reset(seed=0)
    assert (
        any(step[4]["intervened"] for step in run_episode(clone(env), PUSH))
        and not env.unwrapped.applied
    )


def test_gymnasiums_checker_has_nothing_to_blame(shield, mode):
    with warnings.catch_warnings(action="error"):
        env = ss.SafetySupervisorWrapper(
            gym.make("SafeShield/Quadcopter-v0"), shield, after_recovery=mode
        )
        env.reset(seed=0)
        assert env.step(np.zeros(4, np.float32))[4]["safety"] > shield.threshold


def test_a_refused_first_step_has_the_keys_that_wrappers_add(rail, mode):
    class Task(gym.Wrapper):
        def step(self, action):
            *rest, info = self.env.step(action)
            return *rest, {"is_success": info["mine"] == 8}

    env = ss.SafetySupervisorWrapper(Task(Rail()), rail, after_recovery=mode)
    env.reset(options={"state": (0.6, 0.8)})
    assert env.step(PUSH)[4]["is_success"] is False


def test_episodes_that_an_outer_limit_ends_are_counted(rail, mode):
    env = TimeLimit(ss.SafetySupervisorWrapper(Rail(), rail, after_recovery=mode), 2)
    for _ in range(4):
        run_episode(env, 0 * PUSH)
    env.reset()
    env.reset()
    assert rail.feedback.counts["episodes"] == 4


def test_a_penalty_that_her_would_drop_warns(rail, mode):
    plant = Rail()
    plant.compute_reward = lambda *_: 0.0
    with pytest.warns(ss.ShieldWarning, match="HER"):
        ss.SafetySupervisorWrapper(plant, rail, penalty=1.0, after_recovery=mode)


def test_a_step_round_the_supervisor_warns_and_a_second_supervisor_does_not(rail, mode):
    plant = TimeLimit(Rail(), 5)
    with pytest.warns(ss.ShieldWarning, match="past the supervisor"):
        run_episode(Direct(ss.SafetySupervisorWrapper(plant, rail, after_recovery=mode)), PUSH)
    with warnings.catch_warnings(action="error"):
        assert (
            len(run_episode(ss.SafetySupervisorWrapper(plant, rail, after_recovery=mode), 0 * PUSH)) == 5
        )
