from safe_shield.envs.quadcopter import quadcopter_system
