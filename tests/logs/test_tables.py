"""A table as it was saved gives the steps of a clean one, or an error that names the cause."""

import io

import numpy as np
import pandas as pd
import pytest
from flights import COLUMNS, MOTORS, STATE, flight, listened_to, rows, table_of
from hypothesis import given, settings
from hypothesis import strategies as st

from safe_shield.envs import balancing
from safe_shield.logs.channels import Channel
from safe_shield.logs.clock import Rhythm
from safe_shield.logs.summary import LogSummary
from safe_shield.logs.table import read_table, resampled
from safe_shield.twin.simulators import Simulators

STATES, COMMANDS = flight(120, noise=1.0, lag=0.03)
CLEAN = table_of(STATES, COMMANDS)
EPOCH = 1_760_000_000_123_456_789


@pytest.fixture
def read(shield, unfitted):
    def add(table, **changes):
        return shield.add_log(table, **COLUMNS | changes), pieces

    pieces = listened_to(shield)
    return add


def noise(size):
    return np.random.default_rng(0).integers(-size, size, len(CLEAN))


def dates(table):
    return pd.Timestamp("2026-03-29", tz="Europe/Berlin") + pd.to_timedelta(table.t, unit="us")


def faster(table):
    """Log four times in each period. The state moves on, and the command is repeated."""
    fast = table.set_index("t").reindex(range(0, table.t.max() + 1, 5000))
    return fast[STATE].interpolate().join(fast[MOTORS].ffill()).reset_index()


SAME = {
    "clean": lambda x: x,
    "a dict of lists": lambda x: x.to_dict("list"),
    "the clock as the index": lambda x: x.set_index("t"),
    "further columns": lambda x: x.assign(mode="hover").iloc[:, ::-1].rename(columns={"z": " z"}),
    "jitter": lambda x: x.assign(t=x.t + noise(6000)),
    "shuffled": lambda x: x.sample(frac=1, random_state=0),
    "newest first": lambda x: x[::-1],
    "a late row": lambda x: x.iloc[np.r_[:30, 31:90, 30, 90:121]],
    "rows twice": lambda x: pd.concat([x[:80], x[50:]]),
    "blank rows": lambda x: x.reindex(np.arange(0, 121, 0.5)),
    "an epoch": lambda x: x.assign(t=(x.t + EPOCH).astype("uint64")),
    "numbers as text": lambda x: x.assign(t=x.t + EPOCH).astype(str),
    "nullable": lambda x: x.convert_dtypes(),
    "dates": lambda x: x.assign(t=dates(x).dt.tz_localize(None)),
    "dates with a zone": lambda x: x.assign(t=dates(x)),
    "dates as text": lambda x: x.assign(t=dates(x).astype(str)),
    "durations": lambda x: x.assign(t=pd.to_timedelta(x.t, unit="us")),
    "one topic after the other": lambda x: pd.concat([x[["t", *STATE]], x[MOTORS].assign(t=x.t + 900)]),
    "faster": faster,
    "faster, from the middle of a period": lambda x: pd.concat([x[:1].assign(t=-5000), faster(x)]),
}


@pytest.mark.parametrize("name", SAME)
def test_a_table_gives_the_steps_that_were_flown(read, name):
    summary, [(states, commands)] = read(SAME[name](CLEAN))
    assert states == pytest.approx(STATES, abs=1e-9) and commands == pytest.approx(COMMANDS)
    assert (summary.steps, summary.pieces) == (120, 1)


def test_a_csv_teaches_what_its_arrays_do(shield):
    shield.settings = shield.settings.replace(revision_budget=0)
    other = shield.copy()
    table = pd.read_csv(io.StringIO(CLEAN.to_csv()))
    assert str(shield.add_log(table, **COLUMNS)) == "Read 121 rows, and used 120 steps in 1 piece."
    assert other.add_transitions(*rows(STATES, COMMANDS)) == LogSummary(120, 120, 1)
    assert (
        shield.twin.parameters == pytest.approx(other.twin.parameters, rel=1e-3) and shield.twin.trusted
    )


