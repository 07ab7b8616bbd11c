"""A shield as one C99 header, which allocates nothing and needs only math.h.

In the templates `$name` and `$NAME` are the file's name, so that one program can hold several shields.
"""

import re
import textwrap
from string import Template
from typing import Any

import numpy as np

from safe_shield.core.rules import Rules
from safe_shield.found import FoundController, FoundFeatures, FoundRecovered
from safe_shield.map.mapping import NetworkMapping
from safe_shield.system import System
from safe_shield.version import __version__

_LARGEST = float(np.finfo(np.float32).max)

_HEADER = """\
/* A Safe Shield map, written by safe-shield $version. Do not edit it: export it again.
 *
 * Hand over to the backup where ${name}_safety(features) <= ${NAME}_THRESHOLD. If the agent gets
 * control back within an episode, use ${NAME}_RESUME_THRESHOLD in its place.
 * The shield is statistical, and this file neither adapts nor looks ahead.
 *
$features
 *
 * Check that the whole state is finite, since the features may leave out the very entry.
 * No function keeps anything between calls, so each may be called from an interrupt.
 */
#ifndef ${NAME}_SAFE_SHIELD_H
#define ${NAME}_SAFE_SHIELD_H

#include <math.h>

#if defined(__FINITE_MATH_ONLY__) && __FINITE_MATH_ONLY__
#error "$name: -ffast-math removes the checks for NaN. Add -fno-finite-math-only after it."
#endif

#define ${NAME}_FEATURES $size
#define ${NAME}_THRESHOLD $threshold
#define ${NAME}_RESUME_THRESHOLD $resume_threshold
#define ${NAME}_SETTLE_STEPS $settle_steps

/* Whether every feature lies within its limits. NaN does not. */
static inline int ${name}_within(const float *features, const float *low, const float *high)
{
    int i;
    for (i = 0; i < ${NAME}_FEATURES; ++i) {
        if (!(features[i] >= low[i] && features[i] <= high[i])) return 0;
    }
    return 1;
}

/* One layer. Each output has a row of weights, which ends with its bias. */
static inline void ${name}_layer(const float *rows, const float *in, int inputs, float *out, int outputs)
{
    int i, j;
    for (j = 0; j < outputs; ++j, rows += inputs + 1) {
        float sum = rows[inputs];
        for (i = 0; i < inputs; ++i) sum += rows[i] * in[i];
        out[j] = sum;
    }
}

$parts
#endif
"""

_SAFETY = """\
$arrays
/* The belief, from 0 to 1, that the backup can still recover. It is 0 for features that are not
 * finite, that lie outside the range of the fit, or that fall off the grid. */
static inline float ${name}_safety(const float *features)
{
    float a[$widest], b[$widest];
    long cell = 0;
    int i;
    if (!${name}_within(features, ${name}_map_low, ${name}_map_high)) return 0.0f;
    for (i = 0; i < ${NAME}_FEATURES; ++i) {
        a[i] = (features[i] - ${name}_map_mean[i]) * ${name}_map_gain[i];
    }
$layers
    for (i = 0; i < $dimensions; ++i) {
        const float y = $point;
        long index;
        if (!(fabsf(y) <= $extent)) return 0.0f;
        index = (long)((y + $extent) * $cells_per_unit);
        cell = cell * $cells + (index < $cells ? index : $cells - 1);
    }
    return ${name}_map_cells[cell];
}
"""

_BACKUP = """\
#define ${NAME}_ACTIONS $actions

$arrays
/* Write the backup's action, and return 1. It is $meaning.
 * If a feature is not finite, leave the action as it was, and return 0. */
static inline int ${name}_backup(const float *features, $kind *action)
{
    float a[$widest], b[$widest];
    int i;
    for (i = 0; i < ${NAME}_FEATURES; ++i) {
        if (!isfinite(features[i])) return 0;
        a[i] = fminf(fmaxf(features[i], ${name}_backup_low[i]), ${name}_backup_high[i]);
    }
$layers
$choice
    return 1;
}
"""

_CLIPPED = """\
    for (i = 0; i < ${NAME}_ACTIONS; ++i) {
        action[i] = fminf(fmaxf(${last}[i], ${name}_action_low[i]), ${name}_action_high[i]);
    }"""

_BEST = """\
    *action = 0;
    for (i = 1; i < ${NAME}_ACTIONS; ++i) {
        if (${last}[i] > ${last}[*action]) *action = i;
    }
    *action += $first;"""

_RECOVERED = """\
$arrays
/* The backup is done once this has been 1 for ${NAME}_SETTLE_STEPS steps in a row. */
static inline int ${name}_recovered(const float *features)
{
    return ${name}_within(features, ${name}_settled_low, ${name}_settled_high);
}
"""


def _number(value: float) -> str:
    """Write the shortest literal of a float32. No limit is infinite, so none lets infinity pass."""
    return np.format_float_scientific(np.float32(np.clip(value, -_LARGEST, _LARGEST)), trim="0") + "f"


