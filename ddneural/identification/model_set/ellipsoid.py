"""Model sets from a bound on the errors' total energy: A = (X₁ − D) Z† with D Dᵀ ≼ Δ Δᵀ."""

from collections.abc import Iterator, Sequence

import numpy as np

from ddneural.algebra import Array
from ddneural.identification.least_squares.fitting import Equation, Fit
from ddneural.identification.least_squares.regression import Rows, solve, triangle
from ddneural.identification.model_set.constraints import ROUNDING, Constraints
from ddneural.identification.model_set.contradiction import rounded_up
from ddneural.problem import Problem
from ddneural.problem.validation import SettingError
from ddneural.system.model import Spread

_SLACK = 1 + 1e-6  # for a frame that is orthonormal only to rounding


def from_rows(constraints: Constraints, largest: Array) -> tuple[Array, Array]:
    """A centre and W, such that a = centre + e W with ‖e‖ ≤ 1, given that |a| ≤ `largest`.

    Divided by its own allowance each of the T errors is at most 1, so together they have a norm of at
    most √T. Doing so state by state saves the factor √n that one Δ for all states needs.
    """
    rows = Rows(
        constraints.terms,
        constraints.target,
        constraints.first,
        constraints.last,
        1 / constraints.allowance(largest),
    )
    solution = solve(rows)
    return solution.coefficients, solution.frame.T * np.sqrt(len(rows)) * _SLACK


def from_given_bound(problem: Problem, fit: Fit) -> Iterator[Spread]:
    """One spread for each group of states that share their terms; their rows of Δ bound their rows of D."""
    bound, states = problem.model.energy_bound or (), len(problem.states)
    if len(bound) != states or len({len(row) for row in bound}) != 1 or not bound[0]:
        raise SettingError(
            ("model", "energy_bound"), f"must be a matrix with one row for each of {states} states"
        )
    groups: dict[tuple[int, ...], list[Equation]] = {}
    for equation in fit.equations:
        if equation.rows.window is not None:
            cause = f"bounds the errors of logged derivatives, but {equation.name!r} has no derivative_column"
            raise SettingError(("model", "energy_bound"), cause)
        groups.setdefault(tuple(equation.columns), []).append(equation)
    for columns, equations in groups.items():
        members = [equation.state for equation in equations]
        directions = np.zeros((states, len(bound[0])))
        directions[members] = np.array(bound)[members]
        _require_agreement(problem, equations, directions[members])
        weights = np.zeros((len(columns), len(fit.library.terms)))
        weights[:, columns] = equations[0].solution.frame.T * _SLACK
        yield Spread(directions, weights)


def _require_agreement(problem: Problem, equations: Sequence[Equation], delta: Array) -> None:
    """No coefficients leave less than the residual R of least squares, so R Rᵀ ≼ Δ Δᵀ is needed."""
    residuals = np.array([equation.rows.residual(equation.coefficients) for equation in equations])
    sizes = np.array([np.linalg.norm(equation.rows.target) or 1.0 for equation in equations])
    error_root = triangle(np.hstack([delta, np.diag(ROUNDING * sizes)]))
    factor = float(np.linalg.norm(np.linalg.solve(error_root.T, residuals), 2))
    if factor > _SLACK:
        energy = np.sum(residuals**2, axis=0)
        places = ", ".join(str(equations[0].rows.first[k] + 1) for k in np.argsort(-energy)[:5])
        cause = (
            f"no model of {', '.join(repr(equation.name) for equation in equations)} agrees with the logs "
            f"and this bound; most at fault: rows {places}, counted through all logs. The smallest bound "
            f"that would do is {rounded_up(factor):g} times as large"
        )
        raise SettingError(("model", "energy_bound"), cause)
