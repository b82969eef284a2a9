"""Nodes that onnxruntime cannot run, or runs badly, rewritten as ones that mean the same."""

from collections.abc import Mapping
from typing import Any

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
