"""The steps that are particular to a library of terms, in order."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ddneural.algebra import Array
from ddneural.budget import Budget
from ddneural.identification.drift import with_drift
from ddneural.identification.equilibrium import Forces, Rest, find_rest
from ddneural.identification.estimate.for_library import estimate_models
from ddneural.identification.fit_summary import Finding, fit_quality, series
from ddneural.identification.kinematics import RateCheck
from ddneural.identification.least_squares.fitting import Fit, fit_equations
from ddneural.identification.library import Library
from ddneural.identification.model_set.builder import (
    ModelSet,
    enclose_models,
)
from ddneural.identification.samples import Samples, with_span
from ddneural.problem import Problem
from ddneural.problem.validation import SettingError
from ddneural.runs import Run
from ddneural.system.model import Model, Uncertainty


def from_library(
    problem: Problem,
    library: Library,
    runs: Sequence[Run],
    samples: Samples,
    rates: dict[str, RateCheck],
    budget: Budget,
) -> Finding:
    fit = fit_equations(problem, library, samples, budget)
    models = enclose_models(problem, fit, rates, budget) if problem.has_error_bounds else None
    coefficients = fit.coefficients if models is None else models.centre
    rest = _rest(problem, fit, coefficients)
    errors = np.zeros_like(fit.coefficients)
    for equation in fit.equations:
        errors[equation.state, equation.columns] = equation.errors
    estimate: dict[str, Any] = {}
    if models is not None and problem.model.uncertainty:
        model = with_span(_model(problem, fit, rest, models, errors, ()), fit.samples)
        models, estimate = estimate_models(problem, runs, fit, model, models, budget)
    model = _model(problem, fit, rest, models, errors, tuple(_assumptions(problem, fit, rest, models)))
    shift = -coefficients @ rest.terms
    if models is not None:  # only a nominal fit may be moved to suit the equilibrium
        model, shift = with_drift(problem, with_span(model, fit.samples)), 0 * shift
    shown = {e.name: series(fit.samples, e.rows, e.coefficients @ e.rows.terms) for e in fit.equations}
    facts = {
        "equations": _equations(fit, models, errors),
        "shift": dict(zip(problem.states, shift.tolist(), strict=True)),
        "fit": {equation.name: fit_quality(equation) for equation in fit.equations},
        "plots": {"series": shown},
    }
    return Finding(model, fit, (*rest.warnings, *(models.warnings if models else ())), facts | estimate)


def _rest(problem: Problem, fit: Fit, centre: Array) -> Rest:
    """The centre of a wide model set may be far from the fit, and the equilibrium is then not to blame."""
    try:
        return find_rest(problem, Forces.of_library(fit, centre))
    except SettingError:
        find_rest(problem, Forces.of_library(fit, fit.coefficients))
    cause = (
        "within the stated bounds the logs do not confine the coefficients: the fit rests at the "
        "equilibrium, but the middle of the model set cannot; log larger or more finely sampled motions, "
        "use fewer terms, or state smaller bounds"
    )
    raise SettingError(("data", "logs"), cause)


def _model(
    problem: Problem,
    fit: Fit,
    rest: Rest,
    models: ModelSet | None,
    errors: Array,
    assumptions: tuple[str, ...],
) -> Model:
    """Terms that sparse selection removed from every equation do not burden the proof."""
    used, uncertainty = fit.used, None
    if models is not None:
        spreads = tuple(replace(spread, weights=spread.weights[:, used]) for spread in models.spreads)
        uncertainty = Uncertainty(spreads, models.disturbance, models.noise)
    return Model(
        states=tuple(problem.states),
        inputs=tuple(problem.inputs),
        terms=tuple(term for term, needed in zip(fit.library.terms, used, strict=True) if needed),
        coefficients=np.ascontiguousarray((fit.coefficients if models is None else models.centre)[:, used]),
        state_equilibrium=rest.states,
        input_equilibrium=rest.inputs,
        input_span=np.ones(len(rest.inputs)),
        uncertainty=uncertainty,
        assumptions=assumptions,
        coefficient_error=errors[:, used],
        input_lag=fit.lag,
        drift="removed" if models is None else "lasting",
    )


def _equations(fit: Fit, models: ModelSet | None, errors: Array) -> dict[str, Any]:
    tables = {"value": fit.coefficients, "error": errors}
    if models is not None:
        tables |= {"value": models.centre, "low": models.low, "high": models.high}
    return {
        name: {text: {key: float(table[i, j]) for key, table in tables.items()} for text, j in terms.items()}
        for i, (name, terms) in enumerate(fit.library.equations.items())
    }


def _assumptions(problem: Problem, fit: Fit, rest: Rest, models: ModelSet | None) -> Iterator[str]:
    if models is None:
        yield "The fitted equations are taken as exact, after a shift that makes the equilibrium exact."
    else:
        yield from models.assumptions
    for equation in fit.equations:
        removed = [text for text in fit.library.equations[equation.name] if text not in equation.labels]
        if removed:
            yield f"Sparse selection removed from {equation.name}', as absent: {', '.join(removed)}."
    yield from rest.warnings
