import ast
import graphlib
import os
import shutil
import subprocess
import sys
import zipfile

from support import ROOT

import safe_shield
from safe_shield.compiling import compiled


def test_the_wheel_holds_every_module_under_our_name_and_runs_from_anywhere(tmp_path):
    source, homes = (
        tmp_path / "source",
        {"safe_shield": "", "envs": "safe_shield/", "agents": "safe_shield/"},
    )
    for folder in homes:
        shutil.copytree(ROOT / folder, source / folder, ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, source)
    subprocess.run(
        [sys.executable, "-m", "build", "-wnx", "-o", tmp_path, source], check=True, capture_output=True
    )
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        modules = {name for name in wheel.namelist() if name.endswith(".py")}
        wheel.extractall(tmp_path / "site")
    assert modules == {
        prefix + path.relative_to(source).as_posix()
        for folder, prefix in homes.items()
        for path in (source / folder).rglob("*.py")
    }
    code = "import safe_shield.envs as envs; print(envs.__file__)"
    environment = os.environ | {"PYTHONPATH": str(tmp_path / "site")}
    found = subprocess.check_output(
        [sys.executable, "-c", code], cwd=tmp_path, env=environment, text=True
    )
    assert found.startswith(str(tmp_path / "site"))


def test_every_public_name_loads():
    assert [getattr(safe_shield, name).__name__ for name in safe_shield.__all__] == safe_shield.__all__


def imports_of(path):
    """List the package's own modules that a file imports, at any depth of its code, to run it."""
    tree = ast.parse(path.read_text("utf-8"))
    code = [each for each in tree.body if not ast.unparse(each).startswith("if TYPE_CHECKING:")]
    nodes = [node for each in code for node in ast.walk(each) if isinstance(node, ast.ImportFrom)]
    names = {f"{node.module}.{each.name}" for node in nodes for each in node.names} | {
        node.module for node in nodes
    }
    return {name for name in names if name.startswith("safe_shield.")}


# From the ground up. The package's other single files lie beneath them all.
FLOORS = [
    "policies",
    "simulation",
    "map",
    "twin",
    "core",
    "logs",
    "files",
    "backup",
    "fitting",
    "supervision",
    "wrappers",
    "shield",
    "fit",
    "evaluation",
    "plots",
    "envs",
    "agents",
    "cli",
    "__main__",
]


def floor_of(module):
    room = module.split(".")[1]
    assert room in FLOORS or room == "settings" or (ROOT / "safe_shield" / f"{room}.py").exists(), room
    return FLOORS.index(room) if room in FLOORS else -1


def test_imports_run_one_way():
    paths = [path for top in ("safe_shield", "envs", "agents") for path in (ROOT / top).rglob("*.py")]
    paths.remove(ROOT / "safe_shield/__init__.py")
    names = [".".join(path.relative_to(ROOT).with_suffix("").parts) for path in paths]
    graph = {
        f"safe_shield.{name.removeprefix('safe_shield.')}": imports_of(path)
        for name, path in zip(names, paths, strict=True)
    }
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) >= len(paths)  # A circle raises.
    for module, imported in graph.items():
        upward = {name for name in imported if floor_of(name) > floor_of(module)}
        assert not upward, module


def test_kernels_compile_in_memory_where_no_cache_can_be_written():
    scope = {}
    exec("def double(x): return 2 * x", scope)  # It has no file for a cache to lie beside.
    assert compiled()(scope["double"])(4) == 8
