"""A learned backup, and growing the safe region."""

import dataclasses
import random
import subprocess
import sys

import numpy as np
import onnxruntime
import pytest
import torch
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env import SubprocVecEnv
from support import (
    PUSH,
    ROOT,
    TINY,
    Dock,
    Rail,
    explore,
    listening,
    rail_system,
    run_episode,
    shielded_rail,
)

import safe_shield as ss
from safe_shield.agents import VecSharedShield, train
from safe_shield.backup import complete
from safe_shield.backup.drills import Curriculum
from safe_shield.core.expansion import Expansion
from safe_shield.errors import NoBackupError
from safe_shield.fitting import expanding

UNKNOWN = rail_system(controller=None, recovered=None)


def generators():
    return np.random.get_state()[1].tolist(), random.getstate(), torch.get_rng_state().tolist()  # noqa: NPY002


@pytest.fixture(scope="module")
def with_network():
    def finds_none(*_, **__):
        raise NoBackupError("no backup was found")

    before = generators()
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(complete, "find_backup", finds_none)
        shield = ss.fit_shield(UNKNOWN, seed=3, backup_steps=700_000, **TINY)
    assert generators() == before
    return shield


def test_where_the_search_finds_no_backup_one_is_learned_that_prevents_crashes(with_network):
    env = shielded_rail(with_network.copy(), adapt=False)
    ends = explore(env, 150)
    assert len(with_network.system.controller.hidden) == 2 and "learned one is used" in str(
        with_network.report
    )
    assert env.crash_count <= 3 and sum(info["recovery"] == "recovered" for *_, info in ends) > 50


def test_a_learned_backup_runs_without_torch_and_is_exported(with_network, tmp_path):
    states = np.random.default_rng(0).uniform(-0.9, 0.9, (50, 2))
    expected = np.array([with_network.system.controller(state) for state in states])
    with_network.save(tmp_path / "file")
    code = (
        "import sys, numpy, support, safe_shield as ss;"
        "system = support.rail_system(controller=None, recovered=None);"
        f"shield = ss.Shield.load({str(tmp_path / 'file')!r}, system);"
        f"print(shield.system.controller(numpy.array({states[0].tolist()}))[0], 'torch' in sys.modules)"
    )
    action, loaded = subprocess.check_output(
        [sys.executable, "-c", code], cwd=ROOT / "tests", text=True
    ).split()
    assert float(action) == pytest.approx(expected[0, 0]) and loaded == "False"
    with_network.export(tmp_path / "file.onnx")
    session = onnxruntime.InferenceSession(tmp_path / "file.onnx")
    np.testing.assert_allclose(
        session.run(["action"], {"features": np.float32(states)})[0], expected, atol=1e-4
    )


@pytest.fixture(scope="module")
def weakened(with_network):
    """A shield around the network at 0.3 of its strength, which has met hand-overs."""
    backup = with_network.system.controller
    weak = dataclasses.replace(backup, weights=0.3 * backup.weights, bias=0.3 * backup.bias)
    with listening():
        system = dataclasses.replace(with_network.system, controller=weak)
        shield = ss.fit_shield(system, seed=3, revision_budget=0, **TINY)
    shield.settings = shield.settings.replace(backup_steps=2_000_000)
    explore(shielded_rail(shield, look_ahead=True), 30)
    return shield


@pytest.fixture(scope="module")
def expanded(weakened):
    shield = weakened.copy()
    return shield, shield.expand(n_jobs=1)


def granted(shield):
    return len(run_episode(shielded_rail(shield, adapt=False, look_ahead=True), 0.6 * PUSH))


def test_expanding_gives_the_agent_more_and_comes_back_from_the_file(weakened, expanded, tmp_path):
    shield, result = expanded
    assert result and result.new_backup and result.saved[1] > result.saved[0], str(result)
    assert granted(shield) > granted(weakened) and shield.fingerprint == weakened.fingerprint
    env = shielded_rail(shield.copy(), look_ahead=True)
    explore(env, 60, 5)
    assert env.crash_count == 0 and len(shield.feedback) == len(weakened.feedback)
    shield.save(tmp_path / "file")
    for system in (UNKNOWN, weakened.system):
        loaded = ss.Shield.load(tmp_path / "file", system)
        assert loaded.expansions == 1 and granted(loaded) == granted(shield)


def replay_expansion(monkeypatch, expanded, new_backup=True):
    """Make `expand` find at once what it found before."""
    shield, result = expanded
    fitted = expanding.Fitted(
        shield.fitted.mapping,
        shield.fitted.copy().beliefs,
        shield.threshold,
        shield.probes,
        shield.report,
        shield.landmarks,
    )
    grown = expanding.Grown(shield.system, shield.report.backup if new_backup else None, fitted)
    monkeypatch.setattr(expanding.Expanding, "run", lambda self: (result, grown))


@pytest.mark.parametrize("new_backup", [True, False])
def test_after_an_expansion_the_screen_is_for_the_backup_that_there_is(
    weakened, expanded, monkeypatch, new_backup
):
    shield = weakened.copy()
    replay_expansion(monkeypatch, expanded, new_backup)
    assert shield.rules.screen and shield.expand()
    assert (shield.rules.screen is None) == new_backup
    explore(shielded_rail(shield, look_ahead=True), 60)
    clear = [shield.rules.screen.clears(shield.system, np.full(2, each)) for each in (0.0, 0.7)]
    assert clear == [True, False]


