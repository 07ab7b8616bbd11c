"""Telling whether a log's columns fit the simulator far better in another order, or with other signs.

The twin's residual is linear in the commands and the state, so it would learn such a log and be
trusted. No orders are enumerated here. Each column is matched with the prediction that it follows, as
one assignment. A round mends the entries that the commands drive, the next one those that they drive,
and so on. The result counts only if no gains, lag or delay explain the log nearly as well as it stands.
"""

import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.signal import lfilter

from safe_shield.logs.quaternions import Quaternion, with_usual_signs
from safe_shield.logs.steps import Steps, predicted_change
from safe_shield.twin.model import LEAD, MAX_DELAY
from safe_shield.twin.simulators import Simulators

_BLOCK, _BLOCKS = 48, 10  # The steps that are looked at: so many in a row, so many times.
_SPANS = (4, 16)  # Sums over so many steps lose a reading's noise. Slow entries need the longer.
_GAINS = (0.25, 4.0)  # By which a plant may differ from its simulator.
_FLOOR = 0.003  # To leave less than this share of an entry's variance unexplained is no better.
_PRICE = 4.0  # The log-likelihood that moving or flipping one column must gain.
_PROOF = 15.0  # And what all of them must gain besides.
_ROUNDS = 6


class Order(NamedTuple):
    """For each of the simulator's entries, the log's column that holds it, and with which sign."""

    columns: tuple[int, ...]
    signs: tuple[int, ...]

    @classmethod
    def plain(cls, size: int) -> "Order":
        """Return the order that changes nothing."""
        return cls(tuple(range(size)), (1,) * size)

    @property
    def changed(self) -> list[int]:
        """The entries that are not where, or not as, they were given."""
        return [at for at, each in enumerate(zip(*self, strict=True)) if each != (at, 1)]

    def cycles(self) -> Iterator["Order"]:
        """Yield each of its flips, swaps and longer cycles alone."""
        left = self.changed
        while left:
            columns, signs = map(list, self.plain(len(self.columns)))
            at = left[0]
            while at in left:
                left.remove(at)
                columns[at], signs[at] = self.columns[at], self.signs[at]
                at = self.columns[at]
            yield Order(tuple(columns), tuple(signs))

    def of(self, rows: np.ndarray) -> np.ndarray:
        """Return (n, size) rows in this order."""
        return np.ascontiguousarray(rows[:, self.columns] * self.signs)

    def describe(self, names: Sequence[str]) -> str:
        """List the changes."""
        parts = []
        for at in self.changed:
            name = names[self.columns[at]]
            if self.signs[at] < 0:
                name = f"minus {name}"
            parts.append(f"{name} in place of {names[at]}")
        return ", ".join(parts if len(parts) <= 12 else [*parts[:12], f"and {len(parts) - 12} more"])


class Wiring(NamedTuple):
    """A way to read a log's columns."""

    states: Order
    commands: Order

    @property
    def changes(self) -> int:
        """How many columns it moves or flips."""
        return len(self.states.changed) + len(self.commands.changed)

    def of(self, simulators: Simulators, quaternions: list[Quaternion], steps: Steps) -> Steps:
        """Return the steps as they are when read this way."""
        states = with_usual_signs(quaternions, self.states.of(steps.before), self.states.of(steps.after))
        return Steps(states[0], _reordered(simulators, self.commands, steps.commands), states[1])

    def describe(self, state_names: Sequence[str], command_names: Sequence[str]) -> str:
        """Name the cause."""
        causes, changes = [], []
        if self.commands.columns != tuple(sorted(self.commands.columns)):
            causes.append("its actuators (motors) seem to be swapped, or in another order")
        if -1 in self.commands.signs:
            causes.append("an actuator seems to be reversed")
        if self.commands.changed:
            changes.append(self.commands.describe(command_names))
        if self.states.changed:
            causes.append("its states seem to have other axes or signs, or another order of the columns")
            changes.append(self.states.describe(state_names))
        cause = (
            f"{', and '.join(causes)}: the simulator explains it far better with {', '.join(changes)}"
        )
        if not self.states.changed:
            return f"{cause}. On a symmetric plant, other axes or signs of the states look the same"
        return cause


