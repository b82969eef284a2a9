"""What each equation lacks at (x*, u*). The model's shift takes it out, so it must come back as a force."""

import numpy as np

from ddneural.algebra import NUMPY, Array
from ddneural.problem import Problem
from ddneural.proof.inequalities.graph import Graph
from ddneural.proof.native.program import enclose
from ddneural.system.model import Model


def drift_bound(model: Model) -> Array:
    """For any parameters of the set; not finite where a term may be undefined."""
    graph, count = Graph(), max(model.parameter_unknowns, 1)
    choice = graph.variables(count) if model.unknowns else None
    resting = graph.matmul(model.coefficients, model.resting_terms(graph, choice))
    cube = np.tile([-1.0, 1.0], (1, count, 1))
    for _ in range(12):  # smaller boxes give tighter bounds, and get past a pole that is only feared
        halves = np.stack([cube, cube])
        axis = int(np.ptp(cube[0], axis=1).argmax())
        halves[0, :, axis, 1] = halves[1, :, axis, 0] = cube[:, axis].mean(axis=1)
        cube = halves.reshape(-1, count, 2)
        if len(cube) >= (16 if count > 8 else 256):
            break
    return np.asarray(np.abs(enclose(list(resting), cube)).max(axis=(0, 2)))


@np.errstate(all="ignore")
def equation_sizes(problem: Problem, model: Model) -> Array:
    """How large each equation's forces get within the ranges and limits, leaving out what is near a pole."""
    state, control = np.split(model.points_within(problem.ranges, problem.limits), [len(model.states)])
    sizes = np.abs(model.coefficients) @ np.nan_to_num(np.abs(model.term_values(NUMPY, state, control)))
    return np.asarray(np.quantile(sizes, 0.9, axis=1))
