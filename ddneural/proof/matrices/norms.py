"""Euclidean norms that vanish at rest, such as the speed in a drag. Their root has no enclosure there."""

from collections.abc import Mapping, Sequence

from ddneural.proof.inequalities.graph import Node, ancestors

Parts = list[tuple[Node, Node]]
"""The pairs (w, a) of √(Σ w a²), with each w a positive constant."""


def norms_at(outputs: Sequence[Node], rest: Mapping[Node, Node]) -> dict[Node, Parts]:
    """The norms among the outputs' ancestors in which every a is exactly zero at `rest`."""
    found = {}
    for node in (node for node in ancestors(outputs) if node.kind == "sqrt"):
        graph, parts = node.graph, _squares(node.operands[0])
        if parts and all(part.literal == 0.0 for part in graph.substitute([a for _, a in parts], rest)):
            found[node] = parts
    return found


def as_sizes(parts: Parts, unknown: Node) -> Node:
    """The norm as a share of Σ √w |a|, for some `unknown` in [−1, 1]. With k parts, that is 1 / √k to 1."""
    graph = unknown.graph
    one, half = graph.number(1.0), graph.number(0.5)
    least = graph.apply("reciprocal", graph.apply("sqrt", graph.number(len(parts))))
    share = half * (one + least + (one - least) * unknown)
    return graph.product(
        share, graph.total([graph.apply("sqrt", w) * graph.apply("abs", a) for w, a in parts])
    )


def _squares(node: Node) -> Parts:
    """Empty unless the node is plainly a sum of squares."""
    graph = node.graph
    if node.kind == "product" and node.operands[0] is node.operands[1]:
        return [(graph.number(1.0), node.operands[0])]
    if node.kind != "sum" or node.constant or not all(weight > 0 for weight in node.weights):
        return []
    inner = [_squares(operand) for operand in node.operands]
    pairs = zip(map(graph.number, node.weights), inner, strict=True)
    return [(weight * w, a) for weight, parts in pairs for w, a in parts] if all(inner) else []
