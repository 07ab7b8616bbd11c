import dataclasses
import random
import threading

import gymnasium as gym
import joblib
import numpy as np
import pytest
import torch
from dask.distributed import Client, LocalCluster, get_task_stream
from numba import njit
from support import HOVER, PUSH, TINY, TINY_PAPER, Rail, perturbed, rail_system, run_episode

import safe_shield as ss
from safe_shield.envs.quadcopter import sample_states
from safe_shield.evaluation.exploration import ExplorationBenchmark, motor_explorer
from safe_shield.evaluation.scores import held_out_scores
from safe_shield.fitting import network, resuming
from safe_shield.settings import PRESETS
from safe_shield.simulation.plants import open_session
from safe_shield.simulation.recovery import RECOVERED
from safe_shield.simulation.simulator import simulator_of


def assert_same(first, second):
    np.testing.assert_array_equal(first.mapping.packed, second.mapping.packed)
    np.testing.assert_array_equal(first.beliefs.fused, second.beliefs.fused)
    assert first.report == second.report


def test_the_default_stops_crashes_and_keeps_freedom_before_and_after_adapting(system, fitted):
    shield = fitted.copy()
    bench = ExplorationBenchmark(system, perturbed, motor_explorer, episodes=600, seed=77)
    assert bench.judge(np.zeros(len(bench.unshielded.states), bool)).crash_rate > 0.99
    for score in (bench.run(shield, adapt=False), bench.run(shield, adapt=True).last(300)):
        assert score.crash_rate <= 0.01 and score.freedom >= 0.65
    assert shield.updates == len(shield.feedback) // 20 >= 29


def test_adapting_cuts_the_crashes_of_a_plant_far_from_the_variants(system, fitted):
    shield = fitted.copy()
    bench = ExplorationBenchmark(
        system, lambda: perturbed(mass=0.6, max_lift=100), motor_explorer, episodes=800, seed=77
    )
    frozen = bench.judge(shield.safety(bench.unshielded.states) <= shield.threshold)
    adapting = bench.run(shield, adapt=True)
    assert adapting.crashed.sum() <= frozen.crashed.sum() / 2 and adapting.freedom >= 0.6


def test_the_papers_preset_ranks_held_out_states(system, paper):
    states = sample_states(np.random.default_rng(77), 2000)
    safe = simulator_of(system, perturbed()).recover(states).outcomes == 0
    assert held_out_scores(paper.safety(states), safe, 0.5)["auc"] > 0.65
    assert paper.threshold == 0.5 and paper.beliefs.prior[:, 0].max() == pytest.approx(0.6)


def test_the_papers_constants_are_its_presets():
    constants = {
        "states": 10_000, "delta": 0.01, "perplexity": 40, "tolerance": 1e-4, "hidden": (128, 128),
        "cells": 60, "extent": 30, "initial_uncertainty": 0.4, "empty_belief": (0.05, 0.55, 0.4),
        "min_count": 3, "min_uncertainty": 0.1, "max_deviation": 0.3, "alpha": 3e5, "beta": 0.3,
        "gamma": 0.4, "update_every": 20, "dimensions": 2,
    }  # fmt: skip
    assert constants.items() <= PRESETS["paper"].as_dict().items()


def test_a_seed_gives_one_shield_and_leaves_global_generators_alone(system):
    def generators():
        return random.getstate(), np.random.get_state()[1].tolist(), torch.get_rng_state().tolist()  # noqa: NPY002

    before = generators()
    first, again, other = (
        ss.fit_shield(system, seed=s, **TINY | {"n_jobs": n}) for s, n in ((1, 1), (1, 2), (2, 1))
    )
    assert_same(first, again)
    assert not np.array_equal(first.beliefs.fused, other.beliefs.fused)
    assert generators() == before