def test_no_step_spans_a_gap_or_a_lost_command(read):
    table = CLEAN.drop(index=[*range(40, 50), 70])
    table.loc[100, "m2"] = np.nan
    summary, pieces = read(table)
    ends = [(0, 39), (50, 69), (71, 100), (101, 120)]
    for (first, last), (states, commands) in zip(ends, pieces, strict=True):
        assert (states == STATES[first : last + 1]).all() and (commands == COMMANDS[first:last]).all()
    assert (summary.rows, summary.steps, summary.pieces) == (110, 106, 4)


@pytest.mark.parametrize("offset", [0, 7000])
def test_a_clock_that_restarts_gives_two_flights(read, offset):
    second = flight(60, seed=1, noise=1.0, lag=0.03)
    summary, pieces = read(pd.concat([CLEAN, table_of(*second).eval(f"t = t + {offset}")]))
    assert (pieces[0][0] == STATES).all() and (pieces[1][0] == second[0]).all() and summary.restarts == 1


def test_a_reset_under_a_running_clock_is_no_step(read):
    second = table_of(*flight(60, seed=1, noise=1.0, lag=0.03)).eval("x = x + 5")
    summary, pieces = read(pd.concat([CLEAN[:-1], second.assign(t=second.t + 2_400_000)]))
    assert [len(commands) for _, commands in pieces] == [119, 60]
    assert summary.left_out == {"at a jump of the state": 1}


@pytest.mark.parametrize("repeated", [False, True])
def test_a_slower_channel_is_interpolated(read, repeated):
    slow = CLEAN.z.where(CLEAN.index % 5 == 0)
    summary, [(states, _)] = read(CLEAN.assign(z=slow.ffill() if repeated else slow))
    assert states[:, 2] == pytest.approx(slow.interpolate()) and (states[:, 3:] == STATES[:, 3:]).all()
    assert summary.resampled == {"z": ("interpolated", pytest.approx(10))}
    assert "Resampled z: interpolated from 10 Hz." in str(summary)


