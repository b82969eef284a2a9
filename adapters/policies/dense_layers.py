"""Follow an ONNX graph from its observations to its actions, and collect the dense layers on the way.

Every node is run once by onnxruntime, which gives each constant and each shape. So a branch that
only computes a shape may hold operators that could not be proved.
"""

import math
from collections.abc import Mapping

import numpy as np
from onnx import NodeProto, defs, helper, numpy_helper, shape_inference

from ddneural.adapters.policies.layer_chain import Chain
from ddneural.adapters.policies.onnx_graph import MAX_NUMBERS, Graph, Tensor, failing_as, label, type_of
from ddneural.adapters.policies.operators import EITHER_SIDE, REARRANGING, RULES, Step
from ddneural.errors import InputError
from ddneural.system.policy import Layer

MAX_WEIGHTS = 250_000
MAX_WIDTH = 2048
MAX_LAYERS = 24

_SHAPES = ("Shape", "Size")
# The shapes of their results do not depend on the values of the observations.
_AUXILIARY = (
    *("Constant", "ConstantOfShape", "CastLike", "Exp", "Log", "Sqrt", "Pow", "Reciprocal", "Abs"),
    *("Softplus", "Equal", "Where", "ReduceProd"),
)
_RANDOM = ("Random", "Bernoulli", "Multinomial")


def dense_layers(graph: Graph) -> tuple[Layer, ...]:
    for node in graph.nodes:
        if node.op_type.startswith(_RANDOM):
            raise InputError(f"{label(node)} makes the policy random; export it with deterministic=True")
    known = (*RULES, *REARRANGING, *_SHAPES, *_AUXILIARY)
    for node in graph.nodes:
        if node.op_type not in known or node.domain not in ("", "ai.onnx"):
            raise InputError(_unprovable(node))
    walk = _Walk(graph)
    for node in graph.nodes:
        with failing_as(f"onnxruntime cannot run {label(node)}"):
            walk.visit(node)
    chain = walk.varying.get(graph.output, f"its output {graph.output!r} does not depend on the observations")
    if isinstance(chain, str):
        raise InputError(chain)
    _check_size(chain.finished)
    return chain.finished


class _Walk:
    """`varying` has each tensor that depends on the observations: its chain, or why it has none."""

    def __init__(self, graph: Graph) -> None:
        self.graph = graph
        self.values: dict[str, Tensor] = {**graph.weights, graph.input: graph.blank}
        self.varying: dict[str, Chain | str] = {graph.input: Chain(graph.blank.size)}
        self.room = 4 * MAX_NUMBERS

    def visit(self, node: NodeProto) -> None:
        for name in (name for name in node.input if name and name not in self.values):
            raise InputError(f"{label(node)} reads {name!r}, which nothing before it gives")
        for name in (name for name in node.output if name in self.values):
            raise InputError(f"{label(node)} gives {name!r}, which exists already")
        feed = {name: self.values[name] for name in node.input if name}
        varying = [k for k, name in enumerate(node.input) if name in self.varying]
        if node.op_type == "Dropout" and len(node.input) > 2 and np.any(feed.get(node.input[2], False)):
            raise InputError(f"{label(node)} makes the policy random; export it in evaluation mode")
        self.reserve(node, feed)
        self.values |= (results := self.run(node, feed))
        if not varying or node.op_type in _SHAPES:
            return
        if node.op_type in (*REARRANGING, "ConstantOfShape") and node.op_type != "Concat" and varying != [0]:
            raise InputError(f"{label(node)} takes a shape or an index from the observations")
        try:
            self.varying |= self.chains(node, varying, feed, results)
        except InputError as error:
            self.varying |= dict.fromkeys(results, str(error))

    def chains(
        self, node: NodeProto, varying: list[int], feed: dict[str, Tensor], results: dict[str, Tensor]
    ) -> dict[str, Chain | str]:
        operator, position = node.op_type, varying[0]
        operands = [self.varying[node.input[k]] for k in varying]
        for cause in (operand for operand in operands if isinstance(operand, str)):
            raise InputError(cause)
        if operator in _AUXILIARY or (operator == "Concat" and len(node.input) > 1):
            raise InputError(_unprovable(node))
        if len(operands) > 1:
            raise InputError(f"{label(node)} joins two branches; only one chain of layers can be proved")
        if position and operator not in EITHER_SIDE:
            raise InputError(f"{label(node)} can be proved only with the observations in its first input")
        if (width := max(value.size for value in results.values())) > MAX_WIDTH:
            raise InputError(f"{label(node)} has {width:,} units, and a layer may have at most {MAX_WIDTH:,}")
        (chain,), source = operands, node.input[position]
        assert isinstance(chain, Chain)
        if operator in REARRANGING:
            places = np.arange(chain.size).reshape(feed[source].shape).astype(feed[source].dtype)
            moved = self.run(node, feed | {source: places})
            return {name: chain.picked(value.ravel()) for name, value in moved.items()}
        attributes = {entry.name: helper.get_attribute_value(entry) for entry in node.attribute}
        step = Step(
            chain, position, list(map(feed.get, node.input)), attributes, results[node.output[0]].shape
        )
        try:
            with np.errstate(all="ignore"):
                longer = RULES[operator](step)
        except InputError as error:
            raise InputError(f"{label(node)} {error}") from None
        for layer in longer.layers[-3:]:
            if not all(np.isfinite(part).all() for part in (layer.weight, layer.bias, layer.alpha)):
                raise InputError(f"{label(node)} has weights that are NaN or infinite")
        return {**dict.fromkeys(results, _unprovable(node)), node.output[0]: longer}

    def run(self, node: NodeProto, feed: Mapping[str, Tensor]) -> dict[str, Tensor]:
        outputs = list(filter(None, node.output))
        return dict(zip(outputs, self.graph.session([node], feed, outputs).run(None, feed), strict=True))

    def reserve(self, node: NodeProto, feed: Mapping[str, Tensor]) -> None:
        """A small file can ask for a huge tensor, so its size is found before it is made."""
        types = shape_inference.infer_node_outputs(
            defs.get_schema(node.op_type, self.graph.opset),
            node,
            {name: type_of(value) for name, value in feed.items()},
            {name: numpy_helper.from_array(value) for name, value in feed.items() if value.size <= 64},
            opset_imports=[helper.make_opsetid("", self.graph.opset)],
        )
        for kind in types.values():
            self.room -= abs(math.prod(dimension.dim_value for dimension in kind.tensor_type.shape.dim))
        if self.room < 0:
            raise InputError(f"the network is too large: {label(node)} makes a huge tensor")


def _unprovable(node: NodeProto) -> str:
    return (
        f"the operator {label(node)} cannot be proved; a policy may hold dense layers with Tanh, Sigmoid, "
        "Relu, LeakyRelu, Elu or Clip"
    )


def _check_size(layers: tuple[Layer, ...]) -> None:
    if not all(len(layer.bias) for layer in layers):
        raise InputError("the network has a layer with no units")
    weights = sum(layer.weight.size + layer.bias.size for layer in layers)
    for count, most, what in ((weights, MAX_WEIGHTS, "weights"), (len(layers), MAX_LAYERS, "layers")):
        if count > most:
            raise InputError(f"the network is too large: it has {count:,} {what}, and may have {most:,}")
