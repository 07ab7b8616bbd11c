"""One shield for all the workers of a Stable-Baselines3 vector env."""

from typing import Any

from stable_baselines3.common.vec_env import VecEnv, VecEnvWrapper

from safe_shield.runtime.sharing import ShieldHub
from safe_shield.runtime.shield import Shield


class VecSharedShield(VecEnvWrapper):
    """Makes the shielded envs of a `SubprocVecEnv` share one shield across processes.

    Feedback gathers in `shield`, k_u counts over all the workers, and each adaptation or change of
    `shield.threshold` reaches every worker before its next step. A `DummyVecEnv` shares its shield
    already, and is not harmed by this wrapper.
    """

    def __init__(self, venv: VecEnv, shield: Shield) -> None:
        if not venv.has_attr("sync_shield"):
            raise ValueError("every env of the vector must be in a SafetySupervisorWrapper")
        self.shield = shield
        self._hub = ShieldHub(shield, venv.env_method)
        super().__init__(venv)  # It calls get_attr, which needs the hub.

    def reset(self) -> Any:
        self._hub.send()
        return self.venv.reset()

    def step_async(self, actions: Any) -> None:
        self._hub.send()
        self.venv.step_async(actions)

    def step_wait(self) -> Any:
        result = _, _, dones, infos = self.venv.step_wait()
        if dones.any() or any(info["intervened"] for info in infos):
            self._hub.gather()
        return result

    def get_attr(self, attr_name: str, indices: Any = None) -> list[Any]:
        self._hub.send()
        return self.venv.get_attr(attr_name, indices)

    def set_attr(self, attr_name: str, value: Any, indices: Any = None) -> None:
        """Set an attribute of the workers' envs. `threshold` is set on the one shield."""
        if attr_name == "threshold":
            self.shield.threshold = value
        else:
            self.venv.set_attr(attr_name, value, indices)
