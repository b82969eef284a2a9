"""Follow an ONNX graph from its observations to its actions, and collect the dense layers on the way.

Every node is run once by onnxruntime, which gives each constant and each shape. So a branch that
only computes a shape may hold operators that could not be proved.
"""

import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np
from onnx import NodeProto, defs, helper, numpy_helper, shape_inference

from ddneural.adapters.policies.activations import COMPARISONS, JUMPS, UNJOINED, comparison
from ddneural.adapters.policies.layer_chain import MAX_WEIGHTS, Chain
from ddneural.adapters.policies.onnx_graph import MAX_NUMBERS, Graph, Tensor, failing_as, label, type_of
from ddneural.adapters.policies.operators import EITHER_SIDE, JOINING, REARRANGING, RULES
from ddneural.adapters.policies.outputs import DENSE, RANDOM
from ddneural.adapters.policies.rewriting import runnable
from ddneural.adapters.policies.step import Step
from ddneural.errors import InputError
from ddneural.system.policy import Layer

MAX_WIDTH = 2048

_SHAPES = ("Shape", "Size")
_LOGICAL = ("Equal", "Not", "And", "Or", "Xor")
_JUMPING = ("Sign", "Floor", "Ceil", "Round", "Mod", "Hardmax", "ArgMax", "ArgMin")
# The shapes of their results do not depend on the values of the observations.
_AUXILIARY = ("Constant", "ConstantOfShape", "CastLike", "ReduceProd", "Sign", *_LOGICAL)


def dense_layers(graph: Graph) -> tuple[tuple[Layer, ...], Graph]:
    """The layers, and the graph in the form in which onnxruntime ran it."""
    for node in graph.nodes:
        if node.op_type.startswith(RANDOM):
            raise InputError(f"{label(node)} makes the policy random; export it with deterministic=True")
    known = (*RULES, *COMPARISONS, *REARRANGING, *_SHAPES, *_AUXILIARY)
    for node in graph.nodes:
        if node.op_type not in known or node.domain not in ("", "ai.onnx"):
            raise InputError(_unprovable(node))
    walk, nodes = _Walk(graph), []
    for node in graph.nodes:
        for name in (name for name in node.input if name and name not in walk.values):
            raise InputError(f"{label(node)} reads {name!r}, which nothing before it gives")
        with failing_as(f"onnxruntime cannot run {label(node)}"):
            for part in runnable(node, graph, walk.values):
                walk.visit(part)
                nodes.append(part)
    chain = walk.varying.get(graph.output, f"its output {graph.output!r} does not depend on the observations")
    if isinstance(chain, str):
        raise InputError(chain)
    if walk.values[graph.output].dtype == bool:
        raise InputError(f"its output {graph.output!r} is true or false, so it {JUMPS}")
    return chain.finished(), replace(graph, nodes=nodes)


class _Walk:
    """`varying` has each tensor that depends on the observations: its chain, or why it has none."""

    def __init__(self, graph: Graph) -> None:
        self.graph = graph
        self.values: dict[str, Tensor] = {**graph.weights, graph.input: graph.blank}
        self.varying: dict[str, Chain | str] = {graph.input: Chain(graph.blank.size)}
        self.room, self.weights = 4 * MAX_NUMBERS, 0

    def visit(self, node: NodeProto) -> None:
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
        # Each use of a weight is a copy, so the count cannot wait. It falls when steps are merged.
        if node.op_type in DENSE:
            self.weights += sum(value.size for name, value in feed.items() if name not in self.varying)
        if self.weights > 4 * MAX_WEIGHTS:
            raise InputError(
                f"the network is too large: it may have {MAX_WEIGHTS:,} weights, "
                f"and has far more by {label(node)}"
            )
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
        chains = {k: chain for k, chain in zip(varying, operands, strict=True) if isinstance(chain, Chain)}
        is_condition = [feed[node.input[k]].dtype == bool for k in varying]
        if operator == "Cast" and is_condition[0] and results[node.output[0]].dtype == bool:
            return {node.output[0]: chains[0]}
        if operator in _LOGICAL or any(is_condition[operator == "Where" :]):
            raise InputError(f"{label(node)} {UNJOINED}")
        if operator in _AUXILIARY or (operator == "Concat" and len(node.input) > 1):
            raise InputError(_unprovable(node))
        if operator not in (*JOINING, *COMPARISONS):
            if len(operands) > 1:
                raise InputError(f"{label(node)} joins two branches, which only a sum or a product may do")
            if position and operator not in EITHER_SIDE:
                raise InputError(f"{label(node)} can be proved only with the observations in its first input")
        if (width := max(value.size for value in results.values())) > MAX_WIDTH:
            raise InputError(f"{label(node)} has {width:,} units, and a layer may have at most {MAX_WIDTH:,}")
        if operator in REARRANGING:
            chain, source = chains[position], node.input[position]
            places = np.arange(chain.size).reshape(feed[source].shape).astype(feed[source].dtype)
            moved = self.run(node, feed | {source: places})
            return {name: chain.picked(value.ravel()) for name, value in moved.items()}
        if operator == "BatchNormalization" and len(results) > 1:
            raise InputError(f"{label(node)} is in training mode; export in evaluation mode")
        attributes = {entry.name: helper.get_attribute_value(entry) for entry in node.attribute}
        step = Step(chains, list(map(feed.get, node.input)), attributes, results[node.output[0]].shape)
        try:
            with np.errstate(all="ignore"):
                longer = (
                    comparison(step, COMPARISONS[operator])
                    if operator in COMPARISONS
                    else RULES[operator](step)
                )
        except InputError as error:
            raise InputError(f"{label(node)} {error}") from None
        for layer in (made.layer for made in longer.steps(chains.values()) if made.layer):
            self.weights += 2 * layer.weight.size * (layer.weight.ndim == 1)
            if not all(np.isfinite(part).all() for part in (layer.weight, layer.bias, layer.alpha)):
                raise InputError(f"{label(node)} has weights that are NaN or infinite")
        return {**dict.fromkeys(results, _unprovable(node)), node.output[0]: longer}

    def run(self, node: NodeProto, feed: Mapping[str, Tensor]) -> dict[str, Tensor]:
        outputs = list(filter(None, node.output))
        return dict(zip(outputs, self.graph.session([node], feed, outputs).run(None, feed), strict=True))

    def reserve(self, node: NodeProto, feed: Mapping[str, Tensor]) -> None:
        """A small file can ask for a huge tensor, so its size is found before it is made."""
        types = shape_inference.infer_node_outputs(
            defs.get_schema(node.op_type, self.graph.runtime_opset),
            node,
            {name: type_of(value) for name, value in feed.items()},
            {name: numpy_helper.from_array(value) for name, value in feed.items() if value.size <= 64},
            opset_imports=[helper.make_opsetid("", self.graph.runtime_opset)],
        )
        for kind in types.values():
            self.room -= abs(math.prod(dimension.dim_value for dimension in kind.tensor_type.shape.dim))
        if self.room < 0:
            raise InputError(f"the network is too large: {label(node)} makes a huge tensor")


def _unprovable(node: NodeProto) -> str:
    if node.op_type in _JUMPING:
        return f"{label(node)} {JUMPS}"
    return (
        f"the operator {label(node)} cannot be proved; a policy may hold dense layers, continuous "
        "activations that act on each unit alone, and sums and products of their outputs"
    )
