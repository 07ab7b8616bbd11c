"""Fitting a model to real steps: the simplest one that predicts the held-out steps about as well."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.optimize import least_squares

from safe_shield.twin.memory import WINDOW, Window, furthest, motion, reach, single_steps, violence
from safe_shield.twin.model import (
    EXACT,
    MAX_DELAY,
    MAX_LAG,
    UNLIMITED,
    Model,
    actuate,
    difference,
    spread,
)
from safe_shield.twin.physics import WEIGHTS, weighed_by
from safe_shield.twin.residual import fit_residual
from safe_shield.twin.simulators import Simulators

_MOST_ERRORS = 100_000
_GAINS, _SHARES = (0.3, 2.0), (0.4, 2.5)
_MOST_WEIGHTS = 16  # Of a residual that is fitted along with the other numbers.
_ROUNDS = 4
_WORTH = 0.08  # By which gains or a residual must lower the held-out error's mean logarithm.
_WORTH_LIMIT = 3.0  # As much as one window whose error falls to a fifth.
_WORTH_TIMING = 3.0  # Lag and delay, which most plants have, need only this much log-likelihood.


def identify(simulators: Simulators, windows: Sequence[Window], start: Model | None = None) -> Model:
    """Return the best model of the windows, searching from the parameters of `start`, or the nominal."""
    # Windows. Each of an engine's numbers costs every step of the search one more pass over them.
    most = 256 if simulators.batched else 16 if simulators.undeclared else 64
    taught, held_out = ([each for each in windows if each.held_out == kind] for kind in (False, True))
    taught = taught or held_out
    # Least squares keeps several copies of a matrix with a row for each of these numbers.
    taught = taught[:: -(-len(taught) * WINDOW * len(simulators.scale) // _MOST_ERRORS)]
    search = _Search(simulators, taught[:: -(-len(taught) // most)], held_out[-most:], windows)
    model = search.run(start or simulators.nominal)
    if len(taught) <= most or not held_out or len(model.residual) or search.is_exact(model):
        return model
    # So few windows can choose a model, but under noise its numbers need them all.
    return _Search(simulators, taught, []).tune(model, search.numbers_of(model))


def kept_or(simulators: Simulators, earlier: Model, new: Model, windows: Sequence[Window]) -> Model:
    """Return the new model, unless the earlier, as it was or mended, predicts far better.

    A search from scratch can go astray, above all once the plant has moved into livelier states.
    """
    taught, held_out = ([each for each in windows if each.held_out == kind] for kind in (False, True))
    if not (taught and held_out):
        return new
    search = _Search(simulators, taught[:: -(-len(taught) // 128)], held_out[-64:])
    if search.is_exact(new):
        return new
    rival = search.better(search.with_residual(earlier), earlier)
    lost = search.loss(new, search.held_out) - search.loss(rival, search.held_out)
    return rival if lost > 3 * _WORTH else new


def mended(simulators: Simulators, model: Model, windows: list[Window]) -> Model:
    """Fit a model's residual to other windows, and keep its numbers."""
    return _Search(simulators, windows, []).with_residual(model)


def retune(simulators: Simulators, model: Model, windows: list[Window]) -> Model:
    """Fit a model's few numbers to other windows, and keep its residual."""
    search = _Search(simulators, windows, [])
    return search.tune(model, search.numbers_of(model) | search.timing)


