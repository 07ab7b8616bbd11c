"""A fit tries each mode in closed loop, and its verdict is about the one that it advises."""

import dataclasses

import gymnasium as gym
import numpy as np
import pytest
from support import PUSH, TINY, Rail, listening, rail_system, run_episode

import safe_shield as ss
from safe_shield.core.modes import ModeRecord
from safe_shield.wrappers import modes, trial

TRYING = TINY | {"try_modes": True}


class Leaning(Rail):
    """It pays for being near the right wall."""

    def step(self, action):
        observation, _, *rest = super().step(action)
        return observation, max(float(self.cart[0]), 0.0), *rest


LEANING = rail_system(make_env=lambda: gym.wrappers.TimeLimit(Leaning(), 60))


@pytest.fixture(scope="module")
def pushed():
    """Fitted around an agent that earns well only while something keeps it off the wall."""
    return ss.fit_shield(LEANING, agent=lambda _: 0.3 * PUSH, **TRYING)


def test_a_task_along_a_limit_gets_correction_and_the_wrapper_bears_that_out(pushed):
    report, earned = pushed.report, {}
    assert report.verdict.startswith("Fit to use with correct=True") and report.mode == {"correct": True}
    for name, keywords in {"correct": report.mode, "look_ahead": {"look_ahead": True}}.items():
        with listening():
            env = ss.SafetySupervisorWrapper(LEANING.make_env(), pushed.copy(), **keywords)
            episodes = [run_episode(env, 0.3 * PUSH, seed=seed) for seed in range(4)]
        earned[name] = sum(step[1] for step in episodes[-1])
        assert env.crash_count == report.modes[name].crashes == 0
    assert earned["correct"] > 2 * earned["look_ahead"]
    assert report.modes["correct"].kept > 2 * report.modes["look_ahead"].kept
    assert report.modes["correct"].simulated_steps > 1 > report.modes["map"].simulated_steps


def test_a_costly_episode_is_abandoned_and_compared_with_as_many_steps(pushed):
    with listening():
        env = ss.SafetySupervisorWrapper(LEANING.make_env(), pushed.copy(), correct=True)
        whole, short = (
            trial.run_episode(env, LEANING, lambda _: lambda _: PUSH, 0, work=work)
            for work in (1e9, 200)
        )
    assert short.abandoned and not whole.abandoned and 0 < len(short.rewards) < len(whole.rewards) == 60
    fall, ten = trial.Episode(np.ones(6), True, 54, ()), trial.Episode(np.ones(10), False, 0, (), True)
    assert fall.as_far_as(whole) is fall and fall.as_far_as(ten)[1:3] == (True, 4)
    late = trial.Episode(np.ones(30), True, 30, ()).as_far_as(ten)
    assert (late.rewards.sum(), late.failed, late.lost) == (10, False, 0)


def test_a_task_fails_with_no_shield_even_if_the_trial_ends_before_that_step():
    fall, short = (
        trial.Episode(np.ones(30), True, 30, ()),
        trial.Episode(np.ones(10), False, 0, (), True),
    )
    idle = trial.Episode(np.zeros(60), False, 0, ())
    record = modes._record([modes._Trial([], [short])], [modes._Trial([idle], [fall, fall])])
    assert (record.task_failures, record.task_episodes, record.kept) == (1, 1, 1)


def test_a_margin_costs_the_look_ahead_some_of_that_task(pushed):
    record = pushed.report.modes["look_ahead"]
    assert record.kept_with_margin < record.kept


def test_the_trials_teach_the_shield_nothing_and_come_back_from_its_file(pushed, tmp_path):
    assert pushed.twin.estimate is None and not len(pushed.feedback)
    pushed.save(tmp_path / "file")
    assert ss.Shield.load(tmp_path / "file", LEANING).report == pushed.report


def test_a_system_whose_state_cannot_be_set_has_only_the_map():
    with listening():
        report = ss.fit_shield(rail_system(set_state=None), **TRYING | {"episodes": 300}).report
    assert (list(report.modes), report.mode) == (["map"], {})
    assert "with the map alone" in report.verdict and report.modes["map"].kept is None


def record(kept=1.0, **changes):
    return dataclasses.replace(ModeRecord(60, 0, 0, 30, 0, kept, 10.0), **changes)


def with_modes(shield, look_ahead, correct, by_map):
    modes = {"look_ahead": look_ahead, "correct": correct, "map": by_map}
    return dataclasses.replace(shield.report, modes=modes)


@pytest.mark.parametrize(
    ("records", "advised", "fit"),
    [
        ((record(0.97), record(), record()), "look_ahead", True),
        ((record(None), record(None), record(None)), "look_ahead", True),
        ((record(0.85), record(), record(0.1)), "correct", True),
        ((record(kept_with_margin=0.1), record(), record(0.1)), "correct", True),
        ((record(0.9), record(crashes=5), record(0.1)), "look_ahead", True),
        ((record(problem="no twin"), record(problem="no twin"), record(0.9)), "map", True),
        ((record(0.6, task_failures=30), record(0.4), record(0.1)), "look_ahead", True),
        ((record(0.2), record(0.5), record(crashes=9)), "correct", False),
        ((record(crashes=9), record(crashes=3), record(crashes=20)), "correct", False),
        ((record(stopped_at_start=30), record(crashes=3), record(crashes=3)), "look_ahead", False),
    ],
)
def test_the_advice_is_the_first_fit_mode_that_keeps_about_the_most(rail, records, advised, fit):
    report = with_modes(rail, *records)
    assert (report.advised, report.fit_to_use) == (advised, fit)
    assert report.verdict.startswith("Fit to use with" if fit else "Not fit to use, even with")