def _reordered(simulators: Simulators, order: Order, commands: np.ndarray) -> np.ndarray:
    """A reversed actuator is mirrored in its rest or in the middle of its range, whichever fits."""
    commands, rest = order.of(commands), simulators.rest
    for at in np.flatnonzero(np.array(order.signs) < 0):
        low, high = (
            np.ravel(each)[at] for each in (simulators.codec.space.low, simulators.codec.space.high)
        )
        shifts = [2 * rest[at], float(low) + float(high)]
        gaps = np.abs(commands[:, at].mean() + np.array(shifts) - rest[at])
        commands[:, at] += shifts[np.nanargmin(gaps)]
    return commands


def better_wiring(simulators: Simulators, quaternions: list[Quaternion], steps: Steps) -> Wiring | None:
    """Return a way to read the columns that explains the steps far better than the given one, if any."""
    if len(steps.before) < _BLOCK // 2:
        return None
    search = _Search(simulators, quaternions, steps)
    found = {each for each in search.proposals() if each.changes}
    if not found:
        return None
    given = search.unexplained(search.given)
    faults = {each: each.changes for each in found} | dict.fromkeys(search.turned(), 1)
    worth = {}
    for wiring in sorted(found):
        shares = search.unexplained(wiring)
        gain = float(search.weights @ np.log(given / shares).sum(axis=1)) - _PRICE * faults[wiring]
        if gain > _PROOF and (2 * shares < given).any():
            worth[wiring] = gain
    # Mirrored axes can explain as much as two swapped motors do. The simpler cause is the likelier.
    return max(worth, key=lambda each: np.log(worth[each]) - 0.01 * faults[each], default=None)


class _Reading(NamedTuple):
    """The steps under one wiring, with the simulator's change split as `drift + commands @ effects`."""

    states: np.ndarray
    change: np.ndarray
    drift: np.ndarray
    effects: np.ndarray


