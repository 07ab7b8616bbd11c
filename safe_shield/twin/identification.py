"""Fitting a model to real steps: the simplest one that predicts the held-out steps about as well."""

import dataclasses
from collections.abc import Sequence

import numpy as np
from scipy.optimize import least_squares

from safe_shield.twin.memory import Window
from safe_shield.twin.model import LEAD, MAX_DELAY, MAX_LAG, Model, actuate, difference
from safe_shield.twin.workshop import Workshop

EXACT = 1e-4  # An error below this share of the usual motion is rounding.
_GAINS = (0.3, 2.0)
# How much each addition must lower the held-out error, as a mean over the entries' logarithms.
_WORTH_GAIN, _WORTH_RESIDUAL = 0.08, 0.1
# Lag and delay are two numbers that most plants have. They need only this much log-likelihood.
_WORTH_TIMING = 3.0
_RIDGE = 1e-4


def spread(errors: np.ndarray) -> np.ndarray:
    """Return each entry's root mean square of (n, steps, state size) errors, with outliers cut down."""
    sizes = np.abs(errors.reshape(-1, errors.shape[-1]))
    sizes = sizes[~np.isnan(sizes[:, 0])]
    return np.sqrt(np.mean(np.minimum(sizes, 2 * np.quantile(sizes, 0.95, axis=0)) ** 2, axis=0))


