import os
import shutil
import subprocess
import sys
import zipfile

from support import ROOT

import safe_shield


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
