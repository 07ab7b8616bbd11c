"""Stepping a simulated MuJoCo env by its engine alone. A recovery needs no observation or reward."""

import copy
from typing import Any

import gymnasium as gym
import numpy as np

from safe_shield.access import find_state, joint_state
from safe_shield.compiling import compiled
from safe_shield.engine import EngineState, is_mujoco, usual_state
from safe_shield.system import System
from safe_shield.taps import Step
from safe_shield.view import PlantView


def has_stock_step(plant: Any) -> bool:
    """Tell whether a layer is one of Gymnasium's own MuJoCo envs that end when they are unhealthy.

    Any other, even a subclass, may push the plant or end its episode where no check would look.
    """
    return (
        "step" not in vars(plant)
        and type(plant).__module__.startswith("gymnasium.envs.mujoco.")
        and hasattr(type(plant), "is_healthy")
        and plant.render_mode != "human"
    )


@compiled()
def _is_within(box: np.ndarray, qpos: np.ndarray, qvel: np.ndarray) -> bool:
    for at in range(box.shape[1]):
        value = qpos[at] if at < len(qpos) else qvel[at - len(qpos)]
        if not box[0, at] <= value <= box[1, at]:
            return False
    return True


@compiled()
def _clipped(limits: np.ndarray, action: np.ndarray) -> np.ndarray:
    return np.minimum(np.maximum(action, limits[0]), limits[1]).astype(limits.dtype)


def controls(limits: np.ndarray, action: Any) -> np.ndarray:
    """Return what `within` does, but sooner, for a stock env's vector of floats."""
    return _clipped(limits, np.asarray(action, np.float64))


class BareView(PlantView):
    """A view whose steps have no observation, reward or `info`.

    These envs are healthy within a range of each entry, and slow to say so. So they are asked only
    beyond the ranges of the states that they have called healthy.
    """

    def __init__(self, system: System, plant: gym.Env) -> None:
        super().__init__(system, plant)
        self._joints_alone = len(system.read_state(plant)) == len(joint_state(plant))
        self._healthy = np.repeat([[np.inf], [-np.inf]], len(joint_state(plant)), axis=1)

    def state(self) -> np.ndarray:
        data = self._core.data
        return np.concatenate((data.qpos, data.qvel)) if self._joints_alone else super().state()

    def step(self, action: Any) -> Step:
        core = self._core
        core.do_simulation(controls(self.limits, action), core.frame_skip)
        qpos, qvel, box = core.data.qpos, core.data.qvel, self._healthy
        if not _is_within(box, qpos, qvel):
            if not core.is_healthy:
                return None, 0.0, True, False, {}
            joints = np.concatenate((qpos, qvel))
            box[:] = np.minimum(box[0], joints), np.maximum(box[1], joints)
        return None, 0.0, False, False, {}


def _agrees(view: BareView) -> bool:
    """Compare bare steps with the env's own, on copies of its data: as it stands, and bent far over."""
    core: Any = view.plant
    own, action, endings = core.data, 0.3 * core.action_space.high, set()
    try:
        for bend in (0.0, 1.5):
            results = []
            for step in (core.step, view.step):
                core.data = copy.copy(own)
                core.set_state(core.init_qpos + bend, core.init_qvel)
                results.append(np.append([step(action)[2:4] for _ in range(2)], usual_state(core)))
            if not np.array_equal(results[0], results[1]):
                return False
            endings.add(bool(results[0][0]))
    finally:
        core.data = own
    return len(endings) == 2


def simulated_view(system: System, plant: gym.Env) -> PlantView:
    """Return a simulator's view: a bare one if that gives the very same states and endings."""
    engines_own = system.get_state in (find_state, joint_state) or isinstance(
        system.get_state, EngineState
    )
    suits = engines_own and system.set_state is not None and system.failed_step is None
    if suits and is_mujoco(plant) and has_stock_step(plant) and _agrees(view := BareView(system, plant)):
        return view
    return PlantView(system, plant)
