"""One shield for all the workers of a Stable-Baselines3 vector env."""

from typing import Any

from stable_baselines3.common.vec_env import VecEnv, VecEnvWrapper

from safe_shield.interrupts import Uninterrupted
from safe_shield.shield import Shield
from safe_shield.wrappers.sharing import ShieldHub

_THE_WRAPPERS = ("adapt", "look_ahead", "correct", "correction_penalty", "deadline", "penalty")


class VecSharedShield(VecEnv):
    """Makes the shielded envs of a `SubprocVecEnv` share one shield across processes.

    Feedback gathers in `shield`, k_u counts over all the workers, and each adaptation or change of
    `shield.threshold` reaches every worker before its next step. A `DummyVecEnv` shares its shield
    already, and is not harmed by this wrapper.

    `EvalCallback` wants as many `VecEnvWrapper`s around its envs as around the training ones. So
    this counts as one only if there are others inside it, which Stable-Baselines3 must find.
    """

    def __new__(cls, venv: Any = None, *_: Any, **__: Any) -> "VecSharedShield":
        return super().__new__(
            _AroundWrappers if cls is VecSharedShield and isinstance(venv, VecEnvWrapper) else cls
        )

    def __init__(self, venv: VecEnv, shield: Shield) -> None:
        if not venv.has_attr("sync_shield"):
            raise ValueError("every env of the vector must be in a SafetySupervisorWrapper")
        self.venv, self.shield = venv, shield
        self._hub = ShieldHub(shield, venv.env_method)
        VecEnv.__init__(self, venv.num_envs, venv.observation_space, venv.action_space)
        self.metadata = (
            venv.get_attr("metadata", 0)[0] | venv.metadata
        )  # A video's rate is in the first.

    def reset(self) -> Any:
        self._hub.send()
        return self.venv.reset()

    def step_async(self, actions: Any) -> None:
        self._hub.send()
        self.venv.step_async(actions)

    def step_wait(self) -> Any:
        with Uninterrupted():  # A worker may be in a recovery, which is to be finished and logged.
            result = _, _, dones, infos = self.venv.step_wait()
            if dones.any() or any(info["intervened"] for info in infos):
                self._hub.gather()
        if dones.any():
            self._hub.learn()
        return result

    def env_method(self, method_name: str, *arguments: Any, **keywords: Any) -> list[Any]:
        self._hub.send()
        results = self.venv.env_method(method_name, *arguments, **keywords)
        self._hub.gather()  # The method may have set a threshold.
        return results

    def get_attr(self, attr_name: str, indices: Any = None) -> list[Any]:
        self._hub.send()
        return self.venv.get_attr(attr_name, indices)

    def set_attr(self, attr_name: str, value: Any, indices: Any = None) -> None:
        """Set an attribute of the workers' envs. `threshold` is set on the one shield."""
        if attr_name == "threshold":
            self.shield.threshold = value
        elif attr_name == "shield":
            raise ValueError("to change the shield, set it on the inner vector env, and share that anew")
        elif attr_name in _THE_WRAPPERS:  # Even beneath a `Monitor`.
            self.env_method("set_wrapper_attr", attr_name, value, indices=indices)
        else:
            self.venv.set_attr(attr_name, value, indices)

    # The rest is the inner vector env's.

    def seed(self, seed: int | None = None) -> Any:
        return self.venv.seed(seed)

    def set_options(self, options: Any = None) -> None:
        self.venv.set_options(options)

    def has_attr(self, attr_name: str) -> bool:
        return self.venv.has_attr(attr_name)

    def env_is_wrapped(self, wrapper_class: Any, indices: Any = None) -> list[bool]:
        return self.venv.env_is_wrapped(wrapper_class, indices)

    def get_images(self) -> Any:
        return self.venv.get_images()

    def close(self) -> None:
        self.venv.close()

    @property
    def unwrapped(self) -> VecEnv:
        return self.venv.unwrapped

    def __getattr__(self, name: str) -> Any:
        if name == "venv":
            raise AttributeError(name)
        return getattr(self.venv, name)


class _AroundWrappers(VecSharedShield, VecEnvWrapper):
    """`VecSharedShield` as a link in a chain of vector wrappers."""

    class_attributes: dict[str, Any] = {}  # noqa: RUF012 - where SB3 looks for an inherited name.
