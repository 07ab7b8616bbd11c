import importlib
import json

import pytest
from support import ROOT


@pytest.mark.parametrize(
    ("script", "sections", "pictures"),
    [("reproduce_paper", 4, 6), ("benchmark_safety", 6, 2), ("benchmark_speed", 6, 0)],
)
def test_a_quick_run_writes_every_section(monkeypatch, tmp_path, script, sections, pictures):
    monkeypatch.syspath_prepend(ROOT / "scripts")
    importlib.import_module(script).main(["--quick", "--out", str(tmp_path)])
    results = json.loads((tmp_path / "results.json").read_text())
    assert len(results) == sections and len(list(tmp_path.glob("*.png"))) == pictures
    assert all(
        each["tables"] and each["seed"] == 0 and each["versions"]["numpy"] for each in results.values()
    )
