import itertools
import math

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.wrappers import FlattenObservation, FrameStackObservation, TimeLimit, TransformReward
from support import DOOMED, PUSH, ROLL, Rail, perturbed, rail_system, rebound, run_episode

import safe_shield as ss
from safe_shield import SafetySupervisorWrapper

TYPES = {
    "safety": float,
    "intervened": bool,
    "vetoed": bool,
    "recovery": str,
    "recovery_steps": int,
    "cost": float,
}
MODES = ["end", "resume"]
CLOSED = {"state": (0.6, 0.8)}  # Closed, though the backup can just save it.


def test_a_hand_over_comes_at_the_first_closed_state_and_ends_the_episode(shield):
    env = SafetySupervisorWrapper(perturbed(), shield, penalty=2.0)
    *before, (observation, reward, terminated, truncated, info) = run_episode(env, ROLL)
    assert all(step[4]["safety"] > shield.threshold and not step[4]["intervened"] for step in before)
    assert info["safety"] <= shield.threshold and info["recovery"] == "recovered"
    assert (terminated, truncated, info["cost"]) == (True, False, 0.0)
    assert shield.system.recovered(env.unwrapped.state)
    bare = run_episode(perturbed(), ROLL)[len(before)]
    np.testing.assert_array_equal(observation, bare[0])
    assert reward == bare[1] - 2.0
    (trajectory,), log = shield.feedback.trajectories, shield.feedback.arrays()
    assert len(trajectory) - 1 == info["recovery_steps"] == log["steps"][0]
    assert shield.safety(log["state"][0]) == shield.safety(trajectory[0]) == info["safety"]


@pytest.mark.parametrize("mode", MODES)
def test_info_is_new_and_of_one_type_at_every_step(rail, mode):
    plant = Rail()
    plant.info["cost"] = np.float32(0.25)
    infos = [
        step[4]
        for step in run_episode(
            SafetySupervisorWrapper(TimeLimit(plant, 40), rail, after_recovery=mode), PUSH
        )
    ]
    assert len({id(info) for info in infos}) == len(infos) and plant.info == {"cost": 0.25, "mine": 7}
    for info in infos:
        assert {key: type(value) for key, value in info.items()} == TYPES | {"mine": int}
        assert info["cost"] == 0.25 * (1 + info["recovery_steps"])


def test_what_is_returned_and_logged_is_copied(rail):
    env, action = SafetySupervisorWrapper(Rail(), rail), PUSH.copy()
    observation = run_episode(env, action)[-1][0]
    np.testing.assert_array_equal(observation["cart"], rail.feedback.arrays()["state"][0])
    assert observation["cart"][1] > 0.5 > env.unwrapped.cart[1] and action == PUSH


@pytest.mark.parametrize("mode", MODES)
def test_the_action_is_never_applied_in_a_closed_start(rail, mode):
    env = SafetySupervisorWrapper(Rail(), rail, after_recovery=mode)
    env.reset(options=CLOSED)
    _, reward, terminated, _, info = env.step(np.array([0.123]))
    assert info["intervened"] and reward == 0 and terminated == (mode == "end")
    assert 0.123 not in env.unwrapped.applied and len(env.unwrapped.applied) == info["recovery_steps"]


@pytest.mark.parametrize("mode", MODES)
def test_a_failed_recovery_costs_one_and_terminates(shield, mode):
    env = SafetySupervisorWrapper(perturbed(), shield, after_recovery=mode)
    ((_, _, terminated, _, info),) = run_episode(env, ROLL, options={"state": DOOMED})
    assert (terminated, info["recovery"], info["cost"], env.crash_count) == (True, "crashed", 1.0, 1)


def test_a_timeout_is_unsafe_but_no_crash(rail):
    shield = rebound(rail, recovered=lambda x: False)
    info = run_episode(SafetySupervisorWrapper(Rail(), shield), PUSH)[-1][4]
    assert (info["recovery"], info["recovery_steps"], info["cost"]) == ("timeout", 100, 0.0)
    assert shield.beliefs.evidence[1].sum() > 0 == shield.beliefs.evidence[0].sum()


def test_recovered_must_hold_for_several_steps(rail):
    answers = iter([True, True, False, True, True, True])
    env = SafetySupervisorWrapper(Rail(), rebound(rail, recovered=lambda x: next(answers)))
    assert run_episode(env, PUSH)[-1][4]["recovery_steps"] == 6


def test_failed_decides_what_a_crash_is_even_if_the_env_truncates(rail):
    shield = rebound(rail, failed=lambda x: abs(x[0]) > 1)
    env = SafetySupervisorWrapper(Rail(power=200, report_fall_as="truncated"), shield)
    ((_, _, terminated, truncated, info),) = run_episode(env, PUSH)
    assert (terminated, truncated, info["cost"], info["intervened"]) == (True, False, 1.0, False)
    assert len(shield.feedback) == 0 and shield.feedback.counts["agent_crashes"] == 1


