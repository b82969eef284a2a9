"""The forces that must balance where equations of motion rest, and how well the parameters fix them."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from ddneural.algebra import Array
from ddneural.identification.equilibrium import Forces
from ddneural.identification.parameters.at_parameters import fixed
from ddneural.identification.samples import term_values
from ddneural.problem import Problem
from ddneural.system.model import Model


def forces_of(
    problem: Problem, model: Model, covariance: Array, box: Mapping[str, tuple[float, float]]
) -> Forces:
    """`covariance` is that of the fitted parameters, and `box` has the intervals of any."""
    names, terms = (*model.states, *model.inputs), [fixed(term, model.parameters) for term in model.terms]
    points = model.points_within(problem.ranges, problem.limits)
    sizes = np.array([np.median(row[np.isfinite(row)]) for row in np.abs(term_values(terms, names, points))])
    sizes = np.where(sizes > 0, sizes, 1.0)

    def doubt(point: Array, _: Array) -> Array:
        def at(changes: Mapping[str, float]) -> Array:
            moved = [replace(term, values={**model.parameters, **changes}) for term in terms]
            return term_values(moved, names, point[:, None])[:, 0]

        here, errors = at({}), np.sqrt(np.diag(covariance))
        slopes = np.zeros((len(errors), len(here)))
        for k, name in enumerate(problem.fitted_parameters):
            if step := 1e-3 * errors[k]:
                slopes[k] = (at({name: model.parameters[name] + step}) - here) / step
        reach = 4 * np.sqrt(np.abs(np.einsum("ki,kl,li->i", slopes, covariance, slopes)))
        for name, ends in box.items():
            reach += np.max([np.abs(at({name: end}) - here) for end in ends], axis=0)
        return np.asarray(np.nan_to_num(reach))

    numbers = {row: k for k, row in enumerate(model.equation_rows)}
    return Forces(terms, model.coefficients, np.ones(len(terms), bool), sizes, sizes, points, doubt, numbers)
