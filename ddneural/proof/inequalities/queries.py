"""A claim as questions for an SMT solver. The claim holds if none of them has a solution."""

from dataclasses import dataclass
from typing import Literal

from ddneural.errors import InputError
from ddneural.proof.inequalities.claim import Claim
from ddneural.proof.inequalities.graph import Node, ancestors

Relation = Literal["<", "<=", "=", ">="]

_OUTSIDE_DOMAIN: dict[str, Relation] = {"reciprocal": "=", "log": "<=", "sqrt": "<"}


@dataclass(frozen=True, eq=False)
class Query:
    """Is there a point of the claim's box at which every `node relation 0` holds?

    `function` names the function whose domain the last constraint leaves; it is None for the goal.
    """

    constraints: tuple[tuple[Node, Relation], ...]
    function: str | None = None


def queries(claim: Claim) -> list[Query]:
    """The domain obligations, innermost first, and then the negated goal.

    A solver drops without a word the points at which a constraint is undefined. So each query uses
    only expressions that the queries before it show to be defined wherever it looks.
    """
    found: list[Query] = []
    known: list[tuple[Node, Relation]] = []
    seen: set[Node] = set()
    # The native prover's regrouping of V' costs a solver with first-order intervals many more boxes.
    graph = claim.goal.graph
    (goal,) = graph.substitute([claim.goal], graph.plain)
    for expression in (*claim.given, goal):
        for node in ancestors([expression]):
            if node.kind == "erf":
                raise InputError(
                    "the controller uses erf, as GELU does, which neither dReal nor SMT-LIB has; use the "
                    "native prover alone, or a policy with GELU's tanh form"
                )
            if node.kind in _OUTSIDE_DOMAIN and node not in seen:
                seen.add(node)
                found.append(Query((*known, (node.operands[0], _OUTSIDE_DOMAIN[node.kind])), node.kind))
        known.append((expression, "<="))
    return [*found, Query((*known[:-1], (goal, ">=")))]
