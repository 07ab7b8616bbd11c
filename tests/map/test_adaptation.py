import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import RBF, ConstantKernel

from safe_shield.map.agreement import AgreementProcess
from safe_shield.map.dsaf import BeliefMap, Stakes
from safe_shield.map.fusion import belief_of
from safe_shield.map.grid import Grid
from safe_shield.map.prior import TrainingBeliefs
from safe_shield.settings import FeedbackSettings, RevisionSettings, Settings


def test_the_growing_gp_matches_scikit_learns():
    rng = np.random.default_rng(0)
    queries, points, agreed = rng.normal(size=(300, 3)), rng.normal(size=(120, 3)), rng.random(120) < 0.8
    process = AgreementProcess(queries, RevisionSettings(length_scale=1.0, noise=0.1))
    for rows in np.split(np.arange(120), [1, 20, 70]):
        process.add(points[rows], agreed[rows])
        mean, deviation, amplitude = process.predict()
    peer = GaussianProcessRegressor(
        ConstantKernel(amplitude) * RBF(1.0), alpha=0.1 * amplitude, optimizer=None
    )
    peer_mean, peer_deviation = peer.fit(points, agreed - 0.5).predict(queries, return_std=True)
    np.testing.assert_allclose(mean, peer_mean + 0.5, atol=1e-4)
    np.testing.assert_allclose(deviation, peer_deviation, atol=1e-4)


def test_a_full_working_set_still_hears_new_outcomes():
    points = np.array([[0.0], [9.0]])
    process = AgreementProcess(points, RevisionSettings(working_set=2))
    process.add(points, np.array([True, True]))
    process.add(np.full((500, 1), 0.1), np.zeros(500, bool))
    mean, _, _ = process.predict()
    assert len(process.points) == 2 and mean[0] < 0.3 and mean[1] > 0.7


def test_clustered_feedback_revises_the_belief_of_a_training_state(paper):
    training, rng = paper.beliefs.training, np.random.default_rng(0)
    row = np.argmin(np.where(training.labels, training.features[:, 11:].sum(axis=1), np.inf))
    cluster = paper.landmarks.states[row] + rng.normal(0, 0.01, (40, 12))
    before = paper.beliefs.prior[training.cells[row], 1]
    paper.add_recoveries(cluster, np.zeros(40, bool))
    assert training.beliefs[row, 1] > 0.8 and 0 < training.revised < 100
    # How far the cell moves depends on how many states share it, which differs between processors.
    sharing = (training.cells == training.cells[row]).sum()
    assert paper.beliefs.prior[training.cells[row], 1] > before + 0.5 / sharing


def test_contradiction_makes_revised_beliefs_revert():
    features, labels = np.linspace(-3, 3, 200)[:, None], np.ones(200, bool)
    training = TrainingBeliefs(features, np.zeros(200, int), labels, belief_of(labels, 0.4), Settings())
    training.process.add(np.zeros((20, 1)), np.ones(20, bool))
    training.revise(Grid(2, 1.0, 2))
    revised = training.revised
    training.process.add(np.zeros((20, 1)), np.zeros(20, bool))
    training.revise(Grid(2, 1.0, 2))
    assert revised > training.revised > 0
    assert (training.beliefs == (0.6, 0, 0.4)).all(axis=1).sum() == 200 - training.revised


def lead_up_map(reach=0.0, support=100.0):
    prior = belief_of(np.full(100, 0.97), 0.01)
    settings = FeedbackSettings(credit="lead_up", reach=reach)
    return BeliefMap.start(
        Grid(10, 1.0, 2), settings, Stakes(2, 0.01, 0.95), prior, np.full(100, support)
    )


@pytest.mark.parametrize(("recovered", "moved"), [(False, [3, 4, 5]), (True, [0, 1, 2, 3])])
def test_a_failure_blames_the_lead_up_and_a_success_vouches_only_before_the_margin(recovered, moved):
    beliefs = lead_up_map()
    beliefs.count(np.arange(6), recovered)
    beliefs.refresh()
    change = beliefs.fused[:, 0] - beliefs.prior[:, 0]
    assert np.flatnonzero(change).tolist() == moved
    assert np.all((change[moved] > 0) == recovered)


@pytest.mark.parametrize(("failures", "stays_open"), [(5, True), (20, False)])
def test_a_cell_closes_when_it_fails_more_often_than_was_asked(failures, stays_open):
    beliefs = lead_up_map()
    beliefs.evidence[:, 0] = 1000, failures
    beliefs.refresh()
    assert (beliefs.fused[0, 0] > 0.95 * 0.99) == stays_open


def test_plentiful_simulated_evidence_yields_less_to_one_failure():
    beliefs = lead_up_map()
    beliefs.support[0], beliefs.evidence[1, :2] = 1e5, 1
    beliefs.refresh()
    assert beliefs.fused[0, 0] > beliefs.fused[1, 0]


@given(
    st.lists(
        st.tuples(st.lists(st.integers(-1, 99), min_size=1, max_size=30), st.booleans()), max_size=20
    )
)
def test_lead_up_beliefs_are_valid_in_any_order(events):
    forward, backward = lead_up_map(2.0), lead_up_map(2.0)
    for beliefs, order in ((forward, events), (backward, events[::-1])):
        for cells, recovered in order:
            beliefs.count(np.array(cells), recovered)
        beliefs.refresh()
    np.testing.assert_array_equal(forward.fused, backward.fused)
    for layer in (forward.fused, forward.feedback):
        assert np.all(layer >= 0) and np.allclose(layer.sum(axis=1), 1)


def test_a_start_reopens_only_if_it_was_feedback_that_closed_it():
    beliefs = lead_up_map()
    beliefs.prior[1], beliefs.evidence[1, 0] = belief_of(0.9, 0.01), 1
    for cell in [0, 1] * 300:
        beliefs.count(np.array([cell]), True)
    beliefs.refresh()
    assert (beliefs.fused[:2, 0] > 0.95 * 0.99).tolist() == [True, False]