@pytest.mark.parametrize("before", [0, 1])
def test_a_recovery_stays_with_the_backup_that_it_was_judged_for(
    weakened, expanded, monkeypatch, before
):
    replay_expansion(monkeypatch, expanded)
    shield, plant = weakened.copy(), Rail()
    supervisor, old, new = (
        ss.Supervisor(shield, adapt=False),
        shield.system.controller,
        expanded[0].system.controller,
    )
    plant.reset(seed=0)
    for _ in range(3):
        plant.step(supervisor.decide(plant.cart, PUSH).action)
    for step in range(3):  # The expansion comes just before the hand-over, or just after.
        if step == before:
            assert shield.expand()
        with listening():
            decision = supervisor.decide(plant.cart, np.nan * PUSH)
        assert decision.action == old(plant.cart) != new(plant.cart)
        plant.step(decision.action)
    supervisor.reset()
    with listening():
        assert supervisor.decide(plant.cart, np.nan * PUSH).action == new(plant.cart)


def test_an_expansion_reaches_every_worker(weakened, expanded, monkeypatch):
    replay_expansion(monkeypatch, expanded)
    shield = weakened.copy()
    workers = SubprocVecEnv(
        [lambda: Monitor(shielded_rail(shield, adapt=False, look_ahead=True))] * 2, "fork"
    )
    envs = VecSharedShield(workers, shield)

    def lengths():
        envs.seed(0)
        envs.reset()
        dones = np.array([envs.step(np.tile(0.6 * PUSH, (2, 1)))[2] for _ in range(30)])
        return dones.argmax(axis=0) + 1

    before = lengths()
    shield.expand()
    after = lengths()
    envs.close()
    assert (after > before).all() and after[0] == granted(expanded[0])


@pytest.mark.parametrize("stage", ["Training a backup", "Comparing"])
def test_an_interrupted_expansion_changes_nothing(weakened, stage):
    def interrupt(title, done):
        if title == stage:
            raise KeyboardInterrupt

    shield = weakened.copy()
    shield.settings = shield.settings.replace(backup_steps=1, training_steps=20)
    shield.learn()
    rules, recent = shield.rules, len(shield.adaptation.recent)
    with pytest.raises(KeyboardInterrupt):
        shield.expand(n_jobs=1, progress=interrupt)
    assert (
        shield.rules is rules
        and shield.system is weakened.system
        and len(shield.adaptation.recent) == recent > 0
    )


def test_a_result_that_is_less_safe_is_not_taken(blind_to_docker, monkeypatch):
    shield = blind_to_docker.copy()
    shield.settings = shield.settings.replace(revision_budget=0)
    explore(shielded_rail(shield, Dock()), 6)
    monkeypatch.setattr(
        expanding.Fitted, "safety", lambda self, system, states: np.full(len(states), 2.0)
    )
    monkeypatch.setattr(expanding, "_ROUNDS", 1)
    result = shield.expand(n_jobs=1)
    assert "less safe" in str(result) and not result and shield.mapping is blind_to_docker.mapping


def test_with_a_controller_of_ones_own_only_the_map_grows(blind_to_docker):
    shield = blind_to_docker.copy()
    shield.settings = shield.settings.replace(revision_budget=0, training_steps=600)
    assert "no hand-over" in shield.expand().refusal
    env = shielded_rail(shield, Dock())
    for seed in range(10):
        run_episode(env, 0.2 * PUSH, seed=seed)
    result = shield.expand(n_jobs=1)
    assert result and not result.new_backup and result.opened[1] > result.opened[0], str(result)
    assert shield.system.controller is blind_to_docker.system.controller


def test_the_region_grows_toward_the_state_that_was_refused(learned_rail):
    *_, (observation, _, _, _, info) = run_episode(shielded_rail(learned_rail, look_ahead=True), PUSH)
    place, speed = observation["cart"]
    expected = [[place, speed], [place + 0.1 * (speed + 0.1), speed + 0.1]]
    assert info["vetoed"]
    np.testing.assert_allclose(learned_rail.adaptation.recent[-1][-2:], expected, atol=1e-6)


def test_drills_dwell_on_starts_that_are_sometimes_saved():
    rng, drawn = np.random.default_rng(0), np.zeros(3)
    curriculum = Curriculum(300, rng)
    for _ in range(6000):  # The first third never falls, and the last always does.
        row = curriculum.draw(np.arange(300))
        curriculum.tell(row, rng.random() < row // 100 / 2)
        drawn[row // 100] += 1
    assert drawn[1] > 1.7 * max(drawn[0], drawn[2])


def test_training_expands_every_so_many_steps(rail, monkeypatch):
    calls = []
    monkeypatch.setattr(
        ss.Shield,
        "expand",
        lambda _, agent, progress: calls.append(agent.num_timesteps) or Expansion("no"),
    )
    train(rail.system.make_env, rail.system, rail, steps=2048, expand_every=800)
    assert calls == [800, 1600]


def test_the_papers_preset_cannot_be_expanded(paper):
    with pytest.raises(ValueError, match="expand needs a twin"):
        paper.expand()
