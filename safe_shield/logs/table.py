"""From a table with named columns and a clock to steps of one control period."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from safe_shield.errors import require_number
from safe_shield.logs.channels import ON_TIME, Channel, control_ticks
from safe_shield.logs.clock import Rhythm, sessions
from safe_shield.logs.columns import column, name_list, numbers, seconds
from safe_shield.logs.quaternions import Quaternion
from safe_shield.logs.summary import LogSummary, Resampling
from safe_shield.simulation.explorer import is_continuous
from safe_shield.twin.simulators import Simulators

_SLOWEST = 12  # Periods between a channel's samples. Beyond it, interpolation would invent the motion.


@dataclass(frozen=True)
class Table:
    """The arguments of `Shield.add_log`, as numbers.

    Attributes:
        names: Of the states' columns, then the actions', and last that of any flag for the backup.
        times: (rows,) seconds, NaN where a row has none.
        values: (rows, names), NaN where a cell is blank.
        clock: How the times were read, for messages.
    """

    names: list[str]
    state_size: int
    action_size: int
    times: np.ndarray
    values: np.ndarray
    period: float
    clock: str


def read_table(
    table: Any, states: Any, actions: Any, time: Any, time_unit: float, period: float, backup: Any
) -> Table:
    """Check the arguments of `Shield.add_log`, and copy the columns that they name."""
    require_number("time_unit", time_unit, 0, ends="()")
    require_number("period", period, 0, ends="()")
    states, actions = name_list("states", states), name_list("actions", actions)
    names, stamps = [*states, *actions], column(table, time)
    if twice := [name for name in names if names.count(name) > 1]:
        raise ValueError(f"states and actions name the column {twice[0]!r} more than once")
    cells = [column(table, name) for name in names]
    if isinstance(backup, str):
        names.append(backup)
        cells.append(column(table, backup))
    elif np.ndim(backup):
        names.append("backup")
        cells.append(np.ravel(backup))
    for name, each in zip(names, cells, strict=True):
        if len(each) != len(stamps):
            raise ValueError(f"{name!r} has {len(each)} rows, and {time!r} has {len(stamps)}")
    if not len(stamps):
        raise ValueError("the table has no rows")
    values = np.column_stack([numbers(*each) for each in zip(names, cells, strict=True)])
    clock = f"time_unit={time_unit:g} (the seconds in one unit of {time!r}) and period={period:g}"
    times = seconds(time, stamps, time_unit)
    return Table([*map(str, names)], len(states), len(actions), times, values, period, clock)


def resampled(
    table: Table, simulators: Simulators, quaternions: list[Quaternion], summary: LogSummary
) -> np.ndarray:
    """Return a row for each step: the state before it, the action, any flag, and the state after it."""
    spaces = (simulators.translator.env.action_space, simulators.codec.space)
    if table.state_size != len(simulators.scale):
        raise ValueError(f"states must name {len(simulators.scale)} columns, got {table.state_size}")
    if not (sizes := {int(np.prod(each.shape)) for each in spaces if each.shape is not None}):
        raise ValueError(f"columns cannot hold an action of {spaces[1]}; use add_transitions")
    if table.action_size not in sizes:
        wanted = " or ".join(map(str, sorted(sizes)))
        raise ValueError(f"actions must name {wanted} columns, got {table.action_size}")
    groups = {at: [at] for at in range(len(table.names))}
    for entries, _, _ in quaternions:
        groups[entries.start] += [groups.pop(at)[0] for at in range(entries.start + 1, entries.stop)]
    # Where a layer takes whole numbers, a mean of two may be no action at all.
    whole = ~(table.values % 1 > 0).any(axis=0)
    discrete = whole & (not all(map(is_continuous, spaces)))
    discrete[table.state_size + table.action_size :] = True
    blank, untimed = np.isnan(table.values).all(axis=1), np.isnan(table.times)
    summary.leave_out("with no values", blank.sum())
    summary.leave_out("with no time", (untimed & ~blank).sum())
    times, values = table.times[~blank & ~untimed], table.values[~blank & ~untimed]
    steps = np.concatenate(
        [
            _steps(table, times[rows], values[rows], list(groups.values()), discrete, summary)
            for rows in sessions(times, values, table.period, summary)
        ]
    )
    if not len(steps):
        span = np.ptp(times) if len(times) else 0
        raise ValueError(
            "the log was not added: it has no period with an action and all the states at both ends. "
            f"Its {len(times):,} rows with values span {span:.3g} s; check {table.clock}"
        )
    return steps


def _steps(
    table: Table,
    times: np.ndarray,
    values: np.ndarray,
    groups: list[list[int]],
    discrete: np.ndarray,
    summary: LogSummary,
) -> np.ndarray:
    """Resample the sorted rows of one run of the clock."""
    size, period = table.state_size, table.period
    times, values = _merged(table, times, values, summary)
    channels = [_channel(table, times, values, group) for group in groups]
    if not all(channels):
        summary.leave_out("at a gap", len(times))
        return np.empty((0, len(table.names) + size))
    known = {group[0]: each for group, each in zip(groups, channels, strict=True) if each}
    sensed = Rhythm.of(times[~np.isnan(values[:, :size]).all(axis=1)], period)
    ticks = control_ticks(
        [known[at] for at in range(size, size + table.action_size)], sensed.times, period
    )
    if len(ticks) < 2:
        summary.leave_out("at a gap", len(times))
        return np.empty((0, len(table.names) + size))
    states, actions = [], []
    for group in groups:
        channel, how = known[group[0]], ""
        if group[0] < size:
            found, between = channel.states_at(ticks, period)
            states.append(found)
            if (between & ~np.isnan(found[:, 0]) & sensed.covers(ticks, 0, 0)).any():
                how = "interpolated"
        else:
            found, averaged = channel.actions_in(ticks, period, discrete[group[0]])
            actions.append(found)
            if averaged:
                how = "averaged"
        if how or not channel.rhythm.keeps(period):
            how = how or ("held" if channel.rhythm.spacing > period else "picked")
            for at in group:
                summary.resampled[table.names[at]] = Resampling(how, 1 / channel.rhythm.spacing)
    state = np.hstack(states)
    state[~sensed.covers(ticks, ON_TIME * period, ON_TIME * period)] = np.nan
    steps = np.hstack([state[:-1], *actions, state[1:]])
    usable = ~np.isnan(steps).any(axis=1) & (np.abs(np.diff(ticks) / period - 1) < 1)
    begins, ends = ticks[:-1][usable] - period / 2, ticks[1:][usable] + 0.99 * period
    inside = times <= np.append(-np.inf, ends)[np.searchsorted(begins, times, "right")]
    summary.leave_out("at a gap", (~inside).sum())
    return steps[usable]


def _merged(
    table: Table, times: np.ndarray, values: np.ndarray, summary: LogSummary
) -> tuple[np.ndarray, np.ndarray]:
    """Make one row of those with one time. Where they disagree, the last counts."""
    moments, place = np.unique(times, return_inverse=True)
    merged, repeated = np.full((len(moments), values.shape[1]), np.nan), np.zeros(len(times), bool)
    for at, cells in enumerate(values.T):
        rows = np.flatnonzero(~np.isnan(cells))
        again = np.diff(place[rows]) == 0
        last = np.delete(rows, np.flatnonzero(again))
        merged[place[last], at], repeated[rows[:-1][again]] = cells[last], True
        clashes = (again & (np.diff(cells[rows]) != 0)).sum()
        if clashes > 0.2 * len(rows) and (
            len(last) < 2 or np.median(np.diff(times[last])) > table.period / 2
        ):
            raise ValueError(
                f"the log was not added: {clashes:,} rows have the time of another, with another value "
                f"of {table.names[at]!r}. Its clock is too coarse, or has lost digits, or runs are mixed"
            )
    summary.leave_out("with a duplicate time", repeated.sum())
    return moments, merged


def _channel(table: Table, times: np.ndarray, values: np.ndarray, group: list[int]) -> Channel | None:
    filled = ~np.isnan(values[:, group]).any(axis=1)
    if filled.sum() < 2:
        return None
    channel = Channel(Rhythm.of(times[filled], table.period), values[:, group][filled])
    if group[0] < table.state_size:
        channel = channel.without_repeats(table.period)
    if (spacing := channel.rhythm.spacing) > _SLOWEST * table.period:
        raise ValueError(
            f"the log was not added: {table.names[group[0]]!r} has a new value every {spacing:.3g} s, "
            f"which is {spacing / table.period:,.0f} periods. Log it faster, or check {table.clock}"
        )
    return channel
