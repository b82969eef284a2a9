"""A routine as an ONNX file: IR version 7, opset 13, static shapes. Field numbers are onnx.proto's."""

import json
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ddneural.algebra import Array
from ddneural.export.operations import Operation, Routine
from ddneural.export.protobuf import message

IR_VERSION = 7
OPSET = 13

_FLOAT, _INT64 = 1, 7
_INT_ATTRIBUTE = 2
_DIRECT = {
    "add": "Add",
    "subtract": "Sub",
    "multiply": "Mul",
    "larger": "Max",
    "tanh": "Tanh",
    "floor": "Floor",
}


def onnx_bytes(routine: Routine, output: str, description: str, metadata: Mapping[str, Any]) -> bytes:
    """`obs` float32 [1, n] to `output` float32 [1, m]. Metadata that is not text is stored as JSON."""
    (state,) = (operation for operation in routine.output.uses() if operation.kind == "state")
    graph = _Graph()
    graph.finish(routine, state.size, output)
    ports = {11: _port("obs", state.size), 12: _port(output, routine.output.size)}
    body = message({1: graph.nodes, 2: "ddneural", 5: graph.constants, **ports})
    entries = [
        message({1: key, 2: value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)})
        for key, value in metadata.items()
    ]
    opset = message({1: "", 2: OPSET})
    return message({1: IR_VERSION, 2: "ddneural", 6: description, 7: body, 8: opset, 14: entries})


class _Graph:
    """Vectors are rows, of shape [1, size]."""

    def __init__(self) -> None:
        self.nodes: list[bytes] = []
        self.constants: list[bytes] = []
        self.names: dict[Operation, str] = {}

    def finish(self, routine: Routine, states: int, output: str) -> None:
        # 0 · x is NaN just where x is not finite. NaN would pass the Clip, so it is replaced before that.
        invalid = self.node("IsNaN", self.node("MatMul", "obs", self.constant(np.zeros((states, 1)))))
        fallback, last = self.constant([routine.fallback]), routine.output
        if last.kind == "clip":
            self.clip(self.node("Where", invalid, fallback, self.name(last.operands[0])), last.values, output)
        else:
            self.node("Where", invalid, fallback, self.name(last), output=output)

    def name(self, operation: Operation) -> str:
        if operation not in self.names:
            self.names[operation] = self.spell(operation, *map(self.name, operation.operands))
        return self.names[operation]

    def spell(self, operation: Operation, *operands: str) -> str:
        values = operation.values
        match operation.kind:
            case "state":
                return "obs"
            case "constant":
                return self.constant([values])
            case "matmul":
                return self.node("MatMul", *operands, self.constant(values.T))
            case "pick":
                return self.node("Gather", *operands, self.constant(values, _INT64), axis=1)
            case "join":
                return self.node("Concat", *operands, axis=1)
            case "clip":
                return self.clip(operands[0], values)
            case "within":
                above = self.node("GreaterOrEqual", *operands, self.constant([values[:, 0]]))
                below = self.node("LessOrEqual", *operands, self.constant([values[:, 1]]))
                return self.node("ReduceMin", self.node("Cast", self.node("And", above, below), to=_FLOAT))
        return self.node(_DIRECT[operation.kind], *operands)

    def clip(self, value: str, bounds: Array, output: str | None = None) -> str:
        if (bounds != bounds[0]).any():  # Clip takes one pair of bounds for all components
            value = self.node("Max", value, self.constant([bounds[:, 0]]))
            value = self.node("Min", value, self.constant([bounds[:, 1]]))
        low, high = self.constant(bounds[:, 0].min()), self.constant(bounds[:, 1].max())
        return self.node("Clip", value, low, high, output=output)

    def node(self, operator: str, *inputs: str, output: str | None = None, **attributes: int) -> str:
        label = f"{operator}_{len(self.nodes)}"
        output = output or label.lower()
        settings = [message({1: key, 3: value, 20: _INT_ATTRIBUTE}) for key, value in attributes.items()]
        self.nodes.append(message({1: inputs, 2: output, 3: label, 4: operator, 5: settings}))
        return output

    def constant(self, values: ArrayLike, element: int = _FLOAT) -> str:
        with np.errstate(over="ignore"):
            array = np.asarray(values).astype("<f4" if element == _FLOAT else "<i8")
        name = f"constant_{len(self.constants)}"
        self.constants.append(message({1: array.shape, 2: element, 8: name, 9: array.tobytes()}))
        return name


def _port(name: str, size: int) -> bytes:
    shape = message({1: [message({1: 1}), message({1: size})]})
    return message({1: name, 2: message({1: message({1: _FLOAT, 2: shape})})})