class Identification:
    """One fit.

    Args:
        taught: The windows that the model is fitted to.
        held_out: Those that decide which kinds of correction it gets.
    """

    def __init__(self, shop: Workshop, taught: Sequence[Window], held_out: Sequence[Window]) -> None:
        self.shop, self.taught, self.held_out = shop, taught, held_out

    def run(self, start: Model) -> Model:
        """Return the best model, searching from the parameters of `start`."""
        shop, declared = self.shop, bool(self.shop.system.parameters)
        free = {"parameters"} if declared else {"gain"} if shop.codec.continuous else set()
        best = self._tune(dataclasses.replace(shop.nominal, parameters=start.parameters), free)
        if not self.held_out:
            return best
        if not self._is_exact(best):
            timing = {"timing"} if shop.codec.continuous else set()
            timed = self._tune(self._likeliest_timing(best), free | timing)
            if self._is_likelier(timed, best):
                best, free = self._tidied(timed, free), free | timing
        if declared and shop.codec.continuous and not self._is_exact(best):
            scaled = self._tune(best, free | {"gain"})
            best = scaled if self._improves(scaled, best, _WORTH_GAIN) else best
        if not self._is_exact(best):
            corrected = self._with_residual(best)
            best = corrected if self._improves(corrected, best, _WORTH_RESIDUAL) else best
        return best

    def _relative(self, model: Model, windows: Sequence[Window]) -> np.ndarray:
        return np.maximum(spread(self.shop.errors(model, windows)) / self.shop.scale, EXACT / 10)

    def _loss(self, model: Model, windows: Sequence[Window]) -> float:
        # The likelihood of errors whose size is unknown, and differs from entry to entry.
        return float(np.log(self._relative(model, windows)).mean())

    def _is_exact(self, model: Model) -> bool:
        return bool(self._relative(model, self.held_out).max() < EXACT)

    def _improves(self, model: Model, other: Model, worth: float) -> bool:
        return self._loss(model, self.held_out) < self._loss(other, self.held_out) - worth

    def _is_likelier(self, model: Model, other: Model) -> bool:
        windows = [*self.taught, *self.held_out]
        gain = self._loss(other, windows) - self._loss(model, windows)
        return gain * len(windows) * len(self.shop.scale) > _WORTH_TIMING

    def _likeliest_timing(self, model: Model) -> Model:
        lags = (0.0, 0.3, 0.55) if self.shop.codec.continuous else (0.0,)
        grid = [
            dataclasses.replace(model, lag=lag, delay=float(delay))
            for lag in lags
            for delay in range(MAX_DELAY + 1)
        ]
        return min(grid, key=lambda each: self._loss(each, self.taught))

    def _tidied(self, model: Model, free: set[str]) -> Model:
        """Round a lag of nearly none and a delay of nearly whole steps, if that predicts as well."""
        lag = model.lag if model.lag > 0.05 else 0.0
        delay = float(round(model.delay)) if abs(model.delay - round(model.delay)) < 0.1 else model.delay
        tidy = self._tune(dataclasses.replace(model, lag=lag, delay=delay), free)
        return model if self._is_likelier(model, tidy) else tidy

    def _tune(self, model: Model, free: set[str]) -> Model:
        """Fit the `free` groups of numbers by robust least squares, each entry weighed by its noise."""
        declared = self.shop.system.parameters
        rows: list[tuple[float, ...]] = []  # Lowest, present and highest value.
        if "parameters" in free:
            rows += [(low, model.parameters[name], high) for name, (low, _, high) in declared.items()]
        if "gain" in free:
            rows += [(_GAINS[0], gain, _GAINS[1]) for gain in model.gain]
        if "timing" in free:
            rows += [(0.0, model.lag, MAX_LAG), (0.0, model.delay, MAX_DELAY)]
        if not rows:
            return model
        low, present, high = np.array(rows, np.float64).T

        def build(unit: np.ndarray) -> Model:
            values, changes = iter((low + (unit - 1) * (high - low)).clip(low, high).tolist()), {}
            if "parameters" in free:
                changes["parameters"] = {name: next(values) for name in declared}
            if "gain" in free:
                changes["gain"] = np.array([next(values) for _ in model.gain])  # type: ignore[assignment]
            if "timing" in free:
                changes |= {"lag": next(values), "delay": next(values)}  # type: ignore[dict-item]
            return dataclasses.replace(model, **changes)  # type: ignore[arg-type]

        def misses(unit: np.ndarray, noise: np.ndarray) -> np.ndarray:
            errors = np.nan_to_num(self.shop.errors(build(unit), self.taught) / noise).ravel()
            # A faint pull, so that a number which the steps say nothing of stays where it is.
            return np.concatenate([errors, 1e-3 * (unit - origin)])

        # From 1 to 2, since the steps of SciPy's differences are relative.
        unit = origin = 1 + np.clip((present - low) / (high - low), 1e-6, 1 - 1e-6)
        for _ in range(2):
            noise = self.shop.scale * np.maximum(self._relative(build(unit), self.taught), 1e-3)
            unit = least_squares(
                misses,
                unit,
                bounds=(1, 2),
                loss="soft_l1",
                f_scale=2.0,
                diff_step=1e-4,
                ftol=1e-4,
                max_nfev=15,
                args=(noise,),
            ).x
        return build(unit)

    def _with_residual(self, model: Model) -> Model:
        """Fit a linear correction to the errors of single steps, for the entries where it helps."""
        steps, outputs = [], []
        for states, commands, _ in self.taught:
            held, output = np.empty((2, commands.shape[1]))
            for step in range(len(commands)):
                actuate(commands, step, model.actuators, held, output)
                if (at := step - LEAD) >= 0:
                    steps.append(Window(states[at : at + 2], commands[at : step + 1]))
                    outputs.append(output.copy())
        before, after = np.array([step.states for step in steps]).transpose(1, 0, 2)
        reached = self.shop.predict(model, steps)[:, 0]
        errors, change = difference(after, reached), difference(reached, before)
        inputs = np.column_stack([np.ones(len(steps)), outputs, change, before])
        typical = np.quantile(np.abs(np.nan_to_num(errors)), 0.9, axis=0)
        usable = (np.abs(errors) <= 10 * typical + EXACT * self.shop.scale).all(axis=1)
        inputs, errors = inputs[usable], errors[usable]
        if len(inputs) < 2 * inputs.shape[1]:
            return model
        mean, deviation = inputs[:, 1:].mean(axis=0), inputs[:, 1:].std(axis=0)
        gain = np.divide(1, deviation, out=np.zeros_like(mean), where=deviation > 1e-12)
        scaled = (inputs[:, 1:] - mean) * gain
        normal = scaled.T @ scaled + _RIDGE * len(scaled) * np.eye(len(mean))
        slopes = np.linalg.solve(normal, scaled.T @ errors) * gain[:, None]
        weights = np.vstack([errors.mean(axis=0) - mean @ slopes, slopes])
        unexplained = ((errors - inputs @ weights) ** 2).sum(axis=0) / (len(inputs) - inputs.shape[1])
        weights *= unexplained < 0.7 * (errors**2).mean(axis=0)
        low, high = inputs.min(axis=0), inputs.max(axis=0)
        room = (high - low) / 2  # Beyond that, the correction stops growing.
        return dataclasses.replace(model, residual=np.column_stack([low - room, high + room, weights]))
