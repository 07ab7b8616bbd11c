"""Ready `System`s: the paper's quadcopter, and three of Gymnasium's envs."""

from safe_shield.envs.balancing import cartpole_system, inverted_pendulum_system
from safe_shield.envs.lunar_lander import lunar_lander_system
from safe_shield.envs.quadcopter import quadcopter_room_system, quadcopter_system

__all__ = [
    "cartpole_system",
    "inverted_pendulum_system",
    "lunar_lander_system",
    "quadcopter_room_system",
    "quadcopter_system",
]
