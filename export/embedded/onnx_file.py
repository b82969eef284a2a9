"""A routine as an ONNX file: IR version 7, opset 13, static shapes."""

import json
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from onnx import ModelProto, NodeProto, TensorProto, helper, numpy_helper

from ddneural.algebra import Array
from ddneural.elementary import RUNTIMES
from ddneural.export.embedded.operations import Operation
from ddneural.export.embedded.routines import Routine
from ddneural.export.interface import Function

IR_VERSION = 7
OPSET = 13

FLOAT = TensorProto.FLOAT
_DIRECT = {
    "add": "Add",
    "subtract": "Sub",
    "multiply": "Mul",
    "larger": "Max",
    "floor": "Floor",
    "negate": "Neg",
    "sign": "Sign",
    "relu": "Relu",
    **{name: calls.onnx for name, calls in RUNTIMES.items()},
}


def onnx_bytes(
    graph: "OnnxGraph", function: Function, routine: Routine, description: str, metadata: Mapping[str, Any]
) -> bytes:
    """Each port is float32 [1, size]. Metadata that is not text is stored as JSON."""
    answers = zip(routine.outputs, (port.name for port in function.outputs), strict=True)
    for operation, name in (*routine.steps.items(), *answers):
        graph.compute(operation, name)
    inputs, outputs = (
        [helper.make_tensor_value_info(port.name, FLOAT, [1, port.size]) for port in ports]
        for ports in (function.inputs, function.outputs)
    )
    model = helper.make_model(
        helper.make_graph(graph.nodes, "ddneural", inputs, outputs, graph.constants),
        ir_version=IR_VERSION,
        opset_imports=[helper.make_opsetid("", OPSET)],
        producer_name="ddneural",
        doc_string=description,
    )
    texts = {k: v if isinstance(v, str) else json.dumps(v, ensure_ascii=False) for k, v in metadata.items()}
    helper.set_model_props(model, texts)
    return bytes(model.SerializeToString())


def same_onnx(saved: bytes, expected: bytes) -> bool:
    """Whether both hold the same model. Another version of protobuf may write it in other bytes."""
    try:
        return bool(ModelProto.FromString(saved).SerializeToString() == expected)
    except Exception:  # protobuf's error for a damaged file depends on its back end
        return False


class OnnxGraph:
    """Vectors are rows, of shape [1, size]. Only operators that OpenCV 4.10 has are used."""

    def __init__(self) -> None:
        self.nodes: list[NodeProto] = []
        self.constants: list[TensorProto] = []
        self.names: dict[Operation, str] = {}

    def compute(self, operation: Operation, name: str) -> None:
        """Add the nodes that it needs, and give its value this name, if there is one."""
        is_new, value = operation not in self.names, self.name(operation)
        if name:
            if not (is_new and operation.kind in ("clip", "choose")):  # only these surely end in a new node
                self.node("Identity", value)
            self.names[operation] = self.nodes[-1].output[0] = name

    def test(self, probe: str) -> str:
        """What `choose` needs to know of a `probe` that is 0 or NaN."""
        return self.node("Equal", probe, self.constant([[0.0]]))

    def choose(self, test: str, value: str, fallback: str) -> str:
        return self.node("Where", test, value, fallback)

    def both(self, first: str, second: str) -> str:
        """1.0 where both conditions hold, else 0.0."""
        return self.node("Mul", self.node("Cast", first, to=FLOAT), self.node("Cast", second, to=FLOAT))

    def pick(self, vector: str, index: int) -> str:
        return self.part(vector, index, index + 1)

    def part(self, vector: str, start: int, end: int) -> str:
        return self.node("Slice", vector, *(self.constant([number], np.int64) for number in (start, end, 1)))

    def name(self, operation: Operation) -> str:
        pending = [operation]  # A deep network would exceed Python's limit on recursion.
        while operation not in self.names:
            if missing := [operand for operand in pending[-1].operands if operand not in self.names]:
                pending.append(missing[0])
            else:
                ready = pending.pop()
                self.names[ready] = self.spell(ready, *(self.names[operand] for operand in ready.operands))
        return self.names[operation]

    def spell(self, operation: Operation, *operands: str) -> str:
        values = operation.values
        match operation.kind:
            case "port":
                return operation.name
            case "constant":
                return self.constant([values])
            case "matmul":
                return self.node("MatMul", *operands, self.constant(values.T))
            case "pick":
                return self.pick(operands[0], int(values[0]))
            case "part":
                return self.part(operands[0], int(values[0]), int(values[0]) + operation.size)
            case "finite":  # 0 · x is NaN just where x is not finite
                zeros = self.constant(np.zeros((operation.operands[0].size, 1)))
                return self.test(self.node("MatMul", *operands, zeros))
            case "repeat":  # the operator that takes it broadcasts
                return operands[0]
            case "lookup":  # OpenCV fails on Gather; a product with one 1 among zeros is exact too
                distance = self.node("Abs", self.node("Sub", *operands, self.constant([range(len(values))])))
                chosen = self.node(
                    "Relu", self.node("Sub", self.constant(np.ones((1, len(values)))), distance)
                )
                return self.node("MatMul", chosen, self.constant(values))
            case "zero":
                return self.test(*operands)
            case "choose":
                test, fallback, value = operands
                return self.choose(test, value, fallback)
            case "join":
                return self.node("Concat", *operands, axis=1)
            case "clip":
                return self.clip(operands[0], values)
            case "reciprocal":  # some runtimes only approximate their Reciprocal
                return self.node("Div", self.constant(np.ones((1, operation.size))), *operands)
            case "finite_or":
                probe = self.node("Mul", *operands, self.constant(np.zeros((1, operation.size))))
                return self.choose(self.test(probe), operands[0], self.constant([values]))
            case "within":
                above = self.node("GreaterOrEqual", *operands, self.constant([values[:, 0]]))
                below = self.node("LessOrEqual", *operands, self.constant([values[:, 1]]))
                return self.node("ReduceMin", self.both(above, below))
        return self.node(_DIRECT[operation.kind], *operands)

    def clip(self, value: str, bounds: Array) -> str:
        if (bounds != bounds[0]).any():  # Clip takes one pair of bounds for all components
            value = self.node("Max", value, self.constant([bounds[:, 0]]))
            value = self.node("Min", value, self.constant([bounds[:, 1]]))
        low, high = self.constant(bounds[:, 0].min()), self.constant(bounds[:, 1].max())
        return self.node("Clip", value, low, high)

    def node(self, operator: str, *inputs: str, **attributes: Any) -> str:
        label = f"{operator}_{len(self.nodes)}"
        self.nodes.append(helper.make_node(operator, inputs, [label.lower()], label, **attributes))
        return label.lower()

    def constant(self, values: ArrayLike, element: type = np.float32) -> str:
        with np.errstate(over="ignore"):
            array: NDArray[Any] = np.asarray(values).astype(element)
        name = f"constant_{len(self.constants)}"
        self.constants.append(numpy_helper.from_array(array, name))
        return name