class _Writer:
    """Writes C whose names begin with `name`."""

    def __init__(self, name: str) -> None:
        self.name = name

    def fill(self, template: str, **values: Any) -> str:
        return Template(template).substitute(values, name=self.name, NAME=self.name.upper())

    def arrays(self, part: str, **arrays: Any) -> str:
        texts = []
        for label, values in arrays.items():
            numbers = [_number(value) for value in np.ravel(values).tolist()]
            rows = (", ".join(numbers[at : at + 6]) for at in range(0, len(numbers), 6))
            body = ",\n    ".join(rows)
            texts.append(f"static const float {self.name}_{part}_{label}[] = {{\n    {body}\n}};\n")
        return "".join(texts)

    def network(
        self, part: str, layers: list[np.ndarray], activation: str
    ) -> tuple[str, dict[str, Any]]:
        """Return a network's constants, and the template's values. It reads `a`, and writes `last`.

        Args:
            layers: (inputs + 1, outputs) weights, with the bias as the last row.
            activation: An expression of `{0}`, for all layers but the last.
        """
        lines, (source, target) = [], "ab"
        for depth, layer in enumerate(layers):
            inputs, outputs, rows = len(layer) - 1, layer.shape[1], f"{self.name}_{part}_layer{depth}"
            lines.append(f"{self.name}_layer({rows}, {source}, {inputs}, {target}, {outputs});")
            if depth < len(layers) - 1:
                value = f"{target}[i]"
                lines.append(f"for (i = 0; i < {outputs}; ++i) {value} = {activation.format(value)};")
            source, target = target, source
        constants = self.arrays(part, **{f"layer{depth}": each.T for depth, each in enumerate(layers)})
        widest = max(max(len(layer) - 1, layer.shape[1]) for layer in layers)
        code = textwrap.indent("\n".join(lines), "    ")
        return constants, {"layers": code, "widest": widest, "last": source}


def _safety(writer: _Writer, rules: Rules, mapping: NetworkMapping, table: np.ndarray) -> str:
    grid, (low, high, mean, gain) = rules.grid, mapping.scaling
    # Unlike fmaxf, this ReLU passes on a NaN from an overflow, which then falls off the grid.
    layers, relu = [np.vstack(layer) for layer in mapping.layers], "{0} < 0.0f ? 0.0f : {0}"
    constants, network = writer.network("map", layers, relu)
    point = f"{network['last']}[i]"
    return writer.fill(
        _SAFETY,
        arrays=constants + writer.arrays("map", low=low, high=high, mean=mean, gain=gain, cells=table),
        point=f"{_number(mapping.squash)} * tanhf({point})" if mapping.squash else point,
        dimensions=grid.dimensions,
        cells=grid.cells,
        extent=_number(grid.extent),
        cells_per_unit=_number(grid.cells / (2 * grid.extent)),
        **network,
    )


def _backup(writer: _Writer, controller: FoundController) -> str:
    layers = [*controller.hidden, np.vstack([controller.weights, controller.bias])]
    arrays, values = writer.network("backup", layers, "tanhf({0})")
    arrays += writer.arrays("backup", low=controller.bounds[0], high=controller.bounds[1])
    limits, count = controller.limits, f"{writer.name.upper()}_ACTIONS"
    if controller.discrete:
        choice = writer.fill(_BEST, last=values["last"], first=int(limits[0]))
        values |= {"kind": "int", "meaning": f"one of {count} choices"}
    else:
        arrays += writer.arrays("action", low=limits[0], high=limits[1])
        choice = writer.fill(_CLIPPED, last=values["last"])
        values |= {"kind": "float", "meaning": f"{count} numbers"}
    return writer.fill(_BACKUP, arrays=arrays, choice=choice, actions=len(controller.bias), **values)


def _describe_features(system: System) -> str:
    if system.features is None:
        return " * The features are the state itself."
    if not isinstance(found := system.features, FoundFeatures):
        return " * The features are those of the System's own function, which you must write in C."
    terms = [f"state[{entry}]" for entry in found.kept]
    terms += [f"{wave}(state[{entry}])" for wave in ("sinf", "cosf") for entry in found.angles]
    lines = [f" *     features[{index}] = {term};" for index, term in enumerate(terms)]
    return "\n".join([" * The fit chose the features:", *lines])


def c_header(rules: Rules, mapping: NetworkMapping, table: np.ndarray, stem: str) -> str:
    """Return the text of `stem`.h. `table` is that of the `rules`, in single precision."""
    if not re.fullmatch(r"[A-Za-z][\w .-]*", stem, re.ASCII):
        raise ValueError(
            f"the header's names begin with the file's, and {stem!r} cannot begin a name in C: start "
            "with an ASCII letter, and go on with those, digits, '_', '-', '.' or spaces"
        )
    writer, system = _Writer(re.sub(r"\W", "_", stem)), rules.system
    parts = [_safety(writer, rules, mapping, table)]
    if isinstance(system.controller, FoundController):
        parts.append(_backup(writer, system.controller))
    if isinstance(held := system.recovered, FoundRecovered):
        box = writer.arrays("settled", low=held.centre - held.radius, high=held.centre + held.radius)
        parts.append(writer.fill(_RECOVERED, arrays=box))
    return writer.fill(
        _HEADER,
        version=__version__,
        features=_describe_features(system),
        size=mapping.scaling.shape[1],
        threshold=_number(rules.threshold),
        resume_threshold=_number(rules.resume_threshold),
        settle_steps=system.settle_steps,
        parts="\n".join(parts),
    )
