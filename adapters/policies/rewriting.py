"""Nodes that onnxruntime or the rules cannot take as they are, rewritten as ones that mean the same."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from onnx import NodeProto, helper

from ddneural.adapters.policies.onnx_graph import Graph, Tensor, label
from ddneural.errors import InputError

_DROPPED_IN_OPSET_7 = ("broadcast", "is_test", "consumed_inputs")


def runnable(node: NodeProto, graph: Graph, values: Mapping[str, Tensor]) -> list[NodeProto]:
    """The nodes that take the place of `node`. `values` has each of its inputs."""
    nodes: list[NodeProto] = []

    def before(operator: str, source: str, **attributes: Any) -> str:
        output = f"{node.output[0]} (step {len(nodes)})"
        nodes.append(helper.make_node(operator, [source], [output], **attributes))
        return output

    new, operator = NodeProto(), node.op_type
    new.CopyFrom(node)
    attributes = {entry.name: helper.get_attribute_value(entry) for entry in node.attribute}
    if operator == "Gemm" and values[node.input[0]].ndim > 2:  # as Caffe2 and MATLAB meant it
        new.input[0] = before("Flatten", node.input[0])
    if operator == "Log" and (maker := graph.makers.get(node.input[0])) and maker.op_type == "Sigmoid":
        # This is LogSigmoid. In float32 the sigmoid loses its digits, and soon gives the log of zero.
        new.op_type, new.input[0] = "Neg", before("Softplus", before("Neg", maker.input[0]))
    if operator == "Where" and (shrink := _soft_shrink(node, graph, values)):
        return [shrink]
    if graph.opset == 6:
        if operator in ("Dropout", "BatchNormalization") and not attributes.get("is_test"):
            raise InputError(f"{label(node)} is in training mode; export in evaluation mode")
        dropped: tuple[str, ...] = _DROPPED_IN_OPSET_7
        if attributes.get("broadcast") and "axis" in attributes:
            # The second operand's dimensions start at `axis`, where they now end with the first's.
            first, second = (values[name].ndim for name in node.input)
            if axes := list(range(second, first - attributes["axis"] % first)):
                new.input[1] = before("Unsqueeze", node.input[1], axes=axes)
        if operator in ("Add", "Sub", "Mul", "Div", "Pow", "Greater", "Less", "Equal"):
            dropped += ("axis",)
        del new.attribute[:]
        new.attribute.extend(entry for entry in node.attribute if entry.name not in dropped)
    return [*nodes, new]


def _soft_shrink(node: NodeProto, graph: Graph, values: Mapping[str, Tensor]) -> NodeProto | None:
    """Torch's newer exporter writes x − sign(x) λ if |x| > λ else 0 x, in which the sign's jump is unused."""

    def spelt(name: str, depth: int) -> Any:
        if name in graph.weights and values[name].size == 1 and values[name].ndim <= 1:
            return values[name].item()
        if not depth or (maker := graph.makers.get(name)) is None:
            return name
        return maker.op_type, *(spelt(source, depth - 1) for source in maker.input)

    match spelt(node.input[0], 2), spelt(node.input[2], 1):
        case ("Greater", ("Abs", str(x)), float(width)), otherwise if otherwise in (0.0, ("Mul", x, 0.0)):
            match spelt(node.input[1], 1):
                case "Sub", first, str(shift) if first == x and width == np.float32(width):
                    factors = graph.makers[shift].input if spelt(shift, 1)[0] == "Mul" else ()
                    if {spelt(factor, 1) for factor in factors} == {("Sign", x), width}:
                        return helper.make_node(
                            "Shrink", [x], node.output, node.name, lambd=width, bias=width
                        )
    return None
