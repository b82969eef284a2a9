"""Whether the user's controller gives exactly u* at x*, as the local condition needs."""

from fractions import Fraction

import numpy as np

from ddneural.algebra import Array
from ddneural.elementary import ELEMENTARY
from ddneural.proof.inequalities.graph import Graph, Node, ancestors
from ddneural.system.policy import Policy

_MOST_KINKS = 3
_AT_ZERO = {name: entry.at_zero for name, entry in ELEMENTARY.items() if entry.at_zero is not None}


def rests_exactly(policy: Policy, equilibrium: Array) -> bool:
    """Also that the local condition can take its kinks there apart. If not, the certificate has an inner
    set.
    """
    if not np.allclose(policy(equilibrium), policy.equilibrium, rtol=1e-9, atol=1e-9):
        return False
    graph = Graph()
    state = graph.variables(len(equilibrium))
    deviation = list(policy.deviation(graph, state))
    values: dict[Node, Fraction | None] = dict(zip(state, map(Fraction, equilibrium), strict=True))
    for node in ancestors(deviation):
        if node not in values:
            values[node] = exact_value(node, [values[operand] for operand in node.operands])
    kinks = [node for node, value in values.items() if node.kind == "abs" and not value]
    known = graph.kinks(deviation, dict(zip(state, graph.column(equilibrium), strict=True)))
    return all(values[node] == 0 for node in deviation) and len(kinks) == len(known) <= _MOST_KINKS


def exact_value(node: Node, operands: list[Fraction | None]) -> Fraction | None:
    """None where the value is not known to be rational."""
    known = [value for value in operands if value is not None]
    if node.kind == "product" and 0 in known:
        return Fraction(0)
    if len(known) < len(operands):
        return None
    match node.kind:
        case "sum":
            return sum(
                (Fraction(w) * value for w, value in zip(node.weights, known, strict=True)),
                Fraction(node.constant),
            )
        case "product":
            return known[0] * known[1]
        case "abs":
            return abs(known[0])
        case "reciprocal" if known[0]:
            return 1 / known[0]
    return Fraction(_AT_ZERO[node.kind]) if node.kind in _AT_ZERO and not known[0] else None
