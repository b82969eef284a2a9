"""Estimated bounds for a library: the fit stays the centre, and each interval is one cheap spread."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ddneural.algebra import Array
from ddneural.budget import Budget
from ddneural.identification.estimate.intervals import Intervals
from ddneural.identification.estimate.least_bounds import Evidence, estimate
from ddneural.identification.estimate.rival import find_rival
from ddneural.identification.least_squares.fitting import Equation, Fit
from ddneural.identification.least_squares.integrals import step_means
from ddneural.identification.least_squares.regression import Rows
from ddneural.identification.model_set import residuals
from ddneural.identification.model_set.builder import ModelSet
from ddneural.identification.model_set.constraints import StatedBounds, stated
from ddneural.identification.model_set.contradiction import added
from ddneural.problem import Problem
from ddneural.runs import Run
from ddneural.system.model import Model, Spread

_DEVIATIONS = 4.0
_CANDIDATES, _MOST_INTERVALS = 12, 6


def estimate_models(
    problem: Problem, runs: Sequence[Run], fit: Fit, model: Model, known: ModelSet, budget: Budget
) -> tuple[ModelSet, dict[str, Any]]:
    """`known` has what the problem states and what the rates allow. `model` is the fit, with those bounds."""
    assert model.uncertainty is not None
    unit, used = np.eye(len(model.states)), fit.used

    def spread(row: int, columns: Any, weights: Array | float) -> Spread:
        full = np.zeros((1, len(used)))
        full[0, columns] = weights
        return Spread(unit[:, [row]], full)

    def in_model(base: Model, spreads: Sequence[Spread]) -> Model:
        assert base.uncertainty is not None
        more = (replace(one, weights=one.weights[:, used]) for one in spreads)
        return replace(
            base, uncertainty=replace(base.uncertainty, spreads=(*base.uncertainty.spreads, *more))
        )

    sizes = {
        (e.state, j): abs(a) * float(values.std())
        for e in fit.equations
        for j, a, values in zip(e.columns.tolist(), e.coefficients, e.rows.terms, strict=True)
    }
    candidates = sorted(sizes, key=sizes.__getitem__, reverse=True)[:_CANDIDATES]

    def intervals(shares: Array) -> list[Spread]:
        pairs = zip(candidates, shares, strict=True)
        return [spread(i, j, share * fit.coefficients[i, j]) for (i, j), share in pairs if share]

    errors = [(e, *_errors(problem, fit, e)) for e in fit.equations]
    statistical = [spread(e.state, e.columns, g) for e, generators, _ in errors for g in generators]
    rivals = [find_rival(problem, model, fit.samples, {e.state: _residual(e)}) for e in fit.equations]
    biases = [
        spread(e.state, e.columns, rival.shift)
        for e, rival in zip(fit.equations, rivals, strict=True)
        if rival.shift.any()
    ]
    statistical += biases
    evidence = Evidence(
        runs,
        fit.samples,
        fit.glitches,
        fit.coefficients @ step_means(fit.library.terms, fit.samples, fit.coefficients),
        {e.state: (e.rows, e.coefficients, len(e.columns)) for e in fit.equations},
        np.zeros(len(unit)),
        np.sum([rival.forces for rival in rivals], axis=0),
        np.prod([rival.left for rival in rivals], axis=0),
    )
    # What is stated is only an upper bound, and a looser one must not make the estimate smaller.
    kinematic = model.uncertainty.disturbance * [bool(state.rate) for state in problem.states.values()]
    base = in_model(
        replace(model, uncertainty=replace(model.uncertainty, disturbance=kinematic)), statistical
    )
    choices = Intervals(problem, len(candidates), _MOST_INTERVALS, lambda m, s: in_model(m, intervals(s)))
    missed = np.maximum(known.disturbance, evidence.largest_errors())
    found = estimate(problem, base, evidence, choices, missed, budget)

    fitted = [
        spread(e.state, e.columns, (1 + more) * g)
        for e, generators, growth in errors
        for g, more in zip(generators, growth, strict=True)
    ]
    fitted += biases
    spreads = [*fitted, *intervals(found.shares)]
    radius = sum((one.directions * np.abs(one.weights) for one in spreads), np.zeros_like(known.centre))
    disturbance = added(known.disturbance, found.forces)  # the logs need not show what is stated
    amounts = ", ".join(f"{e.name}' within {disturbance[e.state]:g}" for e in fit.equations)
    note = residuals.forces_note(
        amounts, f"coefficients within {_DEVIATIONS:g} standard errors", found.shares
    )
    models = replace(
        known,
        spreads=(*spreads, *known.spreads),
        low=known.low - radius,
        high=known.high + radius,
        disturbance=disturbance,
        noise=found.noise,
        assumptions=(*known.assumptions, *found.notes, note),
        warnings=(*known.warnings, *found.warnings),
    )
    return models, found.facts


def _residual(equation: Equation) -> Rows:
    rows = equation.rows
    return replace(rows, target=rows.target - equation.coefficients @ rows.terms)


def _errors(problem: Problem, fit: Fit, equation: Equation) -> tuple[Array, Array]:
    """The fit's independent errors, one a row; and how many times more of each the stated noise can give."""
    errors = equation.errors + np.finfo(float).tiny ** 0.25
    variances, axes = np.linalg.eigh(equation.covariance / np.outer(errors, errors))
    generators = (_DEVIATIONS * errors[:, None] * axes * np.sqrt(variances.clip(min=1e-14))).T
    given = StatedBounds(problem, fit) if stated(problem, "noise").any() else None
    error = stated(problem, "derivative_noise")[equation.state]
    if given is None and not error:
        return generators, np.zeros(len(generators))
    rows = residuals.noisy_rows(equation, error, given)
    return generators, np.abs(np.linalg.pinv((generators @ rows.terms).T)) @ rows.allowance(
        equation.coefficients
    )
