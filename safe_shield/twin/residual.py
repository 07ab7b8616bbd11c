"""A sparse correction to what the simulator predicts for one step.

Each entry of the state gets the few terms that explain its error best. A dense linear fit would spread
the error of violent steps over the calm ones, and the twin's backup would then never come to rest.
"""

import numpy as np

from safe_shield.background import yield_to_caller

_MOST_TERMS = 8
_FEW_INPUTS, _LIKELIEST = 70, 24  # The number of products goes with the square of that of the factors.


def fit_residual(inputs: np.ndarray, errors: np.ndarray, floor: np.ndarray) -> np.ndarray:
    """Return a `Model.residual` for (n, inputs) inputs and the (n, state size) errors of those steps.

    Args:
        floor: For each entry, an error too small to explain.
    """
    count, size = inputs.shape[1], errors.shape[1]
    low, high = inputs.min(axis=0), inputs.max(axis=0)
    room = (high - low) / 2  # Beyond that, the correction stops growing.
    linear = np.column_stack([low - room, high + room, np.zeros((count, size))])
    products: dict[tuple[int, int], np.ndarray] = {}
    for entry, error in enumerate(errors.T):
        if np.quantile(np.abs(error), 0.9) <= floor[entry]:
            continue
        factors = _factors(inputs, error, [count - 2 * size + entry, count - size + entry])
        first, second = np.repeat(factors, len(factors)), np.tile(factors, len(factors))
        terms = np.column_stack([inputs, inputs[:, first] * np.abs(inputs[:, second])])
        linear[:, 2 + entry], weights = np.split(_select(terms, count, error, floor[entry]), [count])
        for at in np.flatnonzero(weights):
            pair = int(first[at]), int(second[at])
            products.setdefault(pair, np.append(pair, np.zeros(size)))[2 + entry] = weights[at]
    return np.vstack([linear, *(products[pair] for pair in sorted(products))])


def _factors(inputs: np.ndarray, error: np.ndarray, own: list[int]) -> np.ndarray:
    """Return the inputs whose products are tried. Of many: the `own`, and those like the error."""
    if inputs.shape[1] <= _FEW_INPUTS:
        return np.arange(1, inputs.shape[1])
    shapes = np.stack([inputs, inputs * np.abs(inputs)])[..., 1:]
    likeness = np.abs(error @ shapes) / np.maximum(np.linalg.norm(shapes, axis=1), 1e-300)
    return np.union1d(own, 1 + np.argsort(-likeness.max(axis=0), kind="stable")[:_LIKELIEST])


def _select(terms: np.ndarray, linear: int, target: np.ndarray, floor: float) -> np.ndarray:
    """Return a weight for each column of `terms`, by robust forward selection."""
    chosen, weights, left = list[int](), np.zeros(terms.shape[1]), target
    # The best of m useless terms explains about 2 ln(m) / n of the error.
    worth = max(0.08, 4 * np.log(terms.shape[1]) / len(terms))
    while len(chosen) < _MOST_TERMS and np.quantile(np.abs(left), 0.9) > floor:
        yield_to_caller()
        trust = _robust_weights(left, floor)
        columns, rest = terms * trust[:, None], left * trust
        sizes = np.einsum("ij,ij->j", columns, columns)
        basis = np.linalg.qr(columns[:, chosen])[0]
        rest = rest - basis @ (basis.T @ rest)
        new = sizes - ((basis.T @ columns) ** 2).sum(axis=0)
        gains = (rest @ columns) ** 2 / np.maximum(new, 1e-9 * sizes + 1e-300) / (rest @ rest + 1e-300)
        gains[linear:] *= 0.9  # Where both would do, a linear term extrapolates better.
        if gains.max() < worth:
            break
        chosen.append(int(gains.argmax()))
        for _ in range(3):
            used = terms[:, chosen] * trust[:, None]
            weights[chosen] = np.linalg.lstsq(used, target * trust, rcond=None)[0]
            left = target - terms[:, chosen] @ weights[chosen]
            trust = _robust_weights(left, floor)
    return weights


def _robust_weights(errors: np.ndarray, floor: float) -> np.ndarray:
    """Weigh rows as a Cauchy loss does, so that a wrong reading bends nothing."""
    return 1 / np.sqrt(1 + (errors / (2 * np.quantile(np.abs(errors), 0.8) + floor)) ** 2)
