"""Expressions as a graph of exact real operations. Building one never rounds."""

from collections.abc import Iterable, Mapping, Sequence
from operator import attrgetter
from typing import Any

import numpy as np

from ddneural.algebra import Value, Weights
from ddneural.elementary import ELEMENTARY


class Node:
    """A real-valued expression.

    `kind` is "variable" (number `index`), "sum" (`constant` + Σ weights · operands), "product",
    or the name of a function of one operand. Equal expressions of one graph are the same object.
    """

    __slots__ = ("constant", "graph", "index", "kind", "operands", "serial", "weights")

    def __init__(
        self,
        graph: "Graph",
        kind: str,
        operands: tuple["Node", ...],
        weights: tuple[float, ...],
        constant: float,
        index: int,
    ) -> None:
        self.graph, self.kind, self.operands = graph, kind, operands
        self.weights, self.constant, self.index = weights, constant, index
        self.serial = len(graph.nodes)

    @property
    def literal(self) -> float | None:
        return self.constant if self.kind == "sum" and not self.operands else None

    def __add__(self, other: Any) -> "Node":
        return self.graph.sum((1.0, 1.0), (self, other)) if isinstance(other, Node) else NotImplemented

    def __sub__(self, other: Any) -> "Node":
        return self.graph.sum((1.0, -1.0), (self, other)) if isinstance(other, Node) else NotImplemented

    def __mul__(self, other: Any) -> "Node":
        return self.graph.product(self, other) if isinstance(other, Node) else NotImplemented

    def __neg__(self) -> "Node":
        return self.graph.sum((-1.0,), (self,))


class Graph:
    """The algebra of the prover. Vectors are NumPy arrays of nodes."""

    def __init__(self) -> None:
        self.nodes: dict[tuple[Any, ...], Node] = {}
        self.plain: dict[Node, Node] = {}
        """For an expression that was rewritten to suit Taylor models, the same one as first written."""

    def variables(self, count: int, first: int = 0) -> Value:
        return self.stack([self._node("variable", index=first + i) for i in range(count)])

    def number(self, value: float) -> Node:
        return self._node("sum", constant=float(value))

    def column(self, values: Weights) -> Value:
        return self.stack([self.number(value) for value in values])

    def stack(self, scalars: Sequence[Value]) -> Value:
        return np.array(list(scalars), dtype=object)

    def matmul(self, matrix: Weights, vector: Value) -> Value:
        return self.stack([self.sum(row, vector) for row in np.asarray(matrix).tolist()])

    def total(self, vector: Value) -> Node:
        return self.sum([1.0] * len(vector), vector)

    def apply(self, function: str, value: Value) -> Value:
        if not isinstance(value, Node):
            return self.stack([self.apply(function, node) for node in value])
        if function == "tan":
            return self.apply("sin", value) * self.apply("reciprocal", self.apply("cos", value))
        if function == "relu":
            return self.sum((0.5, 0.5), (value, self.apply("abs", value)))
        if value.literal == 0.0 and ELEMENTARY[function].at_zero == 0:
            return value
        return self._node(function, (value,))

    def larger(self, first: Node, second: Node) -> Node:
        return self.sum((0.5, 0.5, 0.5), (first, second, self.apply("abs", first - second)))

    def sum(self, weights: Iterable[float], operands: Iterable[Node]) -> Node:
        pairs = [(float(w), n) for w, n in zip(weights, operands, strict=True) if w != 0 and n.literal != 0.0]
        if len(pairs) == 1 and pairs[0][0] == 1.0:
            return pairs[0][1]
        if len(pairs) == 1 and pairs[0][1].literal == 1.0:
            return self.number(pairs[0][0])
        return self._node("sum", tuple(node for _, node in pairs), tuple(weight for weight, _ in pairs))

    def product(self, first: Node, second: Node) -> Node:
        for factor, other in ((first, second), (second, first)):
            if factor.literal is not None:
                return self.sum((factor.literal,), (other,))
        return self._node("product", (first, second) if first.serial <= second.serial else (second, first))

    def derivatives(self, outputs: Sequence[Node], leaf: Node) -> list[Node]:
        """∂outputs/∂leaf, with `leaf` taken as independent of everything else."""
        zero = self.number(0.0)
        slopes = {leaf: self.number(1.0)}
        for node in ancestors(outputs):
            inner = [slopes.get(operand, zero) for operand in node.operands]
            if node is leaf or all(slope is zero for slope in inner):
                continue
            if node.kind == "sum":
                slopes[node] = self.sum(node.weights, inner)
            elif node.kind == "product":
                slopes[node] = inner[0] * node.operands[1] + node.operands[0] * inner[1]
            else:
                slopes[node] = self._slope(node) * inner[0]
        return [slopes.get(output, zero) for output in outputs]

    def substitute(self, outputs: Sequence[Node], replacements: Mapping[Node, Node]) -> list[Node]:
        new = dict(replacements)
        for node in ancestors(outputs):
            if node in new or not any(operand in new for operand in node.operands):
                continue
            operands = [new.get(operand, operand) for operand in node.operands]
            if node.kind == "sum":
                new[node] = self.sum(node.weights, operands)
            elif node.kind == "product":
                new[node] = self.product(*operands)
            else:
                new[node] = self.apply(node.kind, operands[0])
        return [new.get(output, output) for output in outputs]

    def kinks(self, outputs: Sequence[Node], point: Mapping[Node, Node]) -> list[Node]:
        """The nodes |a| among the outputs' ancestors for which a is exactly zero at `point`."""
        candidates = [node for node in ancestors(outputs) if node.kind == "abs"]
        return [node for node in candidates if self.substitute(node.operands, point)[0].literal == 0.0]

    def _slope(self, node: Node) -> Node:
        """f'(a) for the node f(a)."""
        if (rule := ELEMENTARY[node.kind].slope) is None:
            raise ValueError(f"{node.kind} has no derivative")
        slope: Node = rule(self, node.operands[0], node)
        return slope

    def _node(
        self,
        kind: str,
        operands: tuple[Node, ...] = (),
        weights: tuple[float, ...] = (),
        constant: float = 0.0,
        index: int = 0,
    ) -> Node:
        key = (kind, operands, weights, constant, index)
        if key not in self.nodes:
            self.nodes[key] = Node(self, kind, operands, weights, constant, index)
        return self.nodes[key]


def ancestors(outputs: Iterable[Node]) -> list[Node]:
    """The outputs and all that they depend on, each after its operands."""
    fresh = set(outputs)
    seen = set(fresh)
    while fresh:
        fresh = {operand for node in fresh for operand in node.operands} - seen
        seen |= fresh
    return sorted(seen, key=attrgetter("serial"))
