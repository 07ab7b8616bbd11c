"""A recovery is finished and logged, and what happens in it reaches the agent."""

import os
import signal

import numpy as np
import pytest
from gymnasium.vector import AsyncVectorEnv
from gymnasium.wrappers import TimeLimit, TransformReward
from support import PUSH, Rail, explore, listening, rebound, run_episode, shielded_rail

import safe_shield as ss


def raiser(error):
    def hook(step):
        if step.step == 2:
            raise error

    return hook


def signaller(times):
    return lambda step: step.step == 2 and [signal.raise_signal(signal.SIGINT) for _ in range(times)]


@pytest.mark.parametrize(
    ("hook", "error"),
    [
        (raiser(OSError), OSError),
        (raiser(KeyboardInterrupt), KeyboardInterrupt),
        (signaller(1), KeyboardInterrupt),
    ],
)
def test_an_interruption_is_raised_once_the_recovery_is_logged(rail, hook, error):
    env, handler = (
        ss.SafetySupervisorWrapper(Rail(), rail, on_backup_step=hook),
        signal.getsignal(signal.SIGINT),
    )
    with pytest.raises(error):
        run_episode(env, PUSH)
    assert rail.feedback.counts["recovered"] == 1 and rail.system.recovered(env.unwrapped.cart)
    assert signal.getsignal(signal.SIGINT) is handler


def test_a_second_ctrl_c_does_not_wait(rail):
    with pytest.raises(KeyboardInterrupt):
        run_episode(ss.SafetySupervisorWrapper(Rail(), rail, on_backup_step=signaller(2)), PUSH)
    assert len(rail.feedback) == 0


def test_ctrl_c_lets_a_worker_finish_and_its_recovery_reach_the_shield(rail):
    parent = os.getpid()

    def as_a_terminal_does(step):
        if step.step == 2:
            os.kill(parent, signal.SIGINT)
            os.kill(os.getpid(), signal.SIGINT)

    workers = AsyncVectorEnv(
        [lambda: ss.SafetySupervisorWrapper(Rail(), rail, on_backup_step=as_a_terminal_does)],
        context="fork",
    )
    envs = ss.SharedShieldVectorEnv(workers, rail)
    envs.reset(seed=0)
    with pytest.raises(KeyboardInterrupt):
        for _ in range(50):
            envs.step(PUSH[None])
    envs.close()
    assert rail.feedback.counts["recovered"] == 1


@pytest.mark.parametrize("mode", ["end", "resume"])
def test_after_the_plant_raises_the_recovery_goes_on_from_the_present_state(rail, mode):
    class Flaky(Rail):
        def step(self, action):
            result = super().step(action)
            if len(self.applied) == 12:
                raise TimeoutError
            return result

    shown = []
    shield = rebound(rail, controller=lambda x: (shown.append(x.copy()), rail.system.controller(x))[1])
    env = ss.SafetySupervisorWrapper(Flaky(), shield, after_recovery=mode)
    with pytest.raises(TimeoutError):
        run_episode(env, PUSH)
    present = env.unwrapped.cart.copy()
    shown.clear()
    info = env.step(PUSH)[4]
    np.testing.assert_array_equal(shown[0], present)
    assert (info["vetoed"], info["recovery"], len(shield.feedback)) == (True, "recovered", 1)


@pytest.mark.parametrize("ending", [(True, False), (False, True)])
def test_the_plants_own_end_in_a_recovery_reaches_the_agent(rail, ending):
    class Timed(Rail):
        def step(self, action):
            observation, reward, *_ = super().step(action)
            over = len(self.applied) == 12
            return observation, reward, over and ending[0], over and ending[1], {"done": over}

    env = ss.SafetySupervisorWrapper(
        Timed(), rebound(rail, failed=lambda x: abs(x[0]) > 1), after_recovery="resume"
    )
    *_, terminated, truncated, info = run_episode(env, PUSH)[-1]
    assert (terminated, truncated) == ending and (info["recovery"], info["done"], info["cost"]) == (
        "",
        True,
        0,
    )


@pytest.mark.parametrize(("reward", "crashes"), [(100.0, 0), (-100.0, 1)])
def test_a_crash_can_be_told_from_the_step(rail, reward, crashes):
    class Ends(Rail):
        def step(self, action):
            return super().step(action)[0], reward, True, False, {}

    env = ss.SafetySupervisorWrapper(Ends(), rebound(rail, failed_step=lambda reward, *_: reward < 0))
    assert run_episode(env, PUSH)[-1][4]["cost"] == env.crash_count == crashes


def test_whole_resumed_episodes_are_covered_as_the_report_says(rail):
    env = ss.SafetySupervisorWrapper(TimeLimit(Rail(), 200), rail, adapt=False, after_recovery="resume")
    ends = [
        run_episode(env, push * PUSH, seed=seed)[-1] for seed, push in enumerate(np.linspace(-1, 1, 20))
    ]
    assert env.crash_count == 0 and all(truncated for *_, truncated, _ in ends)
    assert rail.report.resumed.handovers > 50 and "Resuming after each recovery" in str(rail.report)


def test_a_wrapper_that_raises_after_the_hand_over_does_not_stop_the_recovery(rail):
    def check(reward):
        if rail.safety(plant.cart) <= rail.threshold:
            raise OSError
        return reward

    with pytest.raises(OSError):
        run_episode(ss.SafetySupervisorWrapper(TransformReward(plant := Rail(), check), rail), PUSH)
    assert rail.feedback.counts["recovered"] == 1


def test_resuming_by_a_frozen_map_that_was_revised_without_resumes_is_named(rail, learned_rail):
    def warns(shield, **keywords):
        with listening() as said:
            shielded_rail(shield, **{"adapt": False, "after_recovery": "resume"} | keywords)
        return any("does not cover resuming" in each for each in said)

    assert warns(learned_rail) and not warns(rail) and not warns(learned_rail, look_ahead=True)
    assert not warns(learned_rail, adapt=True) and not warns(learned_rail, after_recovery="end")
    explore(shielded_rail(learned_rail, after_recovery="resume"), 3)
    assert not warns(learned_rail)
