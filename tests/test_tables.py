"""The manual's tables are written from results."""

import json

import pytest
import write_tables
from support import ROOT

from benchmarks.tables.text import crash_cells, mean_and_range


def test_crashes_are_pooled_and_read_without_a_key():
    rows = [{"episodes": 4000, "crashes": crashes} for crashes in (0, 1, 0)]
    rows[0]["timeouts"] = 1
    assert crash_cells(rows) == {"Crashes": "2 in 12,000 (0.02%)", "95% upper limit": "0.06%"}
    almost_all = [crash_cells([{"episodes": 900, "crashes": count}])["Crashes"] for count in (899, 900)]
    assert almost_all == ["899 in 900", "900 in 900 (100%)"]
    assert [mean_and_range(each) for each in ([0.97, 0.971], [0.74, 0.76, 0.72])] == [
        "0.97",
        "0.74 (0.72 to 0.76)",
    ]


def test_every_table_has_a_place_in_the_manual_and_every_place_a_table():
    texts = [page.read_text("utf-8") for page in write_tables.pages(ROOT)]
    places = [place for text in texts for place in write_tables.PLACE.finditer(text)]
    assert {place[2] for place in places} == set(write_tables.LAYOUTS)
    assert [place[2] for place in places if "| --- |" not in place[0]] == []


@pytest.mark.parametrize("quick", [False, True])
def test_only_full_results_are_written_and_a_cut_is_named(tmp_path, quick):
    section = {
        "command": "python scripts/bench.py speed.fit-growth --seed 9",
        "commit": "abc1234",
        "machine": {"cores": 2, "processor": "Z80"},
        "quick": quick,
        "fits": {"a": ["budget"], "b": []},
        "tables": {"Fit": {"default": {"seconds": 61.2, "peak_MB": 1234.0}}},
    }
    (tmp_path / "speed").mkdir()
    (tmp_path / "speed/results.json").write_text(json.dumps({"fit-growth": section}))
    other = "<!-- table: modes -->\nOld.\n<!-- end -->\n"
    (page := tmp_path / "README.md").write_text(old := other.replace("modes", "fit-growth") + other)
    write_tables.main(["--runs", str(tmp_path), "--root", str(tmp_path)])
    new = page.read_text()
    said = ("| Default | 61 s | 1,234 MB |", section["command"], "Z80", "abc1234", "cut 1 of 2 fits")
    assert new == old if quick else all(each in new for each in said) and new.endswith(other)
