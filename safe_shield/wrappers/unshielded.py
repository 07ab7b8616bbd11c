"""An env without a shield that counts its crashes as a shielded one does, for comparisons."""

from typing import Any

import gymnasium as gym

from safe_shield.access import find_layer
from safe_shield.simulation.endings import with_cost
from safe_shield.system import System
from safe_shield.view import PlantView


class CrashCounter(gym.Wrapper):
    """Terminates an episode when the system fails, and counts that in `crash_count`.

    A step that only costs ends nothing, and counts once in an episode.
    """

    def __init__(self, env: gym.Env, system: System) -> None:
        super().__init__(env)
        self._view = PlantView(with_cost(system)[0], find_layer(env, system.backup_layer))
        self.crash_count, self._costly = 0, False

    def reset(self, **keywords: Any) -> tuple[Any, dict[str, Any]]:
        self._costly = False
        return self.env.reset(**keywords)

    def step(self, action: Any) -> tuple[Any, Any, bool, bool, dict[str, Any]]:
        result = observation, reward, terminated, truncated, info = self.env.step(action)
        view = self._view
        if view.only_costs(result):
            self.crash_count += not self._costly
            self._costly = True
            return result
        # Only `failed` needs the state, which a system from one line may have no way to read.
        crashed = (
            view.reports_crash(result)
            if view.system.failed is None
            else view.crashed(view.state(), result)
        )
        self.crash_count += crashed
        return observation, reward, terminated or crashed, truncated and not crashed, info
