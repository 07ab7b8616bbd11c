import gymnasium as gym
import numpy as np
import pytest
import torch
from sb3_contrib import MaskablePPO, RecurrentPPO
from sb3_contrib.common.maskable.evaluation import evaluate_policy as evaluate_masked
from stable_baselines3 import PPO
from stable_baselines3.common.evaluation import evaluate_policy
from stable_baselines3.common.vec_env import DummyVecEnv, VecEnvWrapper, VecFrameStack, VecNormalize

import safe_shield as ss
from safe_shield.agents import ShieldCallback, evaluate
from safe_shield.agents.checkpoint import load_agent
from safe_shield.envs import cartpole_system

pytestmark = pytest.mark.filterwarnings("ignore:Evaluation environment")
SMALL = {"n_steps": 64, "n_epochs": 1, "seed": 0, "device": "cpu"}


class Fixed(gym.Wrapper):
    """One and the same episode, whose return depends on every action."""

    def __init__(self):
        super().__init__(gym.make("CartPole-v1"))

    def reset(self, **_):
        return self.env.reset(seed=3)

    def step(self, action):
        observation, _, *rest = self.env.step(action)
        return observation, float(observation[0]), *rest

    def action_masks(self):
        return np.array([True, False]) ^ (self.unwrapped.state[3] > 0.3)


@pytest.mark.parametrize("kind", ["normalized", "stacked", "recurrent", "masked", "loaded"])
def test_an_agent_runs_as_its_own_library_runs_it(kind, tmp_path):
    envs = DummyVecEnv([Fixed])
    envs = VecNormalize(VecFrameStack(envs, 3) if kind == "stacked" else envs, norm_reward=False)
    algorithm, policy = {
        "recurrent": (RecurrentPPO, "MlpLstmPolicy"),
        "masked": (MaskablePPO, "MlpPolicy"),
    }.get(kind, (PPO, "MlpPolicy"))
    model = algorithm(policy, envs, **SMALL).learn(64, ShieldCallback(None, tmp_path))
    envs.training = False
    expected, _ = (evaluate_masked if kind == "masked" else evaluate_policy)(model, envs, 1)
    scores = evaluate(
        load_agent(tmp_path) if kind == "loaded" else model, Fixed, cartpole_system(), None, episodes=2
    )
    assert scores["shield_off"]["mean_return"] == pytest.approx(expected, abs=1e-5)


def test_a_vector_wrapper_that_cannot_be_rebuilt_is_refused():
    own = type("Own", (VecEnvWrapper,), {"reset": None, "step_wait": None})(DummyVecEnv([Fixed]))
    with pytest.raises(ValueError, match="Own"):
        evaluate(PPO("MlpPolicy", own, **SMALL), Fixed, cartpole_system(), None)


def test_a_diverged_agent_never_replaces_a_sound_checkpoint(tmp_path):
    callback = ShieldCallback(None, tmp_path)
    model = PPO("MlpPolicy", Fixed(), **SMALL).learn(64, callback)
    sound = (tmp_path / "agent.zip").read_bytes()
    with torch.no_grad():
        model.policy.value_net.bias.fill_(np.nan)
    with pytest.warns(ss.ShieldWarning, match="diverged"):
        callback.save()
    assert (tmp_path / "agent.zip").read_bytes() == sound
