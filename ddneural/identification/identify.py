"""The steps of identification, in order."""

from collections.abc import Iterator, Sequence
from dataclasses import asdict, replace
from typing import Any

import numpy as np

from ddneural.algebra import Array
from ddneural.budget import Budget
from ddneural.identification import diagnostics
from ddneural.identification.equilibrium import Rest, find_rest
from ddneural.identification.fit_summary import Identification, fit_quality, plot_data
from ddneural.identification.kinematics import check_rates, rate_assumptions
from ddneural.identification.least_squares.fitting import Fit, fit_equations
from ddneural.identification.library import expand_library
from ddneural.identification.model_set.builder import ModelSet, enclose_models, with_differencing_noise
from ddneural.identification.samples import gather
from ddneural.problem import Problem
from ddneural.runs import Run
from ddneural.system.model import Model, Uncertainty


def identify_runs(problem: Problem, runs: Sequence[Run], budget: Budget | None = None) -> Identification:
    """Fit the problem's library to the runs; with error bounds, also enclose every model that agrees.

    `budget` receives the progress. Once it is spent the enclosure stops shrinking, but stays valid.
    """
    budget = budget or Budget()
    library = expand_library(problem)
    with np.errstate(all="ignore"):  # undefined terms are looked for, and reported by place
        samples = gather(problem, runs)
        rates = check_rates(problem, samples)
        fit = fit_equations(problem, library, samples, budget)
        models = enclose_models(problem, fit, rates, budget) if problem.has_error_bounds else None
        rest = find_rest(problem, fit, fit.coefficients if models is None else models.centre)
        if models is not None:
            models = models.with_drift(rest, tuple(problem.states))
        covered = diagnostics.coverage(problem, fit)
        warnings = (*diagnostics.warnings(problem, fit, covered), *rest.warnings)
    errors = np.zeros_like(fit.coefficients)
    for equation in fit.equations:
        errors[equation.state, equation.columns] = equation.errors
    assumptions = [*_assumptions(problem, fit, rest, models), *rate_assumptions(problem, rates)]
    assumptions += [text for run in runs for text in run.assumptions]
    model = _model(problem, fit, rest, models, errors, tuple(dict.fromkeys(assumptions)))
    with np.errstate(all="ignore"):
        model = with_differencing_noise(problem, model)
    shift = -(fit.coefficients if models is None else models.centre) @ rest.terms
    equilibrium = [*problem.equilibrium.tolist(), *rest.inputs.tolist()]
    facts: dict[str, Any] = {
        "equations": _equations(fit, models, errors),
        "equilibrium": dict(zip(fit.samples.names, equilibrium, strict=True)),
        "shift": dict(zip(problem.states, shift.tolist(), strict=True)),
        "fit": {equation.name: fit_quality(equation) for equation in fit.equations},
        "coverage": {name: asdict(seen) for name, seen in covered.items()},
        "glitches": [asdict(glitch) for glitch in fit.glitches],
        "plots": plot_data(fit, model, covered),
    }
    if models is not None and (bounds := model.uncertainty):
        warnings += models.warnings
        facts["bounds"] = {
            name: {"disturbance": float(bounds.disturbance[i]), "noise": float(bounds.noise[i])}
            for i, name in enumerate(problem.states)
        }
    return Identification(model, tuple(dict.fromkeys(warnings)), facts)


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
    span = np.abs(fit.samples.inputs[:, fit.samples.kept] - rest.inputs[:, None]).max(axis=1)
    return Model(
        states=tuple(problem.states),
        inputs=tuple(problem.inputs),
        terms=tuple(term for term, needed in zip(fit.library.terms, used, strict=True) if needed),
        coefficients=np.ascontiguousarray((fit.coefficients if models is None else models.centre)[:, used]),
        state_equilibrium=problem.equilibrium,
        input_equilibrium=rest.inputs,
        input_span=np.where(span > 0, span, 1.0),
        uncertainty=uncertainty,
        assumptions=assumptions,
        coefficient_error=errors[:, used],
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
    if any(equation.rows.window for equation in fit.equations):
        between = "holds its value until" if fit.samples.held else "moves in a straight line to"
        yield f"Each logged input is the one that acted, and {between} the next sample."
    for name, state in problem.states.items():
        if not state.measured:
            yield f"{name} is not in the logs and was derived from them; the running loop must supply it."
        if state.angle and not all(term.is_periodic(name) for term in fit.library.terms):
            yield (
                f"A term notices whole turns of {name}. Where its logs wrap, each run is taken to start in "
                "its range, or else within half a turn of its equilibrium."
            )
    for equation in fit.equations:
        removed = [text for text in fit.library.equations[equation.name] if text not in equation.labels]
        if removed:
            yield f"Sparse selection removed from {equation.name}', as absent: {', '.join(removed)}."
    if fit.glitches and fit.glitches[0].left_out:
        yield f"{diagnostics.spike_note(fit.glitches)} Nothing is claimed about such events."
    yield from rest.warnings
