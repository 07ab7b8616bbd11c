import numpy as np
import onnxruntime
import pytest
from support import FIXTURES, MAP_ONLY, Rail, perturbed, rail_system

import safe_shield as ss
from safe_shield.envs.quadcopter import sample_states
from safe_shield.evaluation.exploration import ExplorationBenchmark, motor_explorer


def exported(shield, folder):
    """Return a function from features to all the file's outputs, and its metadata."""
    shield.export(folder / "shield.onnx")
    session = onnxruntime.InferenceSession(folder / "shield.onnx")
    return lambda x: session.run(
        None, {"features": np.asarray(x, np.float32)}
    ), session.get_modelmeta().custom_metadata_map


@pytest.mark.parametrize("which", ["learned", "paper", "fitted_3d", "fitted_paper_3d"])
def test_the_file_answers_as_the_shield_does(request, system, tmp_path, which):
    shield = request.getfixturevalue(which)
    run, metadata = exported(shield, tmp_path)
    states = np.vstack([shield.landmarks.states, sample_states(np.random.default_rng(0), 2000) * 1.5])
    (safety,), expected = run(system.features_of(states)), shield.safety(states)
    same = np.abs(safety - expected) < 1e-6  # Rounding may move a state on a cell's edge.
    assert (
        safety.shape == expected.shape
        and same.mean() > 0.998
        and float(metadata["threshold"]) == shield.threshold
    )
    np.testing.assert_array_equal(
        (safety.astype(float) > shield.threshold)[same], (expected > shield.threshold)[same]
    )
    features = np.tile(system.features_of(states[expected.argmax()][None]), (5, 1))
    features[:4, 1] = np.nan, np.inf, -np.inf, 1e20
    assert run(features)[0].tolist() == pytest.approx([0, 0, 0, 0, expected.max()])


def test_the_file_alone_flies_the_benchmark(system, learned, tmp_path):
    run, metadata = exported(learned, tmp_path)
    bench = ExplorationBenchmark(system, perturbed, motor_explorer, episodes=300, seed=77)
    score = bench.judge(
        run(system.features_of(bench.unshielded.states))[0] <= float(metadata["threshold"])
    )
    assert score.crash_rate <= 0.01 and score.freedom >= 0.6


def test_a_found_backup_goes_with_it(tmp_path):
    shield = ss.Shield.load(FIXTURES / "v2_found.shield", ss.System(Rail))
    states = np.random.default_rng(0).uniform(-0.6, 0.6, (200, 2))
    _, actions, recovered = exported(shield, tmp_path)[0](states)
    np.testing.assert_allclose(actions, [shield.system.controller(x) for x in states], atol=1e-5)
    assert recovered.tolist() == [shield.system.recovered(x) for x in states] and recovered.any()


def test_a_custom_mapping_is_refused(tmp_path):
    shield = ss.fit_shield(
        rail_system(),
        mapping=ss.CustomMapping(lambda x: x, 2.0),
        episodes=600,
        cells=20,
        n_jobs=1,
        **MAP_ONLY,
    )
    with pytest.raises(ValueError, match="CustomMapping"):
        shield.export(tmp_path / "shield.onnx")
    assert not list(tmp_path.iterdir())