def test_the_maps_line_gives_a_reason_that_its_own_figures_bear_out(pushed):
    task = dataclasses.replace(pushed.report.task, kept=0.45, crashes=0)

    def line(by_map):
        report = dataclasses.replace(with_modes(pushed, record(), record(), by_map), task=task)
        return next(each for each in str(report).splitlines() if "With the map alone" in each)

    assert "keeps only 21%" in line(record(0.21)) and "55%" not in line(record(0.21))
    assert "by the figures below, the shield takes 55%" in line(record(0.9))


def test_a_share_that_the_returns_do_not_show_is_explained(pushed):
    def figures(kept):
        returns = {"unshielded_return": 60.0, "shielded_return": 30.0, "random_return": -240.0}
        stops = {"stopped_steps": (3,), "stopped_states": ((0.0, 0.0),)}
        return dataclasses.replace(pushed.report.task, kept=kept, **returns, **stops).figures

    assert "It keeps 42% and not 90%" in figures(0.42) and "It keeps" not in figures(0.9)


def test_a_scout_that_mostly_fails_does_not_vouch_for_the_task_under_a_map(pushed):
    def verdict(falls, mode="map", agent="the scout"):
        changes = {"kept": 1.0, "crashes": 0, "episodes": 30, "unshielded_crashes": falls}
        task = dataclasses.replace(pushed.report.task, agent=agent, **changes)
        sound = {"problem": "", "freedom": 0.7, "stopped_at_start": 0.0, "upper_bound": 0.01}
        return dataclasses.replace(pushed.report, task=task, modes={mode: record()}, **sound).verdict

    assert "alone. The task is unknown, since the scout fails in 28 of 30" in verdict(28)
    for other in (verdict(3), verdict(28, "correct"), verdict(28, agent="the agent")):
        assert other.startswith("Fit to use") and "unknown" not in other


@pytest.mark.parametrize("falls", [0, 30])
def test_nobody_is_told_to_train_or_run_a_scout(pushed, falls):
    changes = {"kept": 0.3, "backup_kept": 0.4, "crashes": 0, "unshielded_crashes": falls}
    task = dataclasses.replace(pushed.report.task, own_backup=False, **changes)
    assert ("Train the agent" if falls else "Run this agent") in task.concern
    assert dataclasses.replace(task, agent="the scout").concern.endswith(
        ". Fit with your own agent= to see what it needs, or improve the backup"
    )


def test_a_mode_that_was_found_unfit_says_so_once(rail):
    rail.report = with_modes(rail, record(), record(), record(0.1))
    with listening() as said:
        for keywords in ({}, {}, rail.report.mode):
            run_episode(ss.SafetySupervisorWrapper(Rail(), rail, **keywords), PUSH)
    (warning,) = [text for text in said if "not fit to use" in text]
    assert "the map alone" in warning and "only 10%" in warning and "Use look_ahead=True" in warning


def test_the_warning_gives_the_share_that_the_maps_line_does(pushed):
    task = dataclasses.replace(pushed.report.task, kept=0.45, crashes=0)
    report = dataclasses.replace(with_modes(pushed, record(), record(), record(0.21)), task=task)
    first, second = report.concerns_of("map")[0], report.concerns_of("map")[-1]
    assert "keeps only 21%" in first and first in str(report) and "takes 55%" in second


def test_a_verdict_that_rests_on_few_episodes_says_so(rail):
    def verdict(episodes):
        modes = {"look_ahead": ModeRecord(episodes, 0, 0, 0, 0, None, 5.0)}
        return dataclasses.replace(rail.report, modes=modes).verdict

    assert verdict(6).startswith("Fit to use with look_ahead=True, as far as 6 episodes can tell")
    assert "can tell" not in verdict(60)


def test_a_mode_that_the_fit_cannot_afford_to_try_is_not_advised(monkeypatch):
    monkeypatch.setattr(modes._Work, "each", 30)
    report = ss.fit_shield(rail_system(), **TRYING).report
    assert "a fit of this size cannot try it" in report.concerns_of("correct")[0]
    assert report.advised != "correct"


class Rolling(Rail):
    """It starts on its way to the wall, where a strict map is closed."""

    def reset(self, *, seed=None, options=None):
        return super().reset(seed=seed, options={"state": (0.45, 0.55)})


def test_the_maps_stops_before_the_twin_is_trusted_are_not_held_against_the_look_ahead():
    system = rail_system(make_env=lambda: gym.wrappers.TimeLimit(Rolling(), 60))
    with listening():
        report = ss.fit_shield(system, threshold=0.985, margins=(5,), **TRYING).report
    assert report.stopped_at_start == 1 and report.modes["look_ahead"].stopped_at_start == 0
