"""The steps of identification, in order."""

import contextlib
from collections.abc import Iterator, Sequence
from dataclasses import asdict, replace
from typing import Any

import numpy as np

from ddneural.budget import Budget
from ddneural.errors import InputError
from ddneural.identification import diagnostics
from ddneural.identification.coverage import coverage, coverage_warnings, rests
from ddneural.identification.equations.motion import signal_terms
from ddneural.identification.fit_summary import Identification, fit_facts, scatter
from ddneural.identification.glitches import spike_note
from ddneural.identification.kinematics import check_rates, rate_assumptions
from ddneural.identification.library import open_states
from ddneural.identification.model_set.builder import (
    require_bounded_derivatives,
    with_differencing_noise,
)
from ddneural.identification.parameters.fit import Fit
from ddneural.identification.samples import gather, with_hidden_states
from ddneural.identification.selection.choice import Choice, choices
from ddneural.identification.sensor_lags import with_lag_noise
from ddneural.identification.sensors import review_sensors
from ddneural.identification.steps import find_model
from ddneural.problem import Problem
from ddneural.runs import Run
from ddneural.system.model import Model


def identify_runs(
    problem: Problem, runs: Sequence[Run], budget: Budget | None = None, may_add: bool = False
) -> Identification:
    """Fit the problem's library or equations to the runs; with error bounds, enclose every model that agrees.

    Equations with nothing to fit need no runs. Terms that the problem leaves open are found first, and with
    `may_add` also lags and hidden states; the caller must then go on with the result's `problem`.
    `budget` receives the progress. Once it is spent, a fit raises `Spent`.
    """
    budget = budget or Budget()
    if not open_states(problem):
        return _identify(problem, runs, budget)
    with np.errstate(all="ignore"):
        samples = gather(problem, runs)
        check_rates(problem, samples)
        *richer, plain = choices(problem, samples, may_add, budget)
    for choice in richer:
        with contextlib.suppress(InputError):  # the fit may not bear out a lag that the choice saw
            return _identify_choice(choice, runs, budget)
    return _identify_choice(plain, runs, budget)


def _identify_choice(choice: Choice, runs: Sequence[Run], budget: Budget) -> Identification:
    count = len(choice.problem.states)
    found = _identify(choice.problem, [with_hidden_states(run, count) for run in runs], budget)
    model = replace(found.model, assumptions=(choice.assumption, *found.model.assumptions))
    return replace(found, model=model, _facts=found._facts | choice.facts)


def _identify(problem: Problem, runs: Sequence[Run], budget: Budget) -> Identification:
    with np.errstate(all="ignore"):  # undefined terms are looked for, and reported by place
        samples = gather(problem, runs) if runs or problem.needs_logs else None
        rates = {} if samples is None else check_rates(problem, samples)
        if samples is not None:
            require_bounded_derivatives(problem, samples)
        found = find_model(problem, runs, samples, rates, budget)
        model, fit, warnings = found.model, found.fit, found.warnings
        facts: dict[str, Any] = {"equations": {}, "fit": {}, "coverage": {}, "glitches": []} | found.facts
        if fit is not None:
            facts |= fit_facts(fit, model)
            covered = coverage(problem, fit.samples, model)
            uncovered = coverage_warnings(model, covered).values()
            warnings = (*diagnostics.warnings(problem, fit), *uncovered, *warnings)
            notes = [*model.assumptions, *_log_assumptions(problem, fit, model)]
            notes += [*rate_assumptions(problem, rates), *(text for run in runs for text in run.assumptions)]
            model = replace(model, assumptions=tuple(dict.fromkeys(notes)))
            model = with_differencing_noise(problem, model)
            cautions, sensors = review_sensors(problem, model, fit.samples, facts["fit"])
            warnings = (*cautions, *warnings)
            facts |= sensors | {
                "coverage": {name: asdict(seen) for name, seen in covered.items()},
                "glitches": [asdict(glitch) for glitch in fit.glitches],
                "plots": {"states": scatter(fit, model, covered)} | facts["plots"],
            }
            if fit.prediction is not None:
                facts["prediction"] = fit.prediction.to_json()
                facts["plots"]["prediction"] = fit.prediction.plot_data()
    model = with_lag_noise(problem, model)
    facts |= _model_facts(problem, model)
    return Identification(model, tuple(dict.fromkeys(warnings)), facts, problem)


def _model_facts(problem: Problem, model: Model) -> dict[str, Any]:
    facts: dict[str, Any] = {"equilibrium": rests(model)}
    if problem.definitions:
        facts["definitions"] = dict(problem.definitions)
    if model.input_lag is not None:
        facts["lag"] = dict(zip(model.inputs, model.input_lag.tolist(), strict=True))
    if lags := {name: state.lag for name, state in problem.states.items() if state.lag}:
        facts["lag"] = facts.get("lag", {}) | lags
    if bounds := model.uncertainty:
        disturbance = bounds.disturbance * (problem.step or 1.0)
        facts["bounds"] = {
            name: {"disturbance": float(disturbance[i]), "noise": float(bounds.noise[i])}
            for i, name in enumerate(model.states)
        }
        if (sizes := model.bias_bound(problem)).any():
            triples = zip(model.inputs, sizes.tolist(), model.bias_rate.tolist(), strict=True)
            facts["bias"] = {name: {"size": size, "rate": rate} for name, size, rate in triples if size}
        if bounds.forces is not None:
            facts["disturbances"] = bounds.forces[list(model.equation_rows)].tolist()
    return facts


def _log_assumptions(problem: Problem, fit: Fit, model: Model) -> Iterator[str]:
    fitted = (i for i, state in enumerate(problem.states.values()) if not state.rate)
    if problem.step is None and any(i not in fit.samples.derivatives for i in fitted):
        between = "holds its value until" if fit.samples.held else "moves in a straight line to"
        yield f"Each logged input is the one that acted, and {between} the next sample."
    terms = signal_terms(model)
    for (name, entry), lag in zip(problem.inputs.items(), model.lag, strict=True):
        if entry.lag == "fit":
            yield f"The plant is taken to feel {name} {lag:.4g} s late; that is fitted, and no guarantee."
    for name, state in problem.states.items():
        if name in problem.derived_states:
            yield f"{name} is not in the logs and was derived from them; the running loop must supply it."
        if state.angle and not all(term.is_periodic(name) for term in terms):
            yield (
                f"A term notices whole turns of {name}. Where its logs wrap or stay outside its range, each "
                "unbroken stretch is taken to start in that range, or else within half a turn of "
                "its equilibrium."
            )
    if fit.glitches and fit.glitches[0].left_out:
        yield f"{spike_note(fit.glitches)} Nothing is claimed about such events."
