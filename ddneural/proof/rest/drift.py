"""The drift: the force that is left in each equation at (x*, u*)."""

from fractions import Fraction

import numpy as np

from ddneural.algebra import NUMPY, Array
from ddneural.problem import Problem
from ddneural.proof.inequalities.graph import Graph, Node, ancestors
from ddneural.proof.native.program import enclose
from ddneural.proof.rest.exact_rest import exact_value
from ddneural.system.model import Model


def drift_bound(model: Model) -> Array:
    """For every plant of the set. It is zero only where that is exact, and NaN where it may be undefined."""
    graph, count = Graph(), max(model.parameter_unknowns, 1)
    terms = model.resting_terms(graph, graph.variables(count) if model.unknowns else None)
    spreads = model.bounds.spreads
    parts = [graph.matmul(weights, terms) for weights in (model.coefficients, *(s.weights for s in spreads))]
    sizes = sizes_in_cube([node for part in parts for node in part], count)
    drift, *uncertain = np.split(sizes, np.cumsum([len(part) for part in parts])[:-1])
    for spread, size in zip(spreads, uncertain, strict=True):
        drift = drift + np.abs(spread.directions).sum(axis=1) * size.sum()  # no entry of E exceeds 1
    return np.asarray(drift * (1 + 1e-9))  # outweighs the roundings of that sum


def sizes_in_cube(nodes: list[Node], count: int) -> Array:
    """A bound on the size of each node, for `count` variables in [−1, 1]."""
    cube = np.tile([-1.0, 1.0], (1, count, 1))
    while len(cube) < (16 if count > 8 else 256):  # smaller boxes get past a pole that is only feared
        halves = np.stack([cube, cube])
        axis = int(np.ptp(cube[0], axis=1).argmax())
        halves[0, :, axis, 1] = halves[1, :, axis, 0] = cube[:, axis].mean(axis=1)
        cube = halves.reshape(-1, count, 2)
    exact: dict[Node, Fraction | None] = {}
    for node in ancestors(nodes):
        exact[node] = exact_value(node, [exact[operand] for operand in node.operands])
    sizes = np.abs(enclose(nodes, cube)).max(axis=(0, 2))
    return np.asarray(sizes * [exact[node] != 0 for node in nodes])


@np.errstate(all="ignore")
def equation_sizes(problem: Problem, model: Model) -> Array:
    """How large each equation's forces get within the ranges and limits, leaving out what is near a pole."""
    state, control = np.split(model.points_within(problem.ranges, problem.limits), [len(model.states)])
    sizes = np.abs(model.coefficients) @ np.nan_to_num(np.abs(model.term_values(NUMPY, state, control)))
    return np.asarray(np.quantile(sizes, 0.9, axis=1))