@pytest.mark.parametrize("rate", [70, 125])
def test_a_logger_at_a_rate_of_its_own_gives_each_command_its_step(read, rate):
    times = np.arange(0, 2.4e6, 1e6 / rate)
    table = {name: np.interp(times, CLEAN.t, CLEAN[name]) for name in STATE} | {"t": times}
    table |= dict(zip(MOTORS, COMMANDS[(times // 20_000).astype(int)].T, strict=True))
    _, [(states, commands)] = read(table)
    assert len(commands) >= 118 and np.array_equal(commands, COMMANDS[: len(commands)])
    assert states[:, 9] == pytest.approx(STATES[: len(states), 9], abs=0.1)


def test_the_summary_says_what_was_done(read):
    table = pd.concat([CLEAN, CLEAN[5:7], CLEAN[:1].assign(t=np.nan), CLEAN[:3] * np.nan])
    assert str(read(pd.concat([table, CLEAN[:1].assign(t=9e6)]))[0]).splitlines() == [
        "Read 128 rows, and used 120 steps in 1 piece.",
        "Left out 3 rows with no values.",
        "Left out 1 row with no time.",
        "Left out 2 rows with a duplicate time.",
        "Left out 1 row at a gap.",
        "Sorted 1 row by time.",
    ]


def test_a_column_may_say_whose_each_action_is(read):
    table = CLEAN.assign(rescue=CLEAN.index < 60)
    table.loc[60:, MOTORS] = ((table.loc[60:, MOTORS] / 907.186) ** 2 - 1) / 0.3
    for backup in ("rescue", table.rescue, None):
        assert read(table, backup=backup)[1][0][1] == pytest.approx(table[MOTORS][:-1].to_numpy())


REFUSED = {
    "no column 'pitch'.*'Pitch'": (CLEAN.rename(columns={"pitch": "Pitch"}), {}),
    "2 columns named 'x'": (pd.concat([CLEAN, CLEAN.x], axis=1), {}),
    "occurs twice": (CLEAN.assign(**{"x.1": 0.0}), {}),
    "'m1' more than once": (CLEAN, {"actions": ["m1", "m1", "m3", "m4"]}),
    "states must name 12": (CLEAN, {"states": STATE[1:]}),
    "actions must name 4": (CLEAN, {"actions": "m1"}),
    "row 7 of column 'u' is '0,5'": (
        CLEAN.assign(u=CLEAN.u.astype(object).mask(CLEAN.index == 7, "0,5")),
        {},
    ),
    "'w' holds no numbers": (CLEAN.assign(w=np.nan), {}),
    "'x' has 3 rows": (CLEAN.to_dict("list") | {"x": [0, 0, 0]}, {}),
    "pandas.to_datetime": (CLEAN.assign(t="01/02/2026"), {}),
    "pandas.read_csv": ("flight.csv", {}),
    "no rows": (CLEAN[:0], {}),
    "no period with an action": (CLEAN[:1], {}),
    "too coarse": (CLEAN.assign(t=CLEAN.t // 100_000 * 100_000), {}),
    "time_unit=0.001": (CLEAN, {"time_unit": 1e-3}),
    "time_unit=1e-09": (CLEAN, {"time_unit": 1e-9}),
    "spans about .*period=0.04": (table_of(*flight()), {"period": 0.04}),
    "'p' has a new value only every 5 periods": (CLEAN.assign(p=CLEAN.p[::5]), {}),
    "period must be": (CLEAN, {"period": 0}),
    "'m4' in place of 'm2'": (CLEAN, {"actions": ["m1", "m4", "m3", "m2"]}),
}


@pytest.mark.parametrize("cause", REFUSED)
def test_a_table_that_cannot_be_read_is_refused_with_its_cause(shield, cause):
    table, changes = REFUSED[cause]
    with pytest.raises(ValueError, match=cause):
        shield.add_log(table, **COLUMNS | changes)
    assert shield.twin.counts.steps == 0


def channel(values, spacing):
    return Channel(
        Rhythm.of(spacing * np.arange(len(values)), 1.0), np.reshape(values, (len(values), -1))
    )


@settings(max_examples=30)
@given(st.floats(-0.5, 0.5), st.floats(0, 6), st.sampled_from([-np.pi, 0.0]))
def test_an_angle_is_interpolated_the_short_way_round(speed, start, low):
    angles = (start + speed * np.arange(31.0)) % (2 * np.pi) + low
    found = channel(angles[::3], 3).states_at(np.arange(31.0), 1.0)[0][:, 0]
    if not np.isin(angles[::3], np.arange(7)).all():  # Those could be a mode's numbers.
        assert np.exp(1j * found) == pytest.approx(np.exp(1j * angles))


def test_a_quaternion_is_interpolated_whatever_its_signs():
    halves = 0.1 * np.arange(9)
    turning = np.column_stack([np.cos(halves), 0 * halves, 0 * halves, np.sin(halves)])
    found, _ = channel(turning[::2] * np.c_[[1, -1, -1, 1, -1]], 2).states_at(np.arange(9.0), 1.0)
    assert np.abs((found * turning).sum(axis=1)) == pytest.approx(1)


def test_actions_faster_than_the_period_are_averaged():
    found, averaged = channel(np.arange(12.0), 0.25).actions_in(np.arange(4.0), 1.0, False)
    assert averaged and found[:, 0] == pytest.approx([1.5, 5.5, 9.5])


@pytest.mark.parametrize("spacing", [0.003, 0.02, 0.05])
def test_discrete_actions_are_never_blended(spacing):
    rng = np.random.default_rng(0)
    columns = dict(zip("abcd", rng.normal(size=(4, 200)), strict=True))
    columns |= {"push": rng.integers(2, size=200), "t": spacing * np.arange(200)}
    table = read_table(columns, list("abcd"), ["push"], "t", 1.0, 0.02, None)
    steps = resampled(table, Simulators(balancing.cartpole_system()), [], LogSummary(200))
    assert set(steps[:, 4]) == {0, 1} and len(steps) == pytest.approx(199 * spacing / 0.02, abs=2)
