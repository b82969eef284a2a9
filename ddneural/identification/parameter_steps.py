"""The steps that are particular to equations of motion, in order."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ddneural.budget import Budget
from ddneural.identification.drift import with_drift
from ddneural.identification.equilibrium import find_rest
from ddneural.identification.estimate.for_equations import estimate_bounds
from ddneural.identification.fit_summary import Finding, series
from ddneural.identification.kinematics import RateCheck
from ddneural.identification.least_squares.fitting import Fit
from ddneural.identification.least_squares.regression import rms
from ddneural.identification.library import Library
from ddneural.identification.model_set.builder import stated_note
from ddneural.identification.parameters.at_parameters import fixed, given_values, intervals, model_at
from ddneural.identification.parameters.beside_intervals import Box, fit_beside_intervals
from ddneural.identification.parameters.bounds.given import (
    Bounds,
    box_generators,
    stated_forces,
    uncertainty_of,
)
from ddneural.identification.parameters.bounds.guaranteed import guaranteed_box, require_guarantee
from ddneural.identification.parameters.lumps import Lumps
from ddneural.identification.parameters.parameter_fit import POOR_FIT, ParameterFit, fit_parameters, misfit
from ddneural.identification.parameters.resting import forces_of
from ddneural.identification.parameters.second_fit import second_fit
from ddneural.identification.prediction import stated_lags
from ddneural.identification.samples import Samples, with_span
from ddneural.problem import Problem
from ddneural.problem.validation import SettingError
from ddneural.runs import Run
from ddneural.system.equations import build_model
from ddneural.system.model import Model

_VAGUE = 0.2  # of a parameter


def from_equations(
    problem: Problem,
    runs: Sequence[Run],
    samples: Samples | None,
    rates: dict[str, RateCheck],
    budget: Budget,
) -> Finding:
    forces, values, box = stated_forces(problem), given_values(problem), intervals(problem)
    _require_usable_lags(problem, samples)
    fit: ParameterFit | None = None
    notes: list[str] = []
    if samples is not None:
        fit, found, notes = _fitted(problem, samples, budget)
        values |= {name: fit.values[name] for name in fit.names}
        values, box = values | {name: (low + high) / 2 for name, (low, high) in found.items()}, box | found
    covariance = np.zeros((0, 0)) if fit is None else fit.covariance
    balance = forces_of(problem, model_at(problem, values), covariance, box)
    rest = find_rest(problem, balance)
    model = build_model(problem.at_equilibrium(rest.states), values, rest.inputs)
    lag = stated_lags(problem) if fit is None else fit.lag
    model = replace(
        model,
        parameter_error=dict(
            zip(problem.fitted_parameters, np.sqrt(np.diag(covariance)).tolist(), strict=True)
        ),
        drift="lasting",
        input_lag=lag if any(entry.lag is not None for entry in problem.inputs.values()) else None,
    )
    bounds = Bounds(None, box, (*_premises(problem, box), *notes))
    estimate: dict[str, Any] = {}
    if problem.has_error_bounds:
        given = uncertainty_of(problem, model, forces, box_generators(values, box))
        bounds = replace(bounds, uncertainty=given)
    model = replace(model, uncertainty=bounds.uncertainty, assumptions=bounds.assumptions)
    if fit is not None and problem.model.uncertainty == "estimate":
        bounds, estimate = estimate_bounds(problem, model, box, runs, fit, rates, budget)
        model = replace(model, uncertainty=bounds.uncertainty, assumptions=bounds.assumptions)
    model = with_drift(problem, model if fit is None else with_span(model, fit.tables.samples))
    twin = None if fit is None else second_fit(problem, replace(model, parameters=fit.values))
    model = replace(model, assumptions=(*model.assumptions, *rest.warnings), second_fit=twin)
    facts = {"equations_of_motion": list(problem.model.equations), "parameters": _parameters(model, bounds)}
    facts |= estimate
    doubted = [f"There can be no certificate: {model.ambiguity}."] if twin else []
    warnings = (*doubted, *rest.warnings, *bounds.warnings)
    if fit is None:
        return Finding(model, None, warnings, facts)
    facts["logged_parameters"] = fit.values
    terms = tuple(fixed(term, fit.values) for term in (*model.terms, *(entry.term for entry in model.mass)))
    seen = Fit(
        Library(terms, {}),
        fit.tables.samples,
        (),
        model.coefficients,
        fit.glitches,
        model.input_lag,
        fit.prediction,
    )
    return Finding(model, seen, (*_doubts(problem, model, fit), *warnings), facts | _fit_facts(model, fit))


def _fitted(problem: Problem, samples: Samples, budget: Budget) -> tuple[ParameterFit, Box, list[str]]:
    """The best fit, the intervals that the logs leave to fitted parameters, and what those rest on."""
    if intervals(problem) and not problem.has_stated_bounds:
        fit, box = fit_beside_intervals(problem, samples, budget)
        note = (
            f"The logs fix {', '.join(box)} only together with parameters that are given as intervals, so "
            "each may be any value that fits the logs for some values within those."
        )
        return fit, box, [note] * bool(box)
    lumps = Lumps(problem)
    if problem.has_stated_bounds:
        require_guarantee(problem, lumps)
    fit = fit_parameters(problem, lumps, samples, budget)
    if problem.has_stated_bounds and problem.fitted_parameters:
        return fit, *guaranteed_box(problem, fit, budget)
    return fit, {}, []


def _require_usable_lags(problem: Problem, samples: Samples | None) -> None:
    for name, entry in problem.inputs.items():
        place = ("inputs", name, "lag")
        if entry.lag and samples is not None and not samples.steps.any():
            raise SettingError(place, "needs logs with a clock; set data.time or data.period")
        if isinstance(entry.lag, float) and entry.lag and samples is not None:
            starts, ends = samples.stretches
            if entry.lag >= np.max(samples.clock[ends] - samples.clock[starts]):
                raise SettingError(
                    place, f"{entry.lag:g} s is longer than any run of the logs; a lag is in seconds"
                )


def _premises(problem: Problem, box: Box) -> Iterator[str]:
    fitted = ", ".join(name for name in problem.fitted_parameters if name not in box)
    if problem.bounds_the_logs:
        yield (
            "Over the whole of the ranges, the true plant obeys the equations with fixed parameters, apart "
            "from the disturbances; any logged inputs and time stamps are exact."
        )
        if problem.has_stated_bounds:
            yield stated_note(problem)
        return
    yield "The equations are taken as exact."
    if fitted:
        yield f"The fitted parameters ({fitted}) are taken as exact: nothing bounds the errors of the logs."


def _parameters(model: Model, bounds: Bounds) -> dict[str, dict[str, float]]:
    table = {name: {"value": value} for name, value in model.parameters.items()}
    for name, error in model.parameter_error.items():
        table[name]["error"] = error
    for name, (low, high) in bounds.box.items():
        table[name] |= {"low": low, "high": high}
    return table


def _doubts(problem: Problem, model: Model, fit: ParameterFit) -> Iterator[str]:
    for k in (k for k, rows in enumerate(fit.sides) if misfit(rows) > POOR_FIT):
        yield (
            f"The fit of equation {k + 1} is poor: the residual is {misfit(fit.sides[k]):.0%} of its size. "
            "It may lack a term or have a wrong value, or the logs hold unrecorded forces or mostly noise."
        )
    vague = [name for name, error in model.parameter_error.items() if error > _VAGUE * abs(fit.values[name])]
    if vague:
        yield (
            f"The logs fix {', '.join(vague)} poorly: each has a standard error above {_VAGUE:.0%} of its "
            "value. That is harmless for a term that is nearly absent; otherwise give it a value, or log "
            "larger motions."
        )


def _fit_facts(model: Model, fit: ParameterFit) -> dict[str, Any]:
    """Each equation goes by the name of the state in whose row the model holds it."""
    quality, shown = {}, {}
    for k, (row, rows) in enumerate(zip(model.equation_rows, fit.sides, strict=True)):
        residual = rows.residual(np.ones(1))
        quality[model.states[row]] = {
            "equation": k + 1,
            "method": "weak form" if rows.window else "derivative" if model.step is None else "step",
            "window": rows.window,
            "rows": len(rows),
            "residual_rms": rms(residual),
            "residual_max": float(np.abs(residual).max()),
            "held_out_rms": None,
            "held_out_relative": None,
        }
        shown[model.states[row]] = series(fit.tables.samples, rows, rows.terms[0]) | {"equation": k + 1}
    return {"fit": quality, "plots": {"series": shown}}