class _Search:
    """One fit to the `taught` windows. The `held_out` ones decide which corrections it gets."""

    def __init__(
        self,
        simulators: Simulators,
        taught: list[Window],
        held_out: list[Window],
        windows: Sequence[Window] = (),
    ) -> None:
        self.windows = windows  # All that there are.
        self.simulators, self.taught, self.held_out = simulators, taught, held_out
        calmness = 1 / violence(motion(taught, simulators.scale))[:, None, None]
        self.calmness = calmness / np.exp(np.log(calmness).mean())
        # The groups of numbers that this system has.
        self.timing, gain = ({"timing"}, {"gain"}) if simulators.codec.continuous else (set(), set())
        self.usual = {"parameters"} if simulators.system.parameters else gain
        self.further = gain - self.usual

    def numbers_of(self, model: Model) -> set[str]:
        return self.usual | ({"physics"} if model.physics else set())

    def run(self, start: Model) -> Model:
        free, nominal = self.usual, self.simulators.nominal
        best = self.tune(dataclasses.replace(nominal, parameters=start.parameters), free)
        if not self.held_out or self.is_exact(best):
            return best
        if (
            self.simulators.undeclared
            and self.better(physical := self._physical(start), best) is physical
        ):
            best, free = physical, free | {"physics"}
            if self.is_exact(best):
                return best
        timed = self.tune(self._likeliest_timing(best), free | self.timing)
        if self._is_likelier(timed, best):
            best, free = self._rounded(timed, free), free | self.timing
        if not self.timing or self.is_exact(best):  # Discrete actuators have no response to fit.
            return self._corrected(best, free)
        plain, limited = self._corrected(best, free), self._with_limits(best)
        if limited is best:
            return plain
        # A limit can stand in for what a residual explains better, and the twin's backup is then too
        # weak wherever it would ask for more. So the two are compared when both are finished.
        limited, extremes = self._corrected(self.tune(limited, free), free), self._furthest(-1, 1)
        gain = self._strict_loss(plain, extremes) - self._strict_loss(limited, extremes)
        return limited if gain > _WORTH_LIMIT else plain

    def _physical(self, start: Model) -> Model:
        """Fit all the engine's own numbers, and keep the fewest that predict as well."""
        nominal, shares = self.simulators.nominal, dict.fromkeys(self.simulators.undeclared, 1.0)
        shares |= weighed_by(start.physics, WEIGHTS[0])
        full = self.tune(dataclasses.replace(nominal, physics=shares), {"physics"})
        for weight in WEIGHTS[1:]:
            if not self.is_exact(full):
                full = self._reweighed(full, weight)
        if not self.is_exact(full):
            full = self.better(self.tune(full, self.usual | {"physics"}), full)
        for count in (1, 2, 4):
            few = self._with_largest(full, count)
            if self.better(full, few) is few:
                return few
        return full

    def _with_largest(self, model: Model, count: int) -> Model:
        ranked = sorted(model.physics.items(), key=lambda item: -abs(np.log(item[1])))
        return self.tune(dataclasses.replace(model, physics=dict(ranked[:count])), {"physics"})

    def _reweighed(self, full: Model, weight: str) -> Model:
        """Return the model with its bodies heavier in another way, if that predicts better."""
        other = dataclasses.replace(full, physics=weighed_by(full.physics, weight))
        few = self._with_largest(other, 4)  # A cheap first look.
        if self.better(full, few) is full:
            return full
        shares = dict.fromkeys(other.physics, 1.0) | few.physics
        return self.better(self.tune(dataclasses.replace(few, physics=shares), {"physics"}), full)

    def _corrected(self, best: Model, free: set[str]) -> Model:
        """Add an exponent, gains and a residual, each if it is worth it."""
        if self.timing and not self.is_exact(best):
            curved = self.tune(best, free | {"power"})
            if self.better(curved, best) is curved:
                best, free = curved, free | {"power"}
        if self.further and not self.is_exact(best):
            best = self.better(self.tune(best, free | self.further), best)
        if self.is_exact(best) or self.better(corrected := self.with_residual(best), best) is best:
            return best
        # The numbers have stood in for what the residual now explains.
        for _ in range(_ROUNDS):
            # Each makes up for the other, so they move far faster together than in turns.
            few = np.count_nonzero(corrected.residual[:, 2:]) <= _MOST_WEIGHTS
            tuned = self.tune(corrected, free | {"residual"} if few else free)
            rivals = (corrected, tuned, self.with_residual(tuned))
            losses = [self.loss(each, self.held_out) for each in rivals]
            corrected = rivals[np.argmin(losses)]
            if not few or losses[0] - min(losses) < 3 * _WORTH:
                break
        return corrected

    def _relative(self, errors: np.ndarray) -> np.ndarray:
        return np.maximum(spread(errors) / self.simulators.scale, EXACT / 10)

    def loss(self, model: Model, windows: Sequence[Window]) -> float:
        # The likelihood of errors whose size is unknown, and differs from entry to entry.
        return float(np.log(self._relative(self.simulators.errors(model, windows))).mean())

    def is_exact(self, model: Model) -> bool:
        return bool(self._relative(self.simulators.errors(model, self.held_out)).max() < EXACT)

    def better(self, richer: Model, simpler: Model) -> Model:
        gain = self.loss(simpler, self.held_out) - self.loss(richer, self.held_out)
        return richer if gain > _WORTH else simpler

    def _is_likelier(self, model: Model, other: Model) -> bool:
        windows = [*self.taught, *self.held_out]
        gain = self.loss(other, windows) - self.loss(model, windows)
        return gain * len(windows) * len(self.simulators.scale) > _WORTH_TIMING

    def _likeliest_timing(self, model: Model) -> Model:
        # A search that begins on a bound stays there, so the grid keeps off them.
        continuous = self.simulators.codec.continuous
        lags = (0.1, 0.4, 0.65, 0.8) if continuous else (0.0,)
        delays = np.arange(MAX_DELAY + 1.0).clip(0.2 * continuous, MAX_DELAY - 0.2 * continuous).tolist()
        grid = [dataclasses.replace(model, lag=lag, delay=delay) for lag in lags for delay in delays]
        return min(grid, key=lambda each: self.loss(each, self.taught))

    def _rounded(self, model: Model, free: set[str]) -> Model:
        """Round a lag of nearly none and a delay of nearly whole steps, if that predicts as well."""
        lag = model.lag if model.lag > 0.05 else 0.0
        delay = float(round(model.delay)) if abs(model.delay - round(model.delay)) < 0.1 else model.delay
        rounded = self.tune(dataclasses.replace(model, lag=lag, delay=delay), free)
        return model if self._is_likelier(model, rounded) else rounded

    def tune(self, model: Model, free: set[str]) -> Model:
        """Fit the `free` groups of numbers by robust least squares, each entry weighed by its noise."""
        declared = self.simulators.system.parameters
        rows: list[tuple[float, ...]] = []  # Lowest, present and highest value.
        if "parameters" in free:
            rows += [(low, model.parameters[name], high) for name, (low, _, high) in declared.items()]
        if "physics" in free:
            rows += [(_SHARES[0], share, _SHARES[1]) for share in model.physics.values()]
        if "gain" in free:
            rows += [(_GAINS[0], gain, _GAINS[1]) for gain in model.gain]
        response = self._response(model)
        if "power" in free:
            rows += [(0.6, response[2, 0], 1.4)]
        if "timing" in free:
            rows += [(0.0, model.lag, MAX_LAG), (0.0, model.delay, MAX_DELAY)]
        used = np.nonzero(model.residual[:, 2:])
        if "residual" in free:
            rows += [(x - 3 * abs(x), x, x + 3 * abs(x)) for x in model.residual[:, 2:][used]]
        if not rows:
            return model
        low, present, high = np.array(rows, np.float64).T

        def build(unit: np.ndarray) -> Model:
            values = iter((low + (unit - 1) * (high - low)).clip(low, high).tolist())
            changes: dict[str, Any] = {}
            if "parameters" in free:
                changes["parameters"] = {name: next(values) for name in declared}
            if "physics" in free:
                changes["physics"] = {name: next(values) for name in model.physics}
            if "gain" in free:
                changes["gain"] = np.array([next(values) for _ in model.gain])
            if "power" in free:
                changes["response"] = np.array(
                    [*response[:2], 0 * response[2] + next(values), response[3]]
                )
            if "timing" in free:
                changes |= {"lag": next(values), "delay": next(values)}
            if "residual" in free:
                changes["residual"] = model.residual.copy()
                changes["residual"][:, 2:][used] = [*values]
            return dataclasses.replace(model, **changes)

        def misses(unit: np.ndarray, weights: np.ndarray) -> np.ndarray:
            errors = np.nan_to_num(weights * self.simulators.errors(build(unit), self.taught))
            # A faint pull, so that a number which the steps say nothing of stays where it is.
            return np.concatenate([errors.ravel(), 1e-3 * (unit - origin)])

        # From 1 to 2, since the steps of SciPy's differences are relative.
        unit = origin = 1 + np.clip((present - low) / (high - low), 1e-6, 1 - 1e-6)
        options = {"loss": "soft_l1", "f_scale": 1.0, "diff_step": 1e-4, "ftol": 1e-4, "max_nfev": 15}
        for _ in range(2):
            unit = least_squares(
                misses, unit, bounds=(1, 2), args=(self._weights(build(unit)),), **options
            ).x
        return build(unit)

    def _response(self, model: Model) -> np.ndarray:
        if len(model.response):
            return model.response
        return np.array(np.broadcast_arrays(-UNLIMITED, UNLIMITED, 1.0, self.simulators.usual_command))

    def _furthest(self, *sides: int) -> list[Window]:
        rest = self.simulators.rest
        return [self.windows[index] for side in sides for index in furthest(self.windows, rest, side)]

    def _strict_loss(self, model: Model, windows: list[Window]) -> float:
        """A robust loss would ignore a rare saturation, and a rescue from the edge depends on that."""
        errors = self.simulators.errors(model, windows) / self.simulators.scale
        return float(np.log(np.nanmean(errors**2, axis=(1, 2)) + EXACT**2).sum())

    def _limited(self, model: Model, side: int, distance: float) -> Model:
        response = self._response(model).copy()
        response[max(side, 0)] = self.simulators.rest + side * distance
        return dataclasses.replace(model, response=response)

    def _with_limits(self, model: Model) -> Model:
        """Find where the actuators saturate, on ever finer grids."""
        for side in (-1, 1):
            extremes = self._furthest(side)
            best, step = reach(extremes[-1], self.simulators.rest, side) * np.array([0.55, 0.09])
            for _ in range(3):
                grid = best + step * np.arange(-5, 6)
                losses = [self._strict_loss(self._limited(model, side, each), extremes) for each in grid]
                best, step = grid[np.argmin(losses)], step / 5
            if best > 0 and min(losses) < self._strict_loss(model, extremes) - _WORTH_LIMIT:
                model = self._limited(model, side, best)
        return model

    def _weights(self, model: Model) -> np.ndarray:
        """Return 1 over each error's likely size: alike for noise, larger in violent motion for drag."""
        errors = self.simulators.errors(model, self.taught)
        steady, growing = self._relative(errors), self._relative(errors * self.calmness)
        sizes = self.simulators.scale * np.maximum(np.minimum(steady, growing), 1e-3)
        return np.where(growing < steady, self.calmness, 1.0) / sizes

    def with_residual(self, model: Model) -> Model:
        """Fit the residual anew, to the errors of single steps."""
        bare = dataclasses.replace(model, residual=self.simulators.nominal.residual)
        steps, outputs = single_steps(self.taught), []
        for _, commands, _ in steps:
            held, output = np.empty((2, commands.shape[1]))
            for step in range(model.lead + 1):
                actuate(commands[-model.lead - 1 :], step, model.actuators, held, output)
            outputs.append(output)
        before, after = np.array([step.states for step in steps]).transpose(1, 0, 2)
        reached = self.simulators.predict(bare, steps)[:, 0]
        inputs = np.column_stack(
            [np.ones(len(steps)), outputs, difference(reached, before), before * ~self.simulators.idle]
        )
        usable, floor = np.isfinite(inputs).all(axis=1), EXACT * self.simulators.scale / WINDOW
        residual = fit_residual(inputs[usable], difference(after, reached)[usable], floor)
        return dataclasses.replace(model, residual=residual)
