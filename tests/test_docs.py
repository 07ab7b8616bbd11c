import ast
import importlib
import os
import re
import subprocess
import sys

import numpy as np
import pytest
import site_hooks
from support import HOVER, ROOT

from benchmarks.subjects.headers import CompiledHeader
from safe_shield.settings import PRESETS

# Runs each page as a script of its own. A fit that an earlier page asked for, in the very same words, is
# copied from there.
SHARING_A_FIT = """
import contextlib, runpy, sys
import safe_shield as ss

fit_shield, fits = ss.fit_shield, {}

def shared(system, **settings):
    code = system.make_env.__code__
    key = repr((code.co_code, code.co_consts, vars(system) | {"make_env": None}, settings))
    if key not in fits:
        fits[key] = fit_shield(system, **settings)
    return fits[key].copy()

ss.fit_shield = shared
for page in sys.argv[1:]:
    with open(page + ".out", "w", encoding="utf-8") as out, contextlib.redirect_stdout(out):
        runpy.run_path(page, run_name="__main__")
print(len(fits))
"""


def code_of(page, language="python"):
    return "\n".join(
        re.findall(rf"```{language}\n(.*?)```", (ROOT / page).read_text("utf-8"), re.DOTALL)
    )


def python(folder, *arguments, **environment):
    done = subprocess.run(
        [sys.executable, *arguments],
        cwd=folder,
        env=os.environ | environment,
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0 and "ShieldWarning" not in done.stderr, done.stderr
    return done.stdout


def run_page(page, folder):
    """Run a page's Python as a script, the way that a reader would, and return what it prints."""
    (folder / "page.py").write_text(code_of(page), encoding="utf-8")
    return python(folder, "page.py")


def assert_protects(printed, fewest):
    crashes, handovers = map(int, re.search(r"(\d+) crashes, (\d+) hand-overs", printed).groups())
    assert handovers >= fewest and crashes <= 0.03 * handovers, printed


def test_the_pages_on_cartpole_run_and_prevent_crashes(tmp_path):
    pages = {
        "readme.py": "README.md",
        "own.py": "docs/your-own-env.md",
        "training.py": "docs/training.md",
    }
    for script, page in pages.items():
        (tmp_path / script).write_text(code_of(page), encoding="utf-8")
    fits = python(tmp_path, "-c", SHARING_A_FIT, *pages, SDL_VIDEODRIVER="dummy")
    for script in pages:
        assert_protects((tmp_path / f"{script}.out").read_text("utf-8"), 95)
    assert int(fits) == 1 and list(tmp_path.glob("videos/*.mp4"))


def test_the_hardware_page_runs_and_its_c_hands_over_and_back(system, tmp_path):
    assert_protects(run_page("docs/hardware.md", tmp_path), 2)
    header = CompiledHeader(tmp_path / "quad.h", code_of("docs/hardware.md", "c"))
    hover = system.features_of(HOVER[None]).astype(np.float32)
    steps = [(hover, 0), (hover * np.nan, 0), (hover, 0), *[(hover, 1)] * system.settle_steps]
    flies = [header.library.backup_must_fly(features.ctypes, recovered) for features, recovered in steps]
    assert flies == [0, 1, 1, *[1] * (system.settle_steps - 1), 0]


def test_the_page_on_a_trained_agent_runs_and_gives_verdicts(tmp_path):
    printed = run_page("docs/trained-agent.md", tmp_path)
    assert printed.count("the agent earns") >= 2 and int(re.search(r"(\d+) crashes, ", printed)[1]) <= 1


def test_the_page_on_constraints_runs_and_pays_no_cost(tmp_path):
    printed = run_page("docs/constraints.md", tmp_path)
    assert len(re.findall(r"^0\.0 cost, [1-9]\d* corrections$", printed, re.MULTILINE)) == 2
    assert "can be trusted" in printed and re.search(r"^0\.0 against [1-9]", printed, re.MULTILINE)


def test_links_lead_somewhere_else():
    for page in [ROOT / "README.md", *(ROOT / "docs").rglob("*.md")]:
        for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text(encoding="utf-8")):
            path = page.parent / target
            assert path.exists() and not path.samefile(page), f"{page.name} links to {target}"


@pytest.mark.parametrize("package", ["", ".agents", ".envs", ".plots"])
def test_the_reference_has_every_public_name(package):
    text = "".join(page.read_text("utf-8") for page in (ROOT / "docs/reference").glob("*.md"))
    names = importlib.import_module(f"safe_shield{package}").__all__
    assert [name for name in names if f"::: safe_shield{package}.{name}\n" not in text] == []


def test_the_reference_explains_every_setting():
    rows = re.findall(r"^\| `(\w+)` \|.*\| \S.{9,} \|$", site_hooks.settings_tables(), re.MULTILINE)
    assert sorted(rows) == sorted(PRESETS["default"].as_dict())


def words_of(node):
    parts = (each.value for each in ast.walk(node) if isinstance(each, ast.Constant))
    return " ".join(part for part in parts if isinstance(part, str))


def test_the_page_of_warnings_quotes_each_one_and_no_other():
    rows = re.findall(r'^\| (".*?") \|', (ROOT / "docs/warnings.md").read_text("utf-8"), re.MULTILINE)
    quotes = [quote for row in rows for quote in re.findall('"(.*?)"', row)]
    paths = [path for folder in ("safe_shield", "agents") for path in (ROOT / folder).rglob("*.py")]
    trees = [ast.parse(path.read_text("utf-8")) for path in paths]
    source = " ".join(map(words_of, trees))
    assert [quote for quote in quotes if quote not in source] == []
    calls = [node for tree in trees for node in ast.walk(tree) if isinstance(node, ast.Call)]
    warned = [
        words_of(call) for call in calls if re.search(r"(^|driver\.)warn$", ast.unparse(call.func))
    ]
    spelled_out = [text for text in warned if len(text) > 30]  # The others pass a message on.
    assert [text for text in spelled_out if not any(quote in text for quote in quotes)] == []
    assert len(spelled_out) > 20