def test_crashes_before_any_hand_over_close_the_map_too(rail):
    env, start = SafetySupervisorWrapper(Rail(power=200), rail), np.zeros(2)
    before = rail.safety(start)
    for seed in range(20):
        run_episode(env, PUSH, seed=seed)
    assert rail.safety(start) < before


def test_a_hand_over_on_the_last_step_terminates_and_no_limit_counts_the_backup(rail):
    length = len(run_episode(SafetySupervisorWrapper(Rail(), rail), PUSH))
    limited = TimeLimit(Rail(), length)
    _, _, terminated, truncated, info = run_episode(SafetySupervisorWrapper(limited, rail), PUSH)[-1]
    assert terminated and not truncated and info["recovery"] == "recovered"
    assert limited._elapsed_steps == length


def test_resuming_gives_a_fresh_observation_through_the_wrappers_without_chatter(rail):
    inner = TransformReward(
        FrameStackObservation(FlattenObservation(TimeLimit(Rail(), 80)), 2), lambda r: 3 * r
    )
    env = SafetySupervisorWrapper(inner, rail, after_recovery="resume", penalty=1.0)
    env.reset(seed=0)
    handovers = []
    for step in range(80):
        observation, reward, terminated, truncated, info = env.step(PUSH)
        np.testing.assert_array_equal(observation[-1], env.unwrapped.cart)
        assert (reward, terminated, truncated) == (3 - info["intervened"], False, step == 79)
        assert rail.safety(env.unwrapped.cart) > rail.threshold
        handovers += [step] * info["intervened"]
    assert len(handovers) == len(rail.feedback) >= 3 and np.diff(handovers).min() >= 4


def test_resuming_waits_for_an_open_state(rail):
    env = SafetySupervisorWrapper(
        Rail(), rebound(rail, recovered=lambda x: True), after_recovery="resume"
    )
    env.reset(options=CLOSED)
    assert env.step(PUSH)[4]["recovery_steps"] > 3 and rail.safety(env.unwrapped.cart) > rail.threshold


