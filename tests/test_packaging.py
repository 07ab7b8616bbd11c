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
    """List the package's own modules that a file imports, at any depth of its code."""
    nodes = [
        node for node in ast.walk(ast.parse(path.read_text("utf-8"))) if isinstance(node, ast.ImportFrom)
    ]
    names = {f"{node.module}.{each.name}" for node in nodes for each in node.names} | {
        node.module for node in nodes
    }
    return {name for name in names if name.startswith("safe_shield.")}


def test_imports_run_one_way():
    paths = [path for path in (ROOT / "safe_shield").rglob("*.py") if path.name != "__init__.py"]
    graph = {".".join(path.relative_to(ROOT).with_suffix("").parts): imports_of(path) for path in paths}
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) >= len(paths)  # A circle raises.
    strangers = {
        "core": "files wrappers",
        "files": "wrappers",
        "twin": "core wrappers fitting",
        "supervision": "wrappers",
    }
    for module, imported in graph.items():
        room = module.split(".")[1]
        unwanted = strangers.get(room, "").split() + ["envs", "agents"] * (room != "cli")
        assert not {name.split(".")[1] for name in imported} & set(unwanted), module


def test_kernels_compile_in_memory_where_no_cache_can_be_written():
    scope = {}
    exec("def double(x): return 2 * x", scope)  # It has no file for a cache to lie beside.
    assert compiled()(scope["double"])(4) == 8