class _Search:
    """The liveliest steps of a log, and the wirings that they suggest."""

    def __init__(self, simulators: Simulators, quaternions: list[Quaternion], steps: Steps) -> None:
        self.simulators, self.quaternions = simulators, quaternions
        blocks = np.split(np.arange(len(steps.before)), range(_BLOCK, len(steps.before), _BLOCK))
        liveliness = [
            (steps.commands[each].std(axis=0) / simulators.usual_command).sum() for each in blocks
        ]
        rows = np.concatenate([blocks[at] for at in np.sort(np.argsort(liveliness)[-_BLOCKS:])])
        self.steps = steps.pick(rows)
        self.spans = [span for span in _SPANS if len(rows) >= 6 * span]
        self.weights = len(rows) / np.array(self.spans) / 2  # From a log of variance to likelihood.
        self.given = Wiring(Order.plain(steps.before.shape[1]), Order.plain(steps.commands.shape[1]))
        self.timings = [each[rows] for each in _timings(steps.commands, simulators.codec.continuous)]
        self._readings: dict[Wiring, _Reading | None] = {}
        self.commands = self.steps.commands
        if reading := self._read(self.given):
            driven = _sums(reading.change - reading.drift, _SPANS[0])
            self.commands = min(self.timings, key=lambda each: _loss(_sums(each, _SPANS[0]), driven))
            self._readings.clear()

    def _read(self, wiring: Wiring) -> _Reading | None:
        if wiring not in self._readings:
            simulators, timed = self.simulators, self.steps._replace(commands=self.commands)
            steps = wiring.of(simulators, self.quaternions, timed)
            rng = np.random.default_rng(0)
            rows = rng.integers(len(steps.before), size=40 + 6 * simulators.codec.size)
            others = rng.choice(
                np.concatenate([p.commands[LEAD:] for p in simulators.probes]), len(rows)
            )
            try:
                due = predicted_change(simulators, steps.before, steps.commands)
                gaps = predicted_change(simulators, steps.before[rows], others) - due[rows]
            except Exception:  # The simulator cannot take such a state, so the wiring is not this.
                self._readings[wiring] = None
                return None
            effects = np.linalg.lstsq(others - steps.commands[rows], gaps, rcond=1e-6)[0]
            drift = due - steps.commands @ effects
            self._readings[wiring] = _Reading(steps.before, steps.change, drift, effects)
        return self._readings[wiring]

    def turned(self) -> Iterator[Wiring]:
        """Yield the wirings with each quaternion's scalar at its other end, which no round reaches."""
        for shift in (1, -1):
            columns = np.array(self.given.states.columns)
            for entries, _, _ in self.quaternions:
                columns[entries] = np.roll(columns[entries], shift)
            states = Order(tuple(columns.tolist()), self.given.states.signs)
            yield Wiring(states, self.given.commands)

    def proposals(self) -> Iterator[Wiring]:
        """Yield the wirings on the way of the rounds, with the commands mended first or the states."""
        yield from self.turned()
        # Of two entries that drive each other, a round changes both where only one is wrong.
        for part in itertools.islice(self._with_states(self.given).states.cycles(), _ROUNDS):
            yield self.given._replace(states=part)
        for wiring in (self._with_commands(self.given), self.given):
            for _ in range(_ROUNDS):
                yield wiring
                if (mended := self._with_states(wiring)) == wiring:
                    mended = self._with_commands(wiring)
                wiring = mended
            yield wiring

    def _with_states(self, wiring: Wiring) -> Wiring:
        """Give each entry the column that moves as the simulator says that the entry does."""
        if (reading := self._read(wiring)) is None:
            return wiring
        commands = _reordered(self.simulators, wiring.commands, self.commands)
        costs = np.zeros((2, *2 * (len(wiring.states.columns),)))
        for span, weight in zip(self.spans, self.weights, strict=True):
            due, moved = (
                _sums(reading.drift + commands @ reading.effects, span),
                _sums(self.steps.change, span),
            )
            explained = _explained(due, moved) / ((moved**2).sum(axis=0) + 1e-30)
            costs += weight * np.log(1 - explained.clip(0, 1) + _FLOOR)
        return wiring._replace(states=_assigned(costs))

    def _with_commands(self, wiring: Wiring) -> Wiring:
        """Give each actuator the column that acts on the plant as it does on the simulator."""
        if (reading := self._read(wiring)) is None:
            return wiring
        commands, driven = (
            _sums(each, _SPANS[0]) for each in (self.commands, reading.change - reading.drift)
        )
        inverse = np.linalg.pinv(commands, rcond=1e-6)
        effects = inverse @ driven
        noise = np.sqrt((driven - commands @ effects).var(axis=0) + _FLOOR * driven.var(axis=0) + 1e-30)
        noise = np.maximum(noise, 1e-3 * self.simulators.scale)
        precision = 1 / ((inverse**2).sum(axis=1) + 1e-30)
        explained = _explained((reading.effects / noise).T, (effects / noise).T).clip(0)
        costs = -explained * precision / (2 * _SPANS[0])
        if not self.simulators.codec.continuous:
            costs[1] = np.inf
        return wiring._replace(commands=_assigned(costs))

    def unexplained(self, wiring: Wiring) -> np.ndarray:
        """Return the (spans, columns) shares of the motion that the best gains and timing leave."""
        shares = np.ones((len(self.spans), len(wiring.states.columns))) + _FLOOR
        if (reading := self._read(wiring)) is None:
            return shares
        timings = [_reordered(self.simulators, wiring.commands, each) for each in self.timings]
        fits = np.stack([_fits(reading, timings, span) for span in self.spans], axis=1) + _FLOOR
        shares[:, wiring.states.columns] = fits[(np.log(fits).sum(axis=2) @ self.weights).argmin()]
        return shares


