import functools
import warnings

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.vector import AsyncVectorEnv, AutoresetMode, SyncVectorEnv
from support import ROLL, perturbed, run_episode

import safe_shield as ss


def shielded(shield, **keywords):
    return ss.SafetySupervisorWrapper(perturbed(), shield, **keywords)


def test_a_shared_shield_stays_shared_through_specs_and_registration(shield):
    assert gym.make(shielded(shield, penalty=2.0).spec).shield is shield
    gym.register("Shielded-v0", entry_point=shielded, kwargs={"shield": shield})
    assert gym.make("Shielded-v0").get_wrapper_attr("shield") is shield


@pytest.mark.parametrize("mode", ["end", "resume"])
def test_an_inner_episode_recorder_logs_what_the_agent_saw(shield, mode):
    inner = gym.wrappers.NormalizeObservation(gym.wrappers.RecordEpisodeStatistics(perturbed()))
    steps = run_episode(
        ss.SafetySupervisorWrapper(inner, shield, penalty=5.0, after_recovery=mode), ROLL
    )
    episode = steps[-1][4]["episode"]
    assert len(shield.feedback) and episode["l"] == len(steps)
    assert episode["r"] == pytest.approx(sum(step[1] for step in steps))


@pytest.mark.parametrize("mode", list(AutoresetMode))
@pytest.mark.parametrize("kind", [SyncVectorEnv, functools.partial(AsyncVectorEnv, context="fork")])
def test_vector_envs_share_one_shield_in_every_autoreset_mode(shield, kind, mode):
    shield.update_every = 4
    envs = ss.SharedShieldVectorEnv(kind([lambda: shielded(shield)] * 3, autoreset_mode=mode), shield)
    envs.reset(seed=0)
    handovers = 0
    for _ in range(150):
        _, _, terminated, truncated, info = envs.step(np.outer([1, 2, 3], ROLL))
        handovers += terminated.sum()
        if "safety" in info:
            assert [
                info[key].dtype.kind for key in ("safety", "intervened", "recovery_steps", "cost")
            ] == list("fbif")
        if mode == AutoresetMode.DISABLED and terminated.any():
            envs.reset(options={"reset_mask": terminated | truncated})
    assert len(shield.feedback) == handovers > 12 and shield.updates == handovers // 4
    envs.set_attr("threshold", 0.25)
    for copy in envs.get_attr("shield"):
        np.testing.assert_equal(copy.decisions[:3], shield.decisions[:3])
        np.testing.assert_array_equal(copy.mapping.packed, shield.mapping.packed)
    envs.close()


def test_a_worker_that_adapts_alone_warns(shield):
    def strict():
        warnings.simplefilter("error", ss.ShieldWarning)
        return shielded(shield)

    with warnings.catch_warnings(action="ignore"):
        envs = AsyncVectorEnv([strict], context="fork")
        envs.reset(seed=0)
        with pytest.raises(ss.ShieldWarning, match="drift"):
            for _ in range(100):
                envs.step(ROLL[None])
        envs.close(terminate=True)
