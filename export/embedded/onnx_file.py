"""A routine as an ONNX file: IR version 7, opset 13, static shapes."""

import json
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from onnx import ModelProto, NodeProto, TensorProto, helper, numpy_helper

from ddneural.algebra import Array
from ddneural.export.embedded.observer_routine import ObserverRoutine
from ddneural.export.embedded.operations import Operation, Routine

IR_VERSION = 7
OPSET = 13

FLOAT = TensorProto.FLOAT
_DIRECT = {
    "add": "Add",
    "subtract": "Sub",
    "multiply": "Mul",
    "larger": "Max",
    "tanh": "Tanh",
    "floor": "Floor",
    "negate": "Neg",
    **{
        name: name.capitalize() for name in ("sin", "cos", "exp", "log", "sqrt", "abs", "relu", "atan", "erf")
    },
}


def onnx_bytes(
    graph: "OnnxGraph", routine: Routine, output: str, description: str, metadata: Mapping[str, Any]
) -> bytes:
    """`obs` float32 [1, n] to `output` float32 [1, m]. Metadata that is not text is stored as JSON."""
    (state,) = (operation for operation in routine.output.uses() if operation.kind == "state")
    graph.finish(routine, state.size, output)
    return _model_bytes(graph, {"obs": state.size}, {output: routine.output.size}, description, metadata)


def observer_bytes(routine: ObserverRoutine, description: str, metadata: Mapping[str, Any]) -> bytes:
    """An update that is not finite gives NaN, and hands the memory on as it was; a damaged one, as zeros."""
    graph, estimation, n = OnnxGraph(), routine.estimation, routine.estimate.size
    p, k, size = len(estimation.sensors), estimation.memory_size, routine.block.size + estimation.memory_size
    history = graph.node("Concat", graph.name(routine.block), "memory", axis=1)
    history = graph.clip(history, routine.clamp[None], "readings" if routine.followed else "history")
    if routine.followed:
        history = graph.node("Identity", graph.name(routine.followed), output="history")
    ports = {"sensors": p, "last_actions": routine.block.size - p, "memory": k}
    valid = graph.finite(graph.node("Concat", *ports, axis=1), size)
    estimate, nothing = graph.name(routine.estimate), graph.constant(np.full((1, n), np.nan))
    if routine.crossing:
        estimate = graph.choose(graph.test(graph.name(routine.crossing)), estimate, nothing)
    graph.choose(valid, estimate, nothing, "obs")
    kept = graph.choose(graph.finite("memory", k), "memory", graph.constant(np.zeros((1, k))))
    graph.choose(valid, graph.part(history, 0, k), kept, "next_memory")
    return _model_bytes(graph, ports, {"obs": n, "next_memory": k}, description, metadata)


def _model_bytes(
    graph: "OnnxGraph",
    arguments: Mapping[str, int],
    answers: Mapping[str, int],
    description: str,
    metadata: Mapping[str, Any],
) -> bytes:
    inputs, outputs = (
        [helper.make_tensor_value_info(name, FLOAT, [1, size]) for name, size in ports.items()]
        for ports in (arguments, answers)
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

    def finish(self, routine: Routine, states: int, output: str) -> None:
        test = self.finite("obs", states)  # NaN would pass the Clip, so it is replaced before that
        fallback, last = self.constant([routine.fallback]), routine.output
        if last.kind == "clip":
            self.clip(self.choose(test, self.name(last.operands[0]), fallback), last.values, output)
        else:
            self.choose(test, self.name(last), fallback, output)

    def finite(self, vector: str, size: int) -> str:
        """0 · x is NaN just where x is not finite."""
        return self.test(self.node("MatMul", vector, self.constant(np.zeros((size, 1)))))

    def test(self, probe: str) -> str:
        """What `choose` needs to know of a `probe` that is 0 or NaN."""
        return self.node("Equal", probe, self.constant([[0.0]]))

    def choose(self, test: str, value: str, fallback: str, output: str | None = None) -> str:
        return self.node("Where", test, value, fallback, output=output)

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
            case "state":
                return "obs"
            case "port":
                return operation.name
            case "constant":
                return self.constant([values])
            case "matmul":
                return self.node("MatMul", *operands, self.constant(values.T))
            case "pick":
                return self.pick(operands[0], int(values[0]))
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

    def clip(self, value: str, bounds: Array, output: str | None = None) -> str:
        if (bounds != bounds[0]).any():  # Clip takes one pair of bounds for all components
            value = self.node("Max", value, self.constant([bounds[:, 0]]))
            value = self.node("Min", value, self.constant([bounds[:, 1]]))
        low, high = self.constant(bounds[:, 0].min()), self.constant(bounds[:, 1].max())
        return self.node("Clip", value, low, high, output=output)

    def node(self, operator: str, *inputs: str, output: str | None = None, **attributes: Any) -> str:
        label = f"{operator}_{len(self.nodes)}"
        output = output or label.lower()
        self.nodes.append(helper.make_node(operator, inputs, [output], label, **attributes))
        return output

    def constant(self, values: ArrayLike, element: type = np.float32) -> str:
        with np.errstate(over="ignore"):
            array: NDArray[Any] = np.asarray(values).astype(element)
        name = f"constant_{len(self.constants)}"
        self.constants.append(numpy_helper.from_array(array, name))
        return name
