import re
import subprocess
import sys

import pytest
from support import ROOT


def run_page(name, folder):
    """Run a page's Python as a script, the way that a reader would, and return what it prints."""
    blocks = re.findall(r"```python\n(.*?)```", (ROOT / name).read_text(encoding="utf-8"), re.DOTALL)
    (folder / "page.py").write_text("\n".join(blocks), encoding="utf-8")
    done = subprocess.run([sys.executable, "page.py"], cwd=folder, capture_output=True, text=True)
    assert done.returncode == 0 and "ShieldWarning" not in done.stderr, done.stderr
    return done.stdout


@pytest.mark.parametrize("page", ["README.md", "docs/your-own-env.md", "docs/hardware.md"])
def test_the_pages_code_runs_and_prevents_crashes(page, tmp_path):
    crashes, handovers = re.search(r"(\d+) crashes, (\d+) hand-overs", run_page(page, tmp_path)).groups()
    assert int(handovers) >= (2 if "hardware" in page else 95) and int(crashes) <= 0.03 * int(handovers)


def test_the_page_on_a_trained_agent_runs_and_gives_verdicts(tmp_path):
    printed = run_page("docs/trained-agent.md", tmp_path)
    assert printed.count("the agent earns") >= 2 and int(re.search(r"(\d+) crashes, ", printed)[1]) <= 1


def test_links_lead_somewhere():
    for page in [ROOT / "README.md", *(ROOT / "docs").glob("*.md")]:
        for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text(encoding="utf-8")):
            assert (page.parent / target).exists(), f"{page.name} links to {target}"