@pytest.mark.filterwarnings("error::safe_shield.ShieldWarning")
def test_processes_and_dask_give_the_same_shield_with_an_id_that_only_we_know():
    gym.register("OnlyHere-v0", entry_point=Rail, max_episode_steps=60, disable_env_checker=True)
    system = rail_system(make_env=lambda: gym.make("OnlyHere-v0"))
    alone = ss.fit_shield(system, **TINY)
    assert_same(alone, ss.fit_shield(system, **TINY | {"n_jobs": 2}))
    local = {"host": "127.0.0.1", "dashboard_address": None, "worker_dashboard_address": "127.0.0.1:0"}
    local |= {"scheduler_kwargs": {"dashboard": False, "dashboard_address": "127.0.0.1:0"}}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **local) as cluster,
        Client(cluster),
        get_task_stream() as stream,
        joblib.parallel_config(backend="dask"),
    ):
        assert_same(alone, ss.fit_shield(system, **TINY | {"n_jobs": -1}))
    assert len({task["worker"] for task in stream.data}) == 2


def test_a_system_that_cannot_travel_is_fitted_here():
    lock = threading.Lock()
    system = rail_system(failed=lambda x: lock and abs(x[0]) > 1)
    with pytest.warns(ss.ShieldWarning, match="one core"):
        assert ss.fit_shield(system, **TINY | {"n_jobs": 2}).report.met


def test_three_dimensions_and_a_distance_of_ones_own(system):
    shapes = set()

    def end_to_end(a, b):
        shapes.add(a.shape[1])
        return float(np.linalg.norm(a[-1] - b[-1]))

    shield = ss.fit_shield(system, dimensions=3, cells=8, distance=end_to_end, **TINY_PAPER)
    states = shield.landmarks.states
    assert shapes == {12} and shield.project(states).shape == (200, 3)
    assert [shield.safety(state) for state in states] == shield.safety(states).tolist()


def test_a_mapping_and_a_prior_of_ones_own(system, tmp_path):
    mapping = ss.CustomMapping(lambda states: states[:, 6:8], extent=3.0)

    def slow(centres):
        return np.where((np.abs(centres) < 0.5).all(axis=1)[:, None], (0.6, 0, 0.4), (0, 0, 1))

    ss.fit_shield(system, mapping=mapping, prior=slow, **TINY_PAPER).save(tmp_path / "own")
    shield = ss.Shield.load(tmp_path / "own", system, mapping=mapping)
    assert [shield.safety(HOVER + speed * np.eye(12)[6]) for speed in (0.4, 0.6, 4)] == [0.6, 0, 0]
    for other in (None, ss.CustomMapping(lambda states: states[:, 9:11], extent=3.0)):
        with pytest.raises(ss.ShieldFileError, match="mapping"):
            ss.Shield.load(tmp_path / "own", system, mapping=other)


def test_the_papers_preset_needs_no_sampler():
    shield = ss.fit_shield(rail_system(), **TINY_PAPER | {"cells": 8})
    assert 0 < shield.beliefs.training.labels.mean() < 1


def test_a_controller_with_memory_is_reset_at_each_hand_over():
    class Remembering:
        def reset(self):
            self.calls = 0

        def __call__(self, state):
            self.calls += 1
            assert self.calls <= resuming._REST  # The longest that it is ever run.
            return rail_system().controller(state)

    controller = Remembering()
    env = ss.SafetySupervisorWrapper(Rail(), ss.fit_shield(rail_system(controller=controller), **TINY))
    for _ in range(2):
        assert run_episode(env, PUSH)[-1][4]["recovery_steps"] == controller.calls


def test_a_fit_that_sized_itself_is_repeated_by_giving_its_episodes():
    first = ss.fit_shield(rail_system(), size=0.03, **TINY | {"episodes": None})
    again = ss.fit_shield(rail_system(), **TINY | {"episodes": first.report.simulated_episodes})
    assert (again.fingerprint, again.threshold) == (first.fingerprint, first.threshold)


