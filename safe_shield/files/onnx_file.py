"""A shield as one ONNX file, for a computer that runs no Python."""

from typing import Any

import numpy as np

from safe_shield.core.rules import Rules
from safe_shield.found import FoundController, FoundFeatures, FoundRecovered
from safe_shield.map.mapping import NetworkMapping
from safe_shield.version import __version__

try:
    import onnx
    from onnx import TensorProto, helper, numpy_helper
except ImportError as error:
    raise ModuleNotFoundError(
        "export needs ONNX, an extra: install safe-shield with [onnx]. A C header, NAME.h, needs none"
    ) from error

_OPSET, _IR_VERSION = 13, 7  # Old enough for the runtimes of small computers.


class _Graph:
    """Collects nodes. An input is a node's name, or else an array, which becomes a constant."""

    def __init__(self) -> None:
        self.nodes: list[Any] = []
        self.constants: list[Any] = []
        self.outputs: list[Any] = []

    def __call__(self, operator: str, *inputs: Any, **attributes: Any) -> str:
        names = []
        for value in inputs:
            if not isinstance(value, str):
                array = np.asarray(value)
                array = array.astype(np.int64 if array.dtype.kind == "i" else np.float32)
                self.constants.append(numpy_helper.from_array(array, f"constant_{len(self.constants)}"))
                value = self.constants[-1].name
            names.append(value)
        name = f"{operator.lower()}_{len(self.nodes)}"
        self.nodes.append(helper.make_node(operator, names, [name], **attributes))
        return name

    def all_within(self, values: str, low: Any, high: Any) -> str:
        """(n,) whether each row of (n, k) values lies within the limits. NaN does not."""
        within = self("And", self("GreaterOrEqual", values, low), self("LessOrEqual", values, high))
        least = self("ReduceMin", self("Cast", within, to=TensorProto.FLOAT), axes=[1], keepdims=0)
        return self("Greater", least, 0.5)

    def output(self, name: str, value: str, kind: int, *shape: int) -> None:
        self.nodes.append(helper.make_node("Identity", [value], [name]))
        self.outputs.append(helper.make_tensor_value_info(name, kind, ["n", *shape]))


def _add_safety(graph: _Graph, rules: Rules, mapping: NetworkMapping, table: np.ndarray) -> None:
    grid, (low, high, mean, gain) = rules.grid, mapping.scaling
    known = graph.all_within("features", low, high)
    values = graph("Mul", graph("Sub", "features", mean), gain)
    for depth, (weights, bias) in enumerate(mapping.layers):
        values = graph("Gemm", graph("Relu", values) if depth else values, weights, bias)
    if mapping.squash:
        values = graph("Mul", graph("Clip", graph("Tanh", values), -1.0, 1.0), mapping.squash)
    extent = float(grid.extent)
    usable = graph("And", known, graph.all_within(values, -extent, extent))
    # No NaN may reach the cast, whose result would be undefined.
    values = graph("Where", graph("Unsqueeze", usable, [1]), values, 0.0)
    scaled = graph("Mul", graph("Add", values, extent), grid.cells / (2 * extent))
    indices = graph("Clip", graph("Floor", scaled), 0.0, grid.cells - 1.0)
    strides = float(grid.cells) ** np.arange(grid.dimensions)[::-1]
    cells = graph("ReduceSum", graph("Mul", indices, strides), [1], keepdims=0)
    found = graph("Gather", table, graph("Cast", cells, to=TensorProto.INT64))
    graph.output("safety", graph("Where", usable, found, 0.0), TensorProto.FLOAT)


def _add_backup(graph: _Graph, controller: FoundController) -> None:
    seen = graph("Min", graph("Max", "features", controller.bounds[0]), controller.bounds[1])
    for layer in controller.hidden:
        seen = graph("Tanh", graph("Gemm", seen, layer[:-1], layer[-1]))
    values, limits = graph("Gemm", seen, controller.weights, controller.bias), controller.limits
    if controller.discrete:
        best = graph("ArgMax", values, axis=1, keepdims=0)
        graph.output("action", graph("Add", best, limits[0]), TensorProto.INT64)
    else:
        clipped = graph("Min", graph("Max", values, limits[0].ravel()), limits[1].ravel())
        graph.output("action", clipped, TensorProto.FLOAT, limits[0].size)


def onnx_file(rules: Rules, mapping: NetworkMapping, table: np.ndarray) -> bytes:
    """Return the file's content. `table` is that of the `rules`, in single precision."""
    system = rules.system
    graph = _Graph()
    _add_safety(graph, rules, mapping, table)
    metadata = {"threshold": repr(float(rules.threshold)), "settle_steps": str(system.settle_steps)}
    metadata["resume_threshold"] = repr(float(rules.resume_threshold))
    if isinstance(system.controller, FoundController):
        _add_backup(graph, system.controller)
    if isinstance(held := system.recovered, FoundRecovered):
        inside = graph.all_within("features", held.centre - held.radius, held.centre + held.radius)
        graph.output("recovered", inside, TensorProto.BOOL)
    if isinstance(features := system.features, FoundFeatures):
        metadata |= {"kept": str(features.kept.tolist()), "angles": str(features.angles.tolist())}
    inputs = [
        helper.make_tensor_value_info("features", TensorProto.FLOAT, ["n", mapping.scaling.shape[1]])
    ]
    model = helper.make_model(
        helper.make_graph(graph.nodes, "safe_shield", inputs, graph.outputs, graph.constants),
        opset_imports=[helper.make_opsetid("", _OPSET)],
        ir_version=_IR_VERSION,
        producer_name="safe-shield",
        producer_version=__version__,
        doc_string="The backup takes over where safety <= threshold.",
    )
    helper.set_model_props(model, metadata)
    onnx.checker.check_model(model, full_check=True)
    return bytes(model.SerializeToString())
