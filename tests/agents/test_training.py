import os
import signal

import numpy as np
import pytest
from support import FIXTURES, perturbed
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import safe_shield as ss
from safe_shield.agents import evaluate, train
from safe_shield.agents.checkpoint import RunRecord, load_agent


def test_ppo_learns_under_the_shield_with_far_fewer_crashes(system, fitted):
    shield = fitted.copy()
    shielded, bare = (train(perturbed, system, each, steps=60_000, seed=7) for each in (shield, None))
    assert bare.record.totals["crashes"] > 200 and shielded.record.totals["crashes"] <= 4
    returns = np.array(shielded.record.episodes)[:, 1]
    assert returns[-20:].mean() > 3 * returns[:100].mean()
    before = len(shield.feedback)
    scores = evaluate(shielded.model, perturbed, system, shield, episodes=4)
    assert set(scores) == {"shield_on", "shield_off"} and len(shield.feedback) == before
    assert scores["shield_on"]["mean_return"] > returns[:100].mean()


@pytest.mark.parametrize("algorithm", ["ppo", "sac", "td3"])
def test_a_run_is_logged_and_goes_on_from_its_checkpoint(system, shield, tmp_path, algorithm):
    first = train(perturbed, system, shield, algorithm=algorithm, steps=2048, folder=tmp_path)
    with pytest.raises(FileExistsError):
        train(perturbed, system, shield, folder=tmp_path)
    second = train(perturbed, system, None, steps=2400, folder=tmp_path, resume=True)
    totals = second.record.totals
    assert second.model.num_timesteps >= 2400 and type(second.model) is type(first.model)
    assert totals["interventions"] == len(second.shield.feedback) > len(first.shield.feedback) > 0
    assert totals["adaptations"] == second.shield.updates and RunRecord.load(tmp_path) == second.record
    if algorithm != "ppo":
        assert second.model.replay_buffer.size() * 8 == second.model.num_timesteps
    events = EventAccumulator(str(tmp_path / "tensorboard")).Reload()
    assert {name: events.Scalars(f"shield/{name}")[-1].value for name in totals} == totals


def test_ctrl_c_saves_the_agent_and_the_shield(system, shield, tmp_path):
    def interrupt(step):
        if len(shield.feedback) == 7 and step.step == 1 and not sent:
            sent.append(os.kill(os.getpid(), signal.SIGINT))

    sent, handler = [], signal.getsignal(signal.SIGINT)
    with pytest.raises(KeyboardInterrupt):
        train(perturbed, system, shield, folder=tmp_path, on_backup_step=interrupt)
    assert len(ss.Shield.load(tmp_path / "shield.shield", system).feedback) == len(shield.feedback) >= 8
    assert load_agent(tmp_path).num_timesteps == RunRecord.load(tmp_path).steps > 0
    assert signal.getsignal(signal.SIGINT) is handler


def test_run_record_version_1_opens_whole():
    record = RunRecord.load(FIXTURES / "v1_run")
    assert (record.algorithm, record.shielded, record.steps, record.recent_return) == (
        "ppo",
        True,
        2048,
        7.0,
    )
    assert record.totals["interventions"] == 2 and record.options["system"] == "quadcopter"