def _timings(commands: np.ndarray, continuous: bool) -> Iterator[np.ndarray]:
    """Yield the commands as actuators with each lag and delay would follow them."""
    for lag in (0.0, 0.4, 0.65, 0.8) if continuous else (0.0,):
        lagged = commands[0] + lfilter([1 - lag], [1, -lag], commands - commands[0], axis=0)
        for delay in range(MAX_DELAY + 1):
            yield lagged[np.maximum(np.arange(len(lagged)) - delay, 0)]


def _sums(rows: np.ndarray, span: int) -> np.ndarray:
    """Return the sums over each `span` rows in a row, less their mean, with glitches cut down."""
    rows = rows - np.median(rows, axis=0)
    limit = 3 * np.quantile(np.abs(rows), 0.98, axis=0)
    totals = np.cumsum(rows.clip(-limit, limit), axis=0)
    sums = totals[span:] - totals[:-span]
    return sums - sums.mean(axis=0)


def _loss(commands: np.ndarray, driven: np.ndarray) -> float:
    """Return how badly any linear map of the commands predicts a motion, whatever their order."""
    misses = driven - commands @ np.linalg.lstsq(commands, driven, rcond=1e-6)[0]
    return float(np.log(misses.var(axis=0) + _FLOOR * driven.var(axis=0) + 1e-30).sum())


def _explained(due: np.ndarray, seen: np.ndarray) -> np.ndarray:
    """Return the (sign, due column, seen column) sum of squares that a plausible gain explains."""
    products, squares = np.multiply.outer([1, -1], due.T @ seen), (due**2).sum(axis=0)[:, None]
    gains = (products / (squares + 1e-30)).clip(*_GAINS)
    return gains * (2 * products - gains * squares)


def _assigned(costs: np.ndarray) -> Order:
    """Return the cheapest order by (sign, entry, column) costs, where each change has its price."""
    costs[0] -= _PRICE * np.eye(costs.shape[1])
    entries, columns = linear_sum_assignment(costs.min(axis=0))
    return Order(
        tuple(columns.tolist()), tuple((1 - 2 * costs.argmin(axis=0)[entries, columns]).tolist())
    )


def _fits(reading: _Reading, timings: list[np.ndarray], span: int) -> np.ndarray:
    """Return the (timings, entries) shares of variance that are left by a plant that only differs.

    It may have any offset and any damping in each entry, and within bounds another strength of each
    actuator and another gain on each entry's drift and drive.
    """
    own = _sums(reading.states, span)
    own /= np.linalg.norm(own, axis=0) + 1e-30

    def undamped(sums: np.ndarray) -> np.ndarray:
        return sums - own * (own * sums).sum(axis=0)

    def gained(part: np.ndarray, target: np.ndarray) -> np.ndarray:
        return part * ((part * target).sum(axis=0) / ((part**2).sum(axis=0) + 1e-30)).clip(*_GAINS)

    moved, drift = _sums(reading.change, span), _sums(reading.drift, span)
    driven, effects = moved - drift, reading.effects
    weighted = effects / np.maximum((driven**2).sum(axis=0), (moved**2).sum(axis=0) + 1e-30)
    weighted[:, ~moved.any(axis=0)] = 0
    moved, drift, shares = undamped(moved), undamped(drift), []
    for timing in timings:
        commands = _sums(timing, span)
        normal = (commands.T @ commands) * (weighted @ effects.T)
        pull = np.diag(1e-3 * np.diag(normal) + 1e-30)  # Toward 1, for what the steps say nothing of.
        wanted = (weighted * (commands.T @ driven)).sum(axis=1) + pull.sum(axis=0)
        drive = undamped(commands * np.linalg.solve(normal + pull, wanted).clip(*_GAINS) @ effects)
        fitted = drift
        for _ in range(3):
            pushed = gained(drive, moved - fitted)
            fitted = gained(drift, moved - pushed)
        shares.append(
            (((moved - fitted - pushed) ** 2).sum(axis=0) + 1e-30) / ((moved**2).sum(axis=0) + 1e-30)
        )
    return np.minimum(shares, 1)
