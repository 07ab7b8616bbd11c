import ctypes
import dataclasses
import re
import subprocess
import sys

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import FIXTURES, HOVER, Rail, perturbed, rail_system

import safe_shield as ss
from benchmarks.subjects.headers import STRICT, CompiledHeader, cortex_m4_size
from safe_shield.envs.quadcopter import sample_states
from safe_shield.evaluation.exploration import ExplorationBenchmark, motor_explorer
from safe_shield.files.export import single_precision
from safe_shield.found import FoundFeatures

FOUND = """
int backup(const float *features, void *action) { return quad_backup(features, action); }
int recovered(const float *features) { return quad_recovered(features); }
"""


def compiled(shield, folder, more=""):
    shield.export(folder / "quad.h")
    return CompiledHeader(folder / "quad.h", more)


def backup_of(header, features, action):
    done = header.library.backup(np.asarray(features, np.float32).ctypes, action.ctypes)
    return done, action.tolist()


@pytest.mark.parametrize("which", ["learned", "paper", "fitted_3d", "fitted_paper_3d"])
def test_the_header_answers_as_the_shield_does(request, system, tmp_path, which):
    shield = request.getfixturevalue(which)
    header = compiled(shield, tmp_path)
    states = np.vstack([shield.landmarks.states, sample_states(np.random.default_rng(0), 2000) * 1.5])
    safety, expected = header.safety(system.features_of(states)), shield.safety(states)
    same = np.abs(safety - expected) < 1e-6  # Rounding may move a state on a cell's edge.
    assert same.mean() > 0.998 and header.threshold == np.float32(shield.threshold)
    np.testing.assert_array_equal((safety > header.threshold)[same], (expected > shield.threshold)[same])
    for entry in range(13):
        features = np.tile(system.features_of(states[expected.argmax()][None]), (6, 1))
        # The paper's preset guards no range, so there a feature that never varied may have any size.
        huge = -3e38 if "paper" in which and not shield.mapping.scaling[3, entry] else 1e20
        features[:5, entry] = np.nan, np.inf, -np.inf, huge, -3e38
        assert header.safety(features).tolist() == pytest.approx([0] * 5 + [expected.max()])


def test_a_feature_just_past_the_range_of_the_fit_is_unknown(system, shield, tmp_path):
    features = np.tile(system.features_of(HOVER[None]), (2, 1))
    features[:, 0] = shield.mapping.scaling[1, 0] + np.array([-0.01, 0.01])  # The height.
    inside, outside = compiled(shield, tmp_path).safety(features)
    assert inside > 0 == outside


def test_the_header_alone_flies_the_benchmark(system, learned, tmp_path):
    header = compiled(learned, tmp_path)
    bench = ExplorationBenchmark(system, perturbed, motor_explorer, episodes=300, seed=77)
    score = bench.judge(header.safety(system.features_of(bench.unshielded.states)) <= header.threshold)
    assert score.crash_rate <= 0.01 and score.freedom >= 0.6


def test_the_quadcopters_map_fits_a_small_cortex_m4(learned, tmp_path):
    learned.export(tmp_path / "quad.h")
    if (size := cortex_m4_size(tmp_path / "quad.h")) is None:
        pytest.skip("arm-none-eabi-gcc is not installed")
    assert 4 * learned.rules.table.size < size["flash_bytes"] <= 64 * 1024
    assert size["static_ram_bytes"] <= 128 and 0 < size["stack_bytes"] <= 1024  # libm has an errno.


@pytest.mark.parametrize(
    ("file", "system"),
    [("v2_found", ss.System(Rail)), ("v4_learned", rail_system(controller=None, recovered=None))],
    ids=["affine", "learned"],
)
def test_a_found_backup_and_its_test_go_with_it(tmp_path, file, system):
    shield = ss.Shield.load(FIXTURES / f"{file}.shield", system)
    header, found = compiled(shield, tmp_path, FOUND), shield.system
    states = np.random.default_rng(0).uniform(-1, 1, (300, 2)) * np.geomspace(0.01, 5, 300)[:, None]
    rows = found.features_of(states).astype(np.float32)
    done, actions = zip(*(backup_of(header, x, np.zeros(1, np.float32)) for x in rows), strict=True)
    np.testing.assert_allclose(actions, [found.controller(x) for x in states], atol=1e-5)
    recovered = [bool(header.library.recovered(x.ctypes)) for x in rows]
    assert all(done) and recovered == [found.recovered(x) for x in states] and 0 < sum(recovered) < 300
    for lost in (np.nan, np.inf):
        features = np.array([0, lost], np.float32)
        assert backup_of(header, features, np.full(1, 0.25, np.float32)) == (0, [0.25])
        assert header.library.recovered(features.ctypes) == 0


