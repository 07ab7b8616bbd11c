"""The import paths of release 0.1, which lead to the modules' present homes."""

import importlib
import sys
import warnings

_HOMES = {
    "shield": "shield",
    **{name: f"core.{name}" for name in ("feedback", "kernels", "mapping", "recorded", "report")},
    **{name: f"files.{name}" for name in ("container", "identity", "storage")},
    **{name: f"wrappers.{name}" for name in ("layers", "sharing", "wrapper")},
}

warnings.warn(
    "safe_shield.runtime has become safe_shield.core, .files and .wrappers",
    DeprecationWarning,
    stacklevel=2,
)
for _name, _home in _HOMES.items():
    _module = importlib.import_module(f"safe_shield.{_home}")
    globals()[_name] = sys.modules[f"{__name__}.{_name}"] = _module
