"""The paper's quadcopter: physics, PID backup, tasks and rendering."""

from safe_shield.envs.quadcopter.env import QuadcopterEnv, ThrustBand
from safe_shield.envs.quadcopter.system import quadcopter_room_system, quadcopter_system, sample_states

__all__ = ["QuadcopterEnv", "ThrustBand", "quadcopter_room_system", "quadcopter_system", "sample_states"]
