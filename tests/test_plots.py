import io
from types import SimpleNamespace

import numpy as np
import pytest
from matplotlib.backends.backend_agg import RendererAgg
from support import HOVER, PUSH, rail_system, run_episode, shielded_rail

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


def test_a_three_dimensional_shield_can_be_drawn(fitted_paper_3d):
    shield = fitted_paper_3d
    assert plots.plot_safe_region(shield).axes[0].images[0].get_array().shape == (8, 8)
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


def hand_overs(figure):
    return {marks.get_label(): len(marks.get_offsets()) for marks in figure.axes[0].collections}


def test_the_safe_region_tells_the_look_aheads_hand_overs_from_the_maps(learned_rail):
    by_the_map = len(learned_rail.feedback)
    assert "look-ahead" not in plots.plot_safe_region(learned_rail).get_suptitle()
    for seed in range(3):
        run_episode(shielded_rail(learned_rail, look_ahead=True), PUSH, seed=seed)
    figure = plots.plot_safe_region(learned_rail)
    assert hand_overs(figure) == {
        "Recovered; the look-ahead had let the agent go this far (3)": 3,
        f"Recovered; the map had let it go this far ({by_the_map})": by_the_map,
        "Not recovered (0)": 0,
    }
    assert "look-ahead" in figure.get_suptitle()


@pytest.mark.parametrize("threshold", [0.0, 0.5, 0.97])
def test_just_the_open_cells_are_green(rail, threshold):
    rail.threshold = threshold
    image = plots.plot_safe_region(rail).axes[0].images[0]
    safety = np.append(image.get_array(), threshold)
    red, green, *_ = image.to_rgba(safety[None])[0].T
    np.testing.assert_array_equal(green > red + 0.1, safety > threshold)


@pytest.mark.parametrize(("columns", "enlarged"), [(0, []), (2, [(26, 30)]), (30, [])])
def test_a_narrow_strip_of_open_cells_is_enlarged(rail, columns, enlarged):
    is_open = np.repeat(np.arange(60) >= 60 - columns, 60)
    rail.beliefs.fused = np.where(is_open[:, None], [1.0, 0, 0], [0, 1.0, 0])
    whole, *others, _ = plots.plot_safe_region(rail).axes
    assert whole.get_xlim() == (-30, 30) and [axes.get_xlim() for axes in others] == enlarged


@pytest.mark.parametrize("name", [r"$\foo$", r"_a_b costs $1, or \$2 and $3"])
def test_a_users_names_are_drawn_as_written(learned, monkeypatch, name):
    def drawn(figure):
        texts = []
        monkeypatch.setattr(
            RendererAgg,
            "draw_text",
            lambda _, gc, x, y, text, *a, ismath, **k: texts.append((text, ismath)),
        )
        figure.savefig(io.BytesIO(), dpi=20)
        return sum(text.count(name) for text, ismath in texts if not ismath)

    assert drawn(plots.plot_training({name: [[1, 2, 0], [2, 3, 1]]})) == 2
    curves, ticks = {name: [{name: 1}, {name: 2}]}, {"xticks": [1], "xticklabels": [name]}
    assert drawn(plots.plot_curves(curves, name, [name], title=name, **ticks)) == 5
    assert drawn(plots.plot_shields({name: learned})) == 1
    figure = plots.plot_slice({name: learned}, (2, 8), {name: HOVER}, labels=(name, name), resolution=4)
    assert drawn(figure) == 4
    twin = SimpleNamespace(
        estimate=learned.twin.estimate,
        problem="none",
        trusted=True,
        parameters={name: 1},
        describe=lambda: name,
    )
    system = SimpleNamespace(parameters={name: (0, 1, 2)})
    assert drawn(plots.plot_twin(SimpleNamespace(twin=twin, system=system, state_size=12))) == 2


def test_episodes_are_drawn_where_the_agent_went_under_the_systems_names(learned_rail):
    learned_rail.system = rail_system(state_names=["place ($)", "speed (m/s)"])
    env = shielded_rail(learned_rail, look_ahead=True, adapt=False)
    axes = plots.plot_episodes(env, lambda _: PUSH, ("speed", 0), episodes=2).axes[0]
    assert (axes.get_xlabel(), axes.get_ylabel()) == ("speed (m/s)", "place ($)")
    paths = [line.get_xydata() for line in axes.lines]
    np.testing.assert_allclose(np.diff(paths[0][:, 0]), 0.1)
    np.testing.assert_array_equal(axes.collections[-1].get_offsets(), [path[-1] for path in paths])


@pytest.mark.parametrize(
    ("keywords", "cause"),
    [
        ({"entries": ("rol", "pitch")}, "does not name one entry"),
        ({"entries": ("roll", 3)}, "two different"),
        ({"paths": [np.zeros((4, 2))]}, "each of paths"),
        ({"interventions": HOVER}, "interventions"),
    ],
)
def test_a_slice_names_what_it_cannot_draw(shield, keywords, cause):
    with pytest.raises(ValueError, match=cause):
        plots.plot_slice(shield, **{"entries": (0, 1), "state": HOVER} | keywords)


def test_a_plain_envs_entries_are_named_for_its_attributes(fitted_hazards):
    assert {"position[0]", "hazards[3, 1]"} < set(fitted_hazards.system.entry_names(14))


@pytest.mark.parametrize("names", ["xv", [1, 2], ["x"]])
def test_names_that_do_not_fit_the_state_are_refused(names):
    with pytest.raises(ss.BadSystemError, match="state_names"):
        ss.check_system(rail_system(state_names=names))
