"""Model sets from a bound on the errors' total energy: A = (X₁ − D) Z† with D Dᵀ ≼ Δ Δᵀ."""

from collections.abc import Sequence

import numpy as np

from ddneural.algebra import Array
from ddneural.identification.equations.form import ModelSet
from ddneural.identification.equations.library_form import LibraryForm
from ddneural.identification.equations.lumps import sample_rows
from ddneural.identification.model_set.constraints import ROUNDING, Constraints
from ddneural.identification.model_set.contradiction import rounded_up
from ddneural.identification.model_set.lump_constraints import LumpBounds
from ddneural.identification.regression import Rows, solve, triangle
from ddneural.problem import Problem
from ddneural.problem.validation import SettingError
from ddneural.system.model import Spread

_SLACK = 1 + 1e-6  # for a frame that is orthonormal only to rounding


def from_rows(constraints: Constraints, largest: Array) -> tuple[Array, Array]:
    """A centre and W, such that a = centre + e W with ‖e‖ ≤ 1, given that |a| ≤ `largest`.

    Divided by its own allowance each of the T errors is at most 1, so together they have a norm of at
    most √T. Doing so state by state saves the factor √n that one Δ for all states needs.
    """
    rows = constraints.as_rows(1 / constraints.allowance(largest))
    solution = solve(rows)
    return solution.coefficients, solution.frame.T * np.sqrt(len(rows)) * _SLACK


def from_given_bound(form: LibraryForm, bounds: LumpBounds) -> ModelSet:
    """One spread for each group of states that share their terms; their rows of Δ bound their rows of D."""
    problem, place = form.problem, ("model", "energy_bound")
    delta = _given_bound(problem)
    groups: dict[object, list[tuple[list[str], Rows]]] = {}
    for lumps, names in zip(form.lumps.equations, form.lumps.own, strict=True):
        if (index := sample_rows(problem, bounds.samples, lumps)) is None:
            state = form.state_of(names[0])
            cause = f"bounds the errors of logged derivatives, but {state!r} has no derivative_column"
            raise SettingError(place, cause)
        table, free = bounds.constraints(lumps, index).terms, np.array([bool(lump.product) for lump in lumps])
        rows = Rows(-table[free], table[~free].sum(axis=0), index, index, np.ones(len(index)))
        groups.setdefault((*(form.places[n][1] for n in names), index.tobytes()), []).append((names, rows))
    centre, spreads = dict[str, float](), []
    for group in groups.values():
        members, residuals = [form.places[names[0]][0] for names, _ in group], []
        for names, rows in group:
            if not (solution := solve(rows)).determined:
                raise form.inseparable(names)
            centre |= dict(zip(names, solution.coefficients.tolist(), strict=True))
            residuals.append(rows.residual(solution.coefficients))
        states = ", ".join(repr(form.state_of(names[0])) for names, _ in group)
        _require_agreement(states, [rows for _, rows in group], np.array(residuals), delta[members])
        directions = delta * np.isin(np.arange(len(delta)), members)[:, None]
        spreads.append(Spread(directions, form.spread(names, solution.frame.T * _SLACK).weights))
    note = (
        "All errors D in the logged equations, whatever their source, satisfy D Dᵀ ≼ Δ Δᵀ "
        "with Δ = model.energy_bound."
    )
    return ModelSet(centre, {}, tuple(spreads), (note,))


def _given_bound(problem: Problem) -> Array:
    bound, states = problem.model.energy_bound or (), len(problem.states)
    for name in (name for name, state in problem.states.items() if state.derivative_noise is not None):
        cause = "would go unused, since model.energy_bound bounds the same errors; keep one of them"
        raise SettingError(("states", name, "derivative_noise"), cause)
    if len(bound) != states or len({len(row) for row in bound}) != 1 or not bound[0]:
        cause = f"must be a matrix with one row for each of {states} states"
        raise SettingError(("model", "energy_bound"), cause)
    return np.array(bound)


def _require_agreement(states: str, equations: Sequence[Rows], residuals: Array, delta: Array) -> None:
    """No coefficients leave less than the residual R of least squares, so R Rᵀ ≼ Δ Δᵀ is needed."""
    sizes = np.array([np.linalg.norm(rows.target) or 1.0 for rows in equations])
    error_root = triangle(np.hstack([delta, np.diag(ROUNDING * sizes)]))
    factor = float(np.linalg.norm(np.linalg.solve(error_root.T, residuals), 2))
    if factor > _SLACK:
        energy = np.sum(residuals**2, axis=0)
        places = ", ".join(str(equations[0].first[k] + 1) for k in np.argsort(-energy)[:5])
        cause = (
            f"no model of {states} agrees with the logs and this bound; most at fault: rows {places}, "
            f"counted through all logs. The smallest bound that would do is {rounded_up(factor):g} times "
            "as large"
        )
        raise SettingError(("model", "energy_bound"), cause)