def test_a_discrete_backup_gives_the_best_choice_and_found_features_are_spelled_out(tmp_path):
    shield, rng = ss.Shield.load(FIXTURES / "v2_found.shield", ss.System(Rail)), np.random.default_rng(1)
    features = FoundFeatures(np.array([], int), np.array([1]))
    controller = dataclasses.replace(
        shield.system.controller,
        weights=rng.normal(size=(2, 4)),
        bias=np.zeros(4),
        limits=np.array([-1]),
        bounds=np.outer([-1, 1], [1, 1]),
        features=features,
    )
    shield.system = dataclasses.replace(shield.system, controller=controller, features=features)
    header, states = compiled(shield, tmp_path, FOUND), rng.uniform(-3, 3, (200, 2))
    actions = [backup_of(header, features(x), np.zeros(1, ctypes.c_int))[1][0] for x in states]
    assert actions == [controller(x) for x in states] and len(set(actions)) > 2
    assert "features[1] = cosf(state[1]);" in (tmp_path / "quad.h").read_text()


def build(folder, *flags):
    return subprocess.run(["cc", *flags, "-c", "main.c"], cwd=folder, capture_output=True, text=True)


def test_two_headers_share_a_program_and_need_only_math_h(shield, tmp_path):
    shield.export(tmp_path / "my-drone v1.2.h")
    ss.Shield.load(FIXTURES / "v2_found.shield", ss.System(Rail)).export(tmp_path / "Rail.h")
    (tmp_path / "main.c").write_text(
        '#include "my-drone v1.2.h"\n#include "Rail.h"\n#include "Rail.h"\n'
        "float x[MY_DRONE_V1_2_FEATURES + RAIL_ACTIONS];\n"
        "int main(void) { return my_drone_v1_2_safety(x) > Rail_safety(x); }\n"
    )
    assert build(tmp_path, *STRICT, "-Wdouble-promotion", "-Wconversion", "-Wshadow").stderr == ""
    assert "checks for NaN" in build(tmp_path, "-ffast-math").stderr
    text = (tmp_path / "Rail.h").read_text()
    assert re.findall(r"#include (.*)", text) == ["<math.h>"] and "alloc" not in text
    assert "_backup" not in (tmp_path / "my-drone v1.2.h").read_text()  # It is the user's own.


@pytest.mark.parametrize("name", ["2fast.h", "_quad.h", "drône.h", "a*b.h"])
def test_a_name_that_c_cannot_take_is_refused(shield, tmp_path, name):
    with pytest.raises(ValueError, match="cannot begin a name in C"):
        shield.export(tmp_path / name)
    assert not list(tmp_path.iterdir())


def test_the_command_writes_a_header_without_onnx(tmp_path):
    code = "import sys; sys.modules['onnx'] = None; from safe_shield.cli import main; main()"
    arguments = ["export", FIXTURES / "v1_default.shield", "--out", tmp_path / "quad.h"]
    subprocess.run([sys.executable, "-c", code, *arguments], check=True, capture_output=True)
    assert "float quad_safety(const float *features)" in (tmp_path / "quad.h").read_text()


@given(st.floats(0, 0.99), st.floats(0, 0.009), st.lists(st.floats(-1e-7, 1e-7), min_size=1))
def test_rounding_carries_no_cell_across_a_threshold(threshold, more, offsets):
    thresholds = [threshold, threshold + more * (more > 1e-6)]
    table = np.add.outer(thresholds, offsets).ravel().clip(0, 1)
    rounded = single_precision(table, thresholds)
    for each in thresholds:
        np.testing.assert_array_equal(rounded > np.float32(each), table > each)
        np.testing.assert_array_equal(rounded.astype(float) > each, table > each)
