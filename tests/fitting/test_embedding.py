import numpy as np
import pytest
from dtaidistance import dtw_ndim
from hypothesis import given, settings
from hypothesis import strategies as st

from safe_shield.fitting.dtw import dtw_blocks, dtw_matrix
from safe_shield.fitting.embedding import neighbour_probabilities
from safe_shield.fitting.neighbours import distance_blocks, nearest_neighbours


def walks(count, size, seed=0):
    rng = np.random.default_rng(seed)
    return [rng.normal(size=(rng.integers(1, 25), size)).cumsum(axis=0) for _ in range(count)]


@settings(max_examples=15)
@given(st.integers(2, 150), st.integers(1, 13), st.integers(0, 99))
def test_dtw_matches_dtaidistance(count, size, seed):
    paths = walks(count, size, seed)
    expected = dtw_ndim.distance_matrix_fast(paths, parallel=False)
    np.testing.assert_allclose(dtw_matrix(paths), expected, rtol=1e-4, atol=1e-5)


@pytest.mark.parametrize("delta", [0.0, 0.05, 2.0])
@pytest.mark.parametrize(
    "blocks", [dtw_blocks, lambda paths: distance_blocks(paths, dtw_ndim.distance_fast)]
)
def test_neighbours_are_those_of_the_full_modified_matrix(delta, blocks):
    paths, labels = walks(140, 3), np.arange(140) % 9 == 0
    matrix = dtw_matrix(paths).astype(float)
    modified = (
        matrix / matrix.max() + delta * (labels[:, None] != labels) + np.diag(np.full(140, np.inf))
    )
    indices, distances = nearest_neighbours(blocks(paths), labels, delta, 30)
    np.testing.assert_allclose(distances, np.sort(modified)[:, :30], rtol=1e-4)
    np.testing.assert_allclose(distances, np.take_along_axis(modified, indices, 1), rtol=1e-4)


def test_each_row_has_the_perplexity_asked_for():
    distances = np.sort(np.random.default_rng(0).random((50, 120))) * np.logspace(-6, 0, 50)[:, None]
    p = neighbour_probabilities(distances, 40, 1e-4)
    np.testing.assert_allclose(-(p * np.log(p + 1e-300)).sum(axis=1), np.log(40), atol=1e-4)
