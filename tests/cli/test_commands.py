import json
import subprocess
import sys

import pytest
from PIL import Image
from support import FIXTURES, TINY

from safe_shield.cli import main

SMALL = [f"--set={name}={value}" for name, value in TINY.items()]
SHIELD = str(FIXTURES / "v1_default.shield")


@pytest.fixture
def command(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def run(*arguments, status=0):
        with pytest.raises(SystemExit) as stopped:
            main(list(arguments))
        out, err = capsys.readouterr()
        assert bool(stopped.value.code) == bool(status), err
        return err if status else json.loads(out) if "--json" in arguments else out

    return run


def test_fit_train_resume_evaluate_plot_and_info(command, tmp_path):
    assert command("fit", "--max-crash-rate", "0.05", *SMALL, "--json")["report"]["upper_bound"] <= 0.05
    first = command(
        "train",
        "--shield",
        "shield.shield",
        "--task",
        "trajectory",
        "--look-ahead",
        "--steps",
        "2000",
        "--json",
    )
    second = command("train", "--resume", "--steps", "4000", "--json")
    assert (first["steps"], second["steps"]) == (2048, 4096)
    assert json.loads((tmp_path / "runs/train/run.json").read_text())["options"]["task"] == "trajectory"
    assert set(command("evaluate", "runs/train", "--episodes", "2", "--json")) == {
        "shield_on",
        "shield_off",
    }
    adapted = "runs/train/shield.shield"
    assert (
        command("info", adapted, "--csv", "log.csv", "--json")["real"]["recoveries"]
        == second["interventions"]
    )
    assert len((tmp_path / "log.csv").read_text().splitlines()) == second["interventions"] + 1
    assert "95% confidence" in command("info", adapted)
    assert [Image.open(name).format for name in command("plot", adapted, "--json")["files"]] == [
        "PNG"
    ] * 4
    assert command("info", adapted, "--json")["twin"]["parameters"] == pytest.approx(
        {"mass": 0.8, "max_lift": 145}, rel=1e-3
    )
    assert command("plot", adapted, "--slice", "2", "8", "--ranges", "0,3,-5,5", "--json")["files"][
        -1
    ].endswith("slice.png")
    assert (
        command("export", adapted, "--json")["threshold"]
        == command("info", adapted, "--json")["threshold"]
    )
    assert (tmp_path / "shield.onnx").stat().st_size > 10_000


def test_a_system_of_ones_own_is_found_in_the_working_folder(command, tmp_path):
    (tmp_path / "my_rail.py").write_text(
        "import support\nprint('noise')\nsystem = support.rail_system()\n"
    )
    assert command("fit", "--system", "my_rail:system", *SMALL, "--json")["system"] == "Rail"
    assert "--system" in command("plot", "shield.shield", status=1)
    result = command(
        "train", "--shield", "shield.shield", "--system", "my_rail:system", "--steps", "9", "--json"
    )
    assert result["steps"] == 2048


def test_a_gymnasium_id_is_a_system_and_the_file_remembers_it(short_search, command):
    assert command("fit", "--system", "CartPole-v1", *SMALL, "--json")["report"]["backup"]["held"] > 10
    result = command("train", "--shield", "shield.shield", "--look-ahead", "--steps", "9", "--json")
    assert result["interventions"] > 50 and result["crashes"] <= 3


def test_a_run_remembers_that_it_was_corrected(command, learned, tmp_path):
    learned.save(tmp_path / "a.shield")
    options = (
        "--shield",
        "a.shield",
        "--correct",
        "--correction-penalty",
        "0.1",
        "--steps",
        "9",
        "--json",
    )
    assert command("train", *options)["interventions"] == 0
    assert json.loads((tmp_path / "runs/train/run.json").read_text())["options"]["correct"] is True
    on, off = (
        command("evaluate", "runs/train", "--episodes", "2", "--json", *flags)["shield_on"]
        for flags in ([], ["--no-correct"])
    )
    assert on["interventions"] == off["corrections"] == 0 < on["corrections"]


def test_the_demo_prints_figures_and_writes_its_files(command, tmp_path):
    result = command("demo", "--steps", "2000", *SMALL, "--set=try_modes=True", "--json")
    assert result["report"]["mode"] == {"look_ahead": True}
    assert result["shielded"]["crashes"] < result["unshielded"]["crashes"] / 3
    assert all((tmp_path / name).stat().st_size for name in result["files"])
    assert Image.open(tmp_path / "runs/demo/handover.gif").n_frames > 10


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["fit", "--system", "drone"], "unknown system"),
        (["fit", "--system", "nowhere:system"], "cannot import"),
        (["fit", "--system", "json:nothing"], "no attribute"),
        (["fit", "--system", "json:loads"], "no arguments"),
        (["fit", "--max-crash-rate", "2"], "max_crash_rate"),
        (["fit", "--set", "perplexty=3"], "did you mean 'perplexity'"),
        (["fit", "--set", "budget"], "NAME=VALUE"),
        (["fit", "--seed", "x"], "--seed"),
        (["fit", "--out", SHIELD], "--force"),
        (["train"], "--shield"),
        (["train", "--resume"], "holds no run"),
        (["train", "--no-shield", "--algorithm", "dqn"], "algorithm"),
        (["train", "--no-shield", "--env", "SafeShield/Nothing-v0"], "Nothing"),
        (["train", "--no-shield", "--env", "CartPole-v1"], "pass --system"),
        (["train", "--shield", SHIELD, "--env", "json:loads"], "no arguments"),
        (["demo", "--set", "seed=1"], "no setting"),
        (["fit", "--system", "./my.py:system"], "without a path"),
        (["train", "--shield", SHIELD, "--system", "cartpole"], "another system"),
        (["train", "--shield", SHIELD, "--env", "CartPole-v1"], "another system"),
        (["evaluate", "."], "holds no run"),
        (["info", "missing.shield"], "check the path"),
        (["info", __file__], "not a shield file"),
        (["plot", SHIELD, "--at", "0,1"], "--slice"),
        (["plot", SHIELD, "--slice", "0", "1", "--at", "0;1"], "commas"),
        (["plot", SHIELD, "--slice", "0", "12"], "entries"),
        (["export", SHIELD, "--out", SHIELD], "the shield itself"),
        (["launch"], "No such command"),
    ],
)
def test_a_mistake_gets_one_line(command, arguments, cause):
    (line,) = command(*arguments, status=1).splitlines()
    assert cause in line


@pytest.mark.parametrize("name", ["demo", "fit", "train", "evaluate", "plot", "export", "info"])
def test_each_command_has_help(command, name):
    assert "--json" in command(name, "--help")


def test_help_imports_nothing_heavy():
    heavy = {"torch", "numba", "scipy", "matplotlib"}
    code = f"import sys, safe_shield.cli; print({heavy} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "set()\n"