@pytest.mark.parametrize(("episodes", "hinted"), [(600, True), (2000, False)])
def test_a_small_fit_is_kept_from_learning_by_heart(monkeypatch, episodes, hinted):
    seen, train = [], network.train_mapping
    monkeypatch.setattr(network, "train_mapping", lambda *given: seen.append(given) or train(*given))
    shield = ss.fit_shield(system := rail_system(), **TINY | {"episodes": episodes})
    ((examples, settings, *_),) = seen
    assert settings.weight_decay == pytest.approx(0.8 * (1 - 0.55 * episodes / 7000), abs=1e-3)
    assert shield.beliefs.stakes.crash_rate == shield.report.max_crash_rate > 0.002
    assert (examples.hints is not None) == hinted
    if hinted:
        with open_session(system, system.make_env, 0) as session:
            outcomes = session.simulator.recover(examples.hints[:, :-1]).outcomes
        assert 0.1 < examples.hints[:, -1].mean() < 0.95
        np.testing.assert_array_equal(outcomes == RECOVERED, examples.hints[:, -1])


def test_labels_of_one_class_are_named(system):
    hovering = dataclasses.replace(system, sample_states=lambda rng, n: np.tile(HOVER, (n, 1)))
    with pytest.raises(ss.BadSystemError, match="one class"):
        ss.fit_shield(hovering, **TINY_PAPER)


@pytest.mark.parametrize(
    "settings",
    [
        {"preset": "papr"}, {"seed": -1}, {"n_jobs": 0}, {"max_crash_rate": 0}, {"max_crash_rate": 1.5},
        {"budget": np.nan}, {"dimensions": 4}, {"hidden": ()}, {"cells": 2.5}, {"update_every": 0},
        {"delta": -1}, {"perplexty": 30}, {"threshold": 0.6, "preset": "paper"}, {"margins": (-1,)},
        {"empty_belief": (1, 1, 1)}, {"revise": True}, {"distance": "dtw"}, {"mapping": len},
        {"threshold": 0.5, "max_crash_rate": 0.1}, {"episodes": True},
    ],
)  # fmt: skip
def test_bad_settings_are_named_before_anything_runs(settings):
    system = rail_system(make_env=lambda: pytest.fail("the fit began"))
    with pytest.raises(ValueError, match=next(iter(settings))):
        ss.fit_shield(system, **settings)


@pytest.mark.parametrize(
    ("settings", "name"),
    [
        (TINY | {"states": 99, "horizon": 20}, "states"),
        (TINY_PAPER | {"reserve": 0.2, "cells": 8}, "reserve"),
    ],
)
def test_a_setting_that_the_preset_ignores_is_named(settings, name):
    with pytest.warns(ss.ShieldWarning, match=f"ignores {name}"):
        ss.fit_shield(rail_system(), **settings)


def test_a_simulator_that_blows_up_is_reported():
    class Brittle(Rail):
        def step(self, action):
            self.cart *= np.nan if abs(self.cart[0]) > 0.9 and self.cart[1] > 1 else 1
            return super().step(np.nan_to_num(action))

    with pytest.warns(ss.ShieldWarning, match="blew up"):
        ss.fit_shield(rail_system(make_env=Brittle), horizon=60, **TINY)


@pytest.mark.parametrize("n_jobs", [None, -2])
def test_any_n_jobs_of_joblibs_and_any_numba_feature_map_will_do(n_jobs):
    system = rail_system(
        features=njit(lambda x: (x[0], x[1], int(x[1] > 0))), failed=njit(lambda x: abs(x[0]) > 1)
    )
    shield = ss.fit_shield(system, **TINY | {"n_jobs": n_jobs, "candidates": 2})
    assert (
        run_episode(ss.SafetySupervisorWrapper(Rail(), shield), PUSH)[-1][4]["recovery"] == "recovered"
    )
    assert (
        shield.score(np.zeros(2, int))
        == shield.score(np.zeros((2, 2), order="F")[0])
        == shield.safety([0, 0])
        > 0.9
    )