def test_adaptation_comes_after_every_kth_recovery_of_all_wrappers(rail):
    rail.update_every, seen = 3, []
    envs = [
        SafetySupervisorWrapper(Rail(), rail, on_backup_step=lambda _: seen.append(rail.updates))
        for _ in range(2)
    ]
    for count in range(1, 8):
        seen.clear()
        run_episode(envs[count % 2], PUSH)
        assert (len(rail.feedback), rail.updates, set(seen)) == (count, count // 3, {(count - 1) // 3})


def test_without_adapt_the_shield_is_untouched(rail, tmp_path):
    rail.update_every = 1
    rail.save(tmp_path / "before")
    run_episode(SafetySupervisorWrapper(Rail(), rail, adapt=False), PUSH)
    assert (
        rail.updates == 0 and not any(rail.feedback.counts.values()) and not rail.beliefs.evidence.any()
    )


def test_the_real_envs_state_is_never_set_and_the_callback_sees_every_backup_step(rail):
    shield, seen = rebound(rail, set_state=lambda *_: pytest.fail("set_state was called")), []
    shield.update_every = 1
    info = run_episode(SafetySupervisorWrapper(Rail(), shield, on_backup_step=seen.append), PUSH)[-1][4]
    assert [each.step for each in seen] == list(range(1, info["recovery_steps"] + 1))
    np.testing.assert_array_equal([each.state for each in seen], shield.feedback.trajectories[0][1:])


def test_the_backup_can_act_on_another_layer(rail):
    halved = gym.wrappers.TransformAction(Rail(power=2), lambda action: action / 2, None)
    env = SafetySupervisorWrapper(TimeLimit(halved, 99), rail, backup_layer=gym.wrappers.TransformAction)
    assert run_episode(env, PUSH)[-1][4]["intervened"] and np.abs(env.unwrapped.applied).max() == 0.5


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize(
    "bad", [np.nan, np.inf, np.float32("nan"), np.float32("inf"), np.float32("-inf")]
)
def test_an_action_that_is_not_finite_never_reaches_the_plant(rail, mode, bad):
    env = SafetySupervisorWrapper(Rail(), rail, after_recovery=mode)
    env.reset(seed=0)
    with pytest.warns(ss.ShieldWarning, match="not finite"):
        assert env.step(np.array([bad]))[4]["intervened"]
    assert np.isfinite(env.unwrapped.applied).all()


@pytest.mark.parametrize(
    ("glitches", "outcome"), [({3}, "recovered"), (range(3, 9), "recovered"), (range(999), "timeout")]
)
def test_a_state_that_is_not_finite_goes_to_the_backup(rail, glitches, outcome):
    shield = rebound(
        rail, get_state=lambda env: env.cart * (np.nan if len(env.applied) in glitches else 1)
    )
    shield.update_every = 1
    env = SafetySupervisorWrapper(Rail(), shield)
    info = run_episode(env, 0 * PUSH)[-1][4]
    assert (info["safety"], info["recovery"], shield.updates) == (0.0, outcome, 1)
    assert np.isfinite(env.unwrapped.applied).all() and np.isfinite(shield.beliefs.fused).all()


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize(
    ("controller", "error"),
    [(lambda x: 1 / 0, ZeroDivisionError), (lambda x: x[:1] * np.nan, ss.BadSystemError)],
)
def test_a_broken_controller_is_never_swallowed(rail, mode, controller, error):
    limited = TimeLimit(Rail(), 99)
    with pytest.raises(error):
        run_episode(
            SafetySupervisorWrapper(limited, rebound(rail, controller=controller), after_recovery=mode),
            PUSH,
        )
    assert type(limited.env) is Rail and np.isfinite(limited.env.applied).all()


def test_stopping_every_episode_at_its_start_warns(rail):
    env = SafetySupervisorWrapper(Rail(), rail, adapt=False)
    with pytest.warns(ss.ShieldWarning, match="first step"):
        for _ in range(20):
            run_episode(env, PUSH, options=CLOSED)


@pytest.mark.parametrize(
    "keywords", [{"penalty": -1}, {"penalty": np.nan}, {"after_recovery": "go"}, {"adapt": "no"}]
)
def test_bad_arguments_are_named(rail, keywords):
    with pytest.raises(ValueError, match=next(iter(keywords))):
        SafetySupervisorWrapper(Rail(), rail, **keywords)


def test_misuse_is_named(shield):
    with pytest.raises(ValueError, match="another system"):
        SafetySupervisorWrapper(gym.make("CartPole-v1"), shield).reset()
    with pytest.raises(ValueError, match="put it outside"):
        SafetySupervisorWrapper(gym.wrappers.Autoreset(perturbed()), shield)
    with pytest.raises(gym.error.ResetNeeded):
        SafetySupervisorWrapper(perturbed(), shield).step(ROLL)
    with pytest.raises(TypeError, match="fit_shield"):
        SafetySupervisorWrapper(perturbed(), rail_system())


@pytest.mark.parametrize("mode", MODES)
def test_a_closed_start_is_wrapped_once_and_has_the_envs_step_keys(rail, mode):
    class Bare(Rail):
        def reset(self, **keywords):
            return super().reset(**keywords)[0], {}

    inner = FrameStackObservation(FlattenObservation(gym.wrappers.RecordEpisodeStatistics(Bare())), 2)
    env = SafetySupervisorWrapper(inner, rail, after_recovery=mode)
    env.reset(options=CLOSED)
    observation, *_, info = env.step(PUSH)
    expected = CLOSED["state"] if mode == "end" else env.unwrapped.cart
    np.testing.assert_array_equal(observation[-1], expected)
    assert info["mine"] == 7


def test_a_wrapper_that_delays_actions_cannot_pass_on_a_refused_one(rail):
    class Delay(gym.ActionWrapper):
        held = 0 * PUSH

        def action(self, action):
            self.held, action = action, self.held
            return action

    env = SafetySupervisorWrapper(Delay(Rail()), rail, after_recovery="resume")
    env.reset(seed=0)
    with pytest.warns(ss.ShieldWarning, match="not finite"):
        env.step(np.nan * PUSH)
    assert not env.step(PUSH)[4]["intervened"] and np.isfinite(env.unwrapped.applied).all()


def test_failed_is_never_asked_about_an_unreadable_state(rail):
    shield = rebound(
        rail,
        get_state=lambda env: env.cart + (np.inf if len(env.applied) in (3, 4) else 0),
        failed=lambda x: math.cos(x[0]) < 0.5,
    )
    assert (
        run_episode(SafetySupervisorWrapper(Rail(), shield), 0 * PUSH)[-1][4]["recovery"] == "recovered"
    )


def test_a_recovery_into_a_closed_state_ends_the_episode_as_a_success(rail):
    answers = itertools.chain([True] * 3, itertools.repeat(False))
    shield = rebound(rail, recovered=lambda x: next(answers), features=lambda x: x + 100)
    env = SafetySupervisorWrapper(Rail(), shield, after_recovery="resume")
    ((_, _, terminated, _, info),) = run_episode(env, PUSH)
    assert terminated and info["recovery"] == "recovered"


def test_a_feature_that_keeps_leaving_its_range_is_named(rail):
    env = SafetySupervisorWrapper(Rail(), rebound(rail, features=lambda x: [x[0], x[1] + 100]))
    with pytest.warns(ss.ShieldWarning, match="feature 1 left the range"):
        for _ in range(10):
            run_episode(env, PUSH)


def test_a_penalty_that_outer_wrappers_would_change_warns(rail):
    inner = gym.wrappers.ClipReward(gym.wrappers.RecordEpisodeStatistics(Rail()), -1, 1)
    with pytest.warns(ss.ShieldWarning, match="penalty"):
        SafetySupervisorWrapper(inner, rail, penalty=5.0)
