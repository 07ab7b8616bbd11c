"""With no agent, a scout shows the fit what the task needs."""

import os
import pickle
import subprocess
import sys
import time

import gymnasium as gym
import numpy as np
import pytest
import torch
from joblib.externals.loky import get_reusable_executor
from support import DOCK, TINY, Rail, dock_system, docker, listening, rail_system

import safe_shield as ss
from safe_shield.fitting.scouting import train_scout
from safe_shield.plan import Plan
from safe_shield.settings import PRESETS
from safe_shield.simulation.plants import Plants


def test_a_scout_opens_the_way_to_a_dock_that_random_actions_never_reach(blind_to_docker, tmp_path):
    with listening():
        shield = ss.fit_shield(
            dock_system(), seed=7, size=0.2, **DOCK | {"episodes": 1500, "scout": True}
        )
    kept, blind = (each.check_agent(docker, n_jobs=1).kept for each in (shield, blind_to_docker))
    assert kept > 0.9 > blind and "The scout ran on the nominal simulator" in shield.report.verdict
    assert f"gave it at most {shield.report.plan.scout_steps:,} steps" in shield.report.verdict
    shield.save(tmp_path / "file")
    assert ss.Shield.load(tmp_path / "file", dock_system()).report == shield.report


def test_a_task_that_pays_nothing_is_called_unknown():
    def unpaid():
        return gym.wrappers.TransformReward(gym.wrappers.TimeLimit(Rail(), 60), lambda _: 0.0)

    report = ss.fit_shield(rail_system(make_env=unpaid), size=0.2, **TINY | {"scout": True}).report
    assert report.task is None and "The task is unknown" in report.verdict
    assert "learned nothing over random actions" in report.verdict


class Guess(gym.Env):
    """Pays for one action, whatever it shows."""

    observation_space = gym.spaces.Dict({"die": gym.spaces.Discrete(3)})

    def __init__(self, space, wanted):
        self.action_space, self.wanted, self.state = space, wanted, np.zeros(1)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        return {"die": 0}, {}

    def step(self, action):
        assert self.action_space.contains(action)
        paid = -float(np.abs(np.subtract(action, self.wanted, dtype=float)).sum())
        return {"die": int(self.np_random.integers(3))}, paid, False, False, {}


def guessing(space, wanted):
    return ss.System(lambda: gym.wrappers.TimeLimit(Guess(space, wanted), 8))


@pytest.mark.parametrize(
    ("space", "wanted"),
    [
        (gym.spaces.Discrete(3, start=-1), -1),
        (gym.spaces.MultiDiscrete([2, 3], start=[4, 0]), [5, 2]),
        (gym.spaces.MultiBinary(2), [1, 0]),
        (gym.spaces.Box(10, 12, (1, 2)), [[11.5, 10.5]]),
    ],
)
def test_a_scout_learns_in_the_envs_own_actions(space, wanted):
    system = guessing(space, wanted)
    scout, _ = train_scout(system, 5000, 0, lambda _: None)
    np.testing.assert_allclose(scout(system.make_env())({"die": 1}), wanted, atol=0.3)


def test_a_worker_runs_a_scout_without_torch():
    scout, _ = train_scout(guessing(gym.spaces.Discrete(3), 1), 5000, 0, lambda _: None)
    worker = "import pickle, sys; pickle.load(sys.stdin.buffer); sys.exit('torch' in sys.modules)"
    assert (
        subprocess.run([sys.executable, "-c", worker], input=pickle.dumps(scout), check=False).returncode
        == 0
    )


def test_a_worker_that_grows_by_its_agent_is_not_said_to_leak():
    def heavy(_session):
        sys.ballast = np.ones(50_000_000)  # As torch does to it, when a model arrives.
        time.sleep(1.1)  # loky looks once a second.
        return os.getpid()

    with listening() as said:
        workers = Plants(system := rail_system(), [system.make_env], 0, 2).run_with_agent(
            heavy, [(0,)] * 4
        )
    get_reusable_executor(reuse=True).shutdown()  # Later tests would inherit the ballast.
    assert os.getpid() not in workers and not said


@pytest.mark.parametrize(
    "space",
    [
        gym.spaces.Dict({"own": gym.Space()}),
        gym.spaces.Sequence(gym.spaces.Discrete(2)),
        gym.spaces.Box(0, 1, (65, 65)),
    ],
)
def test_observations_that_no_scout_can_read_leave_the_task_unknown(space, monkeypatch):
    monkeypatch.setattr(Guess, "observation_space", space)
    scout, why = train_scout(guessing(gym.spaces.Discrete(2), 0), 2000, 0, lambda _: None)
    assert scout is None and "no scout can take observations" in why


def test_one_seed_gives_one_scout_and_leaves_the_global_generators_alone():
    def outcome(seed):
        scout, _ = train_scout(guessing(gym.spaces.Box(-1, 1, (1,)), [0.9]), 2000, seed, lambda _: None)
        return scout.stages[-1].layers[-1].tolist()

    def generators():
        return np.random.get_state()[1].tolist(), torch.get_rng_state().tolist()  # noqa: NPY002

    before = generators()
    assert outcome(1) == outcome(1) != outcome(2) and generators() == before


def test_a_small_fit_has_a_small_scout_and_the_papers_has_none():
    def steps(preset="default", **settings):
        return Plan.of(rail_system(), PRESETS[preset].replace(**settings)).scout_steps

    assert steps() == 2 * steps(size=0.5) == 4 * steps(episodes=1000) > 0
    assert steps(scout=False) == steps("paper") == 0
