"""Safe Shield: let a reinforcement-learning agent explore a system without crashing it.

Importing the package registers the ids of its envs. Everything else loads on first use, so that
the command line starts quickly and a process that only runs a shield never imports torch.
"""

import importlib
import pkgutil
from typing import TYPE_CHECKING, Any

import gymnasium

from safe_shield.version import __version__ as __version__

if TYPE_CHECKING:
    from safe_shield.errors import BadSystemError, ShieldFileError, ShieldWarning
    from safe_shield.fit import fit_shield
    from safe_shield.map.mapping import CustomMapping
    from safe_shield.shield import Shield
    from safe_shield.supervision.supervisor import Supervisor
    from safe_shield.system import System
    from safe_shield.twin.outlook import check_system
    from safe_shield.wrappers.sharing import SharedShieldVectorEnv
    from safe_shield.wrappers.wrapper import SafetySupervisorWrapper

# In a checkout, `envs/` and `agents/` sit beside this folder and are installed under it.
__path__ = pkgutil.extend_path(__path__, __name__)

__all__ = [
    "BadSystemError",
    "CustomMapping",
    "SafetySupervisorWrapper",
    "SharedShieldVectorEnv",
    "Shield",
    "ShieldFileError",
    "ShieldWarning",
    "Supervisor",
    "System",
    "check_system",
    "fit_shield",
]

_HOMES = {
    "BadSystemError": "errors",
    "CustomMapping": "map.mapping",
    "SafetySupervisorWrapper": "wrappers.wrapper",
    "SharedShieldVectorEnv": "wrappers.sharing",
    "Shield": "shield",
    "ShieldFileError": "errors",
    "ShieldWarning": "errors",
    "Supervisor": "supervision.supervisor",
    "System": "system",
    "check_system": "twin.outlook",
    "fit_shield": "fit",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})


_PERTURBED: dict[str, Any] = {"mass": 0.8, "max_lift": 145.0}
for _id, _plant in {
    "SafeShield/Quadcopter-v0": {},
    "SafeShield/QuadcopterPerturbed-v0": _PERTURBED,
    "SafeShield/QuadcopterRoom-v0": {"room": True},
    "SafeShield/QuadcopterRoomPerturbed-v0": _PERTURBED | {"room": True},
}.items():
    gymnasium.register(
        _id,
        entry_point="safe_shield.envs.quadcopter.env:make_quadcopter",
        max_episode_steps=250,
        kwargs=_plant,
    )
for _id, _plant in {
    "SafeShield/Hazards-v0": {},
    "SafeShield/HazardsPerturbed-v0": {"strength": 2.6, "gusts": 0.02},
}.items():
    gymnasium.register(
        _id, entry_point="safe_shield.envs.hazards:HazardsEnv", max_episode_steps=200, kwargs=_plant
    )
