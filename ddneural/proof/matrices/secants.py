"""Writes g(x) − g(x*) as Σ c_j(x) (x_j − x*_j), exactly, with factors that depend on few variables."""

from collections import Counter
from collections.abc import Callable, Collection, Mapping, Sequence

from ddneural.proof.inequalities.graph import Node, ancestors

Factors = dict[Node, Node]
"""c_j for each variable x_j; those that are zero are left out."""
Unknown = Callable[[], Node]
"""Gives a new variable that takes some value in [−1, 1] at each point."""


def secants(
    outputs: Sequence[Node],
    rest: Mapping[Node, Node],
    unknown: Unknown,
    free: Collection[Node] = (),
    shunned: Collection[Node] = (),
) -> list[Factors]:
    """`rest` holds x*. Other variables are parameters, which keep their value.

    A product can be written in two ways. The choice favours factors in the `free` variables, and avoids
    the `shunned` ones; it changes the proof's cost and reach, not its truth. Stored proofs were fitted
    to these choices, so they are part of the format.
    """
    graph, nodes = outputs[0].graph, ancestors(outputs)
    resting = dict(zip(nodes, graph.substitute(nodes, rest), strict=True))
    depends: dict[Node, frozenset[Node]] = {}
    for node in nodes:
        depends[node] = frozenset({node} & rest.keys()).union(*(depends[part] for part in node.operands))
    prices = _prices(nodes, depends, free, shunned)

    def price(node: Node) -> tuple[float, bool, int]:
        # Of two equal prices, a factor that does not vanish at rest varies the less, and the
        # more involved one is better kept whole.
        total = sum(sorted(prices[variable] for variable in depends[node]))
        return total, resting[node].literal == 0.0, -len(ancestors([node]))

    found: dict[Node, Factors] = {}
    for node in nodes:
        if not depends[node] or node in rest:
            found[node] = {node: graph.number(1.0)} if node in rest else {}
            continue
        if node.kind == "sum":
            parts = list(zip(map(graph.number, node.weights), node.operands, strict=True))
        elif node.kind == "product":
            # a b − a* b* = a (b − b*) + b* (a − a*).
            kept, other = sorted(node.operands, key=price)
            parts = [(kept, other), (resting[other], kept)]
        else:
            (argument,) = node.operands
            parts = [(_mean_slope(node.kind, resting[argument], argument, unknown), argument)]
        terms: dict[Node, list[Node]] = {}
        for factor, operand in parts:
            for variable, inner in found[operand].items():
                terms.setdefault(variable, []).append(factor * inner)
        totals = {variable: graph.total(summands) for variable, summands in terms.items()}
        found[node] = {variable: total for variable, total in totals.items() if total.literal != 0.0}
    return [found[output] for output in outputs]


def _prices(
    nodes: Sequence[Node],
    depends: Mapping[Node, frozenset[Node]],
    free: Collection[Node],
    shunned: Collection[Node],
) -> dict[Node, float]:
    """Nothing for a variable that some factor must hold anyway; else less, the more products it settles."""
    forced = set(free)
    for node in nodes:
        if node.kind != "sum" and node.operands:
            forced |= frozenset.intersection(*(depends[part] for part in node.operands))
    counts: Counter[Node] = Counter()
    for node in nodes:
        if node.kind == "product" and not any(depends[part] <= forced for part in node.operands):
            counts.update(depends[node])
    return {
        node: 0.0
        if node in forced
        else 1e3
        if node in shunned
        else 1 / (1 + counts[node] + 1e-3 * node.index)
        for node in nodes
        if node.kind == "variable"
    }


def _mean_slope(function: str, start: Node, end: Node, unknown: Unknown) -> Node:
    """The s with f(end) − f(start) = s · (end − start), in a form that has no pole where they meet."""
    graph, step = end.graph, end - start
    number, apply = graph.number, graph.apply

    def inverse(node: Node) -> Node:
        reciprocal: Node = apply("reciprocal", node)
        return reciprocal

    if function == "reciprocal":
        return -inverse(start) * inverse(end)
    if function == "sqrt":
        return inverse(apply("sqrt", start) + apply("sqrt", end))
    if function == "abs":
        return (
            unknown()
            if start.literal == 0.0
            else (start + end) * inverse(apply("abs", start) + apply("abs", end))
        )
    if function == "tanh":
        # tanh b − tanh a = tanh(b − a) (1 − tanh a tanh b), and (t / tanh t)² = 1 + γ t² with 2/3 < γ < 1.
        share = number(0.8125) + number(0.1875) * unknown()
        chord = inverse(apply("sqrt", number(1.0) + share * (step * step)))
        return graph.product(chord, number(1.0) - apply("tanh", start) * apply("tanh", end))
    if function == "atan":
        # For the two angles A and B, tan B − tan A = sin(B − A) / (cos A cos B).
        first, second = apply("atan", start), apply("atan", end)
        chord = _mean_slope("sin", number(0.0), second - first, unknown)
        return graph.product(apply("cos", first) * apply("cos", second), inverse(chord))
    # Simpson's rule for the mean of f', whose error is step⁴ f⁽⁵⁾ / 2880 at some point between the ends.
    leaf = unknown()
    derivatives = [apply(function, leaf)]
    for _ in range(5):
        derivatives += graph.derivatives(derivatives[-1:], leaf)
    half, square = number(0.5) * step, step * step
    slopes = [graph.substitute(derivatives[1:2], {leaf: at})[0] for at in (start, start + half, end)]
    (fifth,) = graph.substitute(derivatives[5:], {leaf: start + half + half * leaf})
    return (graph.sum((480.0, 1920.0, 480.0), slopes) - square * square * fifth) * inverse(number(2880.0))
