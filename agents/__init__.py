"""Training and evaluating Stable-Baselines3 agents under a shield."""

from safe_shield.agents.algorithms import make_agent
from safe_shield.agents.callback import ShieldCallback
from safe_shield.agents.evaluation import evaluate
from safe_shield.agents.training import train
from safe_shield.agents.vec_env import VecSharedShield

__all__ = ["ShieldCallback", "VecSharedShield", "evaluate", "make_agent", "train"]
