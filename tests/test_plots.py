import numpy as np
from support import HOVER, TINY_PAPER

import safe_shield as ss
from safe_shield import plots


def test_every_map_shows_its_own_beliefs_on_one_scale(paper):
    before = paper.copy()
    paper.add_recoveries(paper.landmarks.states[:20], np.ones(20, bool))
    images = [axes.images[0] for axes in plots.plot_adaptation(before, paper).axes if axes.images]
    expected = [
        getattr(s.beliefs, layer) for layer in ("prior", "feedback", "fused") for s in (before, paper)
    ]
    for image, beliefs in zip(images, expected, strict=True):
        np.testing.assert_array_equal(image.get_array().T.ravel(), beliefs[:, 0])
        assert image.get_clim() == (0, 1) and image.origin == "lower"


def test_a_three_dimensional_shield_can_be_drawn(system):
    shield = ss.fit_shield(system, dimensions=3, cells=6, **TINY_PAPER)
    assert plots.plot_safe_region(shield).axes[0].images[0].get_array().shape == (6, 6)
    figure = plots.plot_embedding(shield, shield.landmarks.states[:9], np.ones(9))
    assert [len(axes.collections[0].get_offsets()) for axes in figure.axes] == [200, 200, 9]


def test_a_slice_shows_the_safety_of_the_states_at_its_pixels(shield):
    figure = plots.plot_slice(
        {"a": shield, "b": shield}, (2, 8), HOVER, ranges=[(-1, 3), (-6, 2)], resolution=4
    )
    image = figure.axes[1].images[0]
    state = HOVER.copy()
    state[[2, 8]] = 2.5, -1  # The last column, and the third row.
    assert image.get_array()[2, 3] == shield.safety(state) > 0.5 > image.get_array()[0, 1]
    assert tuple(image.get_extent()) == (-1, 3, -6, 2)


def test_the_twins_picture_sets_its_error_beside_the_simulators(learned):
    nominal, twin = (
        [bar.get_height() for bar in bars] for bars in plots.plot_twin(learned).axes[0].containers
    )
    assert max(twin) < 1e-3 < 0.05 < max(nominal)
