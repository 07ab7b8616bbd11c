import numpy as np
from support import TINY_PAPER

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
