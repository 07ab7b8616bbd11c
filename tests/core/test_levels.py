"""A stricter setting is never less safe."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import TINY, Rail, explore, listening, rail_system, shielded_rail

import safe_shield as ss


def levels_of(shield):
    """Every level that decides now, or would after an alarm."""
    both = [shield.rules, shield.rules.fallback or shield.rules]
    return np.array(
        [[*rules.levels._replace(resume_threshold=rules.resume_threshold)] for rules in both]
    )


@given(
    st.lists(st.floats(0, 0.98), min_size=1, max_size=4),
    st.sampled_from(["fitted", "revised", "alarmed"]),
)
def test_raising_the_threshold_lowers_no_level_and_lowering_it_is_obeyed(
    fitted_rail, taught_rail, values, stage
):
    shield = (fitted_rail if stage == "fitted" else taught_rail).copy()
    if stage == "alarmed":
        shield.twin.doubt()
    for value in values:
        before, raised = levels_of(shield), value >= shield.threshold
        shield.threshold = value
        assert shield.threshold == value and shield.resume_threshold >= value
        assert (levels_of(shield) >= before).all() or not raised


def test_a_raised_threshold_is_never_looser_than_none_whatever_comes_later(rail, tmp_path):
    raised = rail.copy()
    raised.threshold += 1e-3
    raised.save(tmp_path / "file")
    raised, floor = ss.Shield.load(tmp_path / "file", rail_system()), raised.threshold
    for shield in (rail, raised):
        shield.add_transitions(*zip(*steps_of_a_wobble(), strict=True))
    for stage in ("revised", "alarmed"):
        assert (raised.revision is not None) == (stage == "revised")
        assert (levels_of(raised) >= levels_of(rail)).all() and raised.threshold >= floor
        for shield in (rail, raised):
            shield.twin.doubt()


def steps_of_a_wobble():
    env, rng = Rail(), np.random.default_rng(0)
    env.reset(seed=0)
    for push in rng.uniform(-1, 1, 25).repeat(4):
        before, action = env.cart.copy(), np.clip([push - 2 * env.cart.sum()], -1, 1)
        env.step(action)
        yield before, action, env.cart.copy()


@pytest.mark.parametrize("settings", [{"seed": 1}, {"threshold": 0.8}])
def test_resumed_episodes_get_a_reserve_however_few_were_simulated(settings):
    shield = ss.fit_shield(rail_system(), **TINY | settings)
    at_rest = shield.safety(np.zeros(2))
    assert shield.report.resumed.episodes < 50 and shield.report.resumed.crashes == 0
    assert (shield.threshold + at_rest) / 2 < shield.resume_threshold < at_rest


def test_a_revised_map_has_a_reserve_too(learned_rail):
    assert (
        learned_rail.threshold < learned_rail.resume_threshold == learned_rail.revision.resume_threshold
    )


@pytest.mark.parametrize("look_ahead", [False, True])
@pytest.mark.parametrize("deadline", [1e-9, 1e-4])
def test_no_deadline_is_too_short_to_notice_a_change(learned_rail, deadline, look_ahead):
    env = shielded_rail(
        learned_rail, Rail(power=0.4), adapt=False, look_ahead=look_ahead, deadline=deadline
    )
    with listening() as said:
        explore(env, 1)
    assert any("the plant has changed" in each for each in said)
