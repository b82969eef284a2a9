"""From the samples to a model with its set: fit, enclose, find the rest, and estimate."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ddneural.budget import Budget
from ddneural.identification.drift import with_drift
from ddneural.identification.equations.form import Form, ModelSet, stated_forces
from ddneural.identification.equations.library_form import LibraryForm
from ddneural.identification.equations.motion import Values, given_values, intervals
from ddneural.identification.equilibrium import Rest, find_rest, fit_doubt
from ddneural.identification.estimate.bounds import estimate_bounds
from ddneural.identification.kinematics import RateCheck
from ddneural.identification.lags import require_usable_lags, stated_lags
from ddneural.identification.logged_bias import logged_bias
from ddneural.identification.model_set.builder import enclose_models, stated_note
from ddneural.identification.model_set.parameter_box import require_guarantee
from ddneural.identification.model_set.rate_errors import with_rate_errors
from ddneural.identification.parameters.beside_intervals import fit_beside_intervals
from ddneural.identification.parameters.fit import Fit, fit_parameters, insignificant
from ddneural.identification.parameters.second_fit import second_fit
from ddneural.identification.samples import Samples, gather, with_span
from ddneural.problem import Problem
from ddneural.problem.validation import SettingError
from ddneural.runs import Run
from ddneural.system.model import Model

_BIAS_ROUNDS = 2


@dataclass(frozen=True, eq=False)
class Finding:
    """Without logs there is no `fit`."""

    model: Model
    fit: Fit | None
    warnings: tuple[str, ...]
    facts: dict[str, Any]


def find_model(
    problem: Problem,
    runs: Sequence[Run],
    samples: Samples | None,
    rates: dict[str, RateCheck],
    budget: Budget,
) -> Finding:
    form, fit = Form(problem) if problem.model.equations else LibraryForm(problem), None
    stated_forces(problem)
    if problem.model.energy_bound is not None and problem.model.uncertainty:
        raise SettingError(("model", "energy_bound"), "is a stated bound; remove it or model.uncertainty")
    if problem.model.energy_bound is not None and problem.biases.any():
        cause = "does not cover the bias of an input in the logs; state derivative_noise instead"
        raise SettingError(("model", "energy_bound"), cause)
    models, bias, typed = ModelSet({}, {}), None, form
    if samples is not None:
        form, fit, models = _fitted(problem, typed, samples, budget)
        # Stated bounds allow for the bias in the enclosure.
        for _ in range(
            _BIAS_ROUNDS if problem.biases.any() and fit.names and not problem.has_stated_bounds else 0
        ):
            if not (bias := logged_bias(problem, fit)).shifts.any():
                break
            runs = bias.felt(runs)
            form, fit, models = _fitted(problem, typed, gather(problem, runs), budget)
    centre = given_values(form.problem) | models.centre
    models = replace(models, centre=centre, box=intervals(problem) | models.box)

    rest = _rest(problem, form, fit, models)
    model = _model(form, fit, centre, rest)
    stated = [stated_note(problem)] * (problem.has_stated_bounds and problem.model.energy_bound is None)
    model = replace(model, assumptions=(*form.premises(models.box), *stated, *models.assumptions))
    facts: dict[str, Any] = {}
    if problem.has_error_bounds:
        model = replace(model, uncertainty=form.uncertainty(model, models))
        if problem.model.energy_bound is not None:
            model = with_rate_errors(model, rates)
        elif fit is not None and not problem.has_stated_bounds and problem.bounds_the_logs:
            model, models, facts = estimate_bounds(fit, model, models, runs, rates, budget)
    if bias is not None and bias.doubt.any():
        model = bias.counted_in(model)
    if model.drift != "removed":
        model = with_drift(problem, model)
    twin = None if fit is None else second_fit(problem, replace(model, parameters=fit.values))
    model = replace(model, assumptions=(*model.assumptions, *rest.warnings), second_fit=twin)
    doubted = [f"There can be no certificate: {model.ambiguity}."] if twin else []
    warnings = (*doubted, *rest.warnings, *models.warnings)
    return Finding(model, fit, warnings, form.facts(model, models) | facts)


def _fitted(problem: Problem, form: Form, samples: Samples, budget: Budget) -> tuple[Form, Fit, ModelSet]:
    """The form without any terms that are absent, its best fit, and the values that the logs leave open."""
    require_usable_lags(problem, samples)
    if problem.has_stated_bounds:
        require_guarantee(form.problem, form.lumps)
        fit = fit_parameters(form, samples, budget)
        if not form.names:
            return form, fit, ModelSet({}, {})
        return form, fit, enclose_models(form, samples, fit.values, fit.glitches, budget)
    fit, box = fit_beside_intervals(form, samples, budget)
    if problem.model.sparse and (absent := insignificant(fit)):
        form = LibraryForm(problem, absent)
        fit = fit_parameters(form, samples, budget)
    note = (
        f"The logs fix {', '.join(box)} only together with parameters that are given as intervals, so "
        "each may be any value that fits the logs for some values within those."
    )
    centre = {name: sum(box[name]) / 2 if name in box else fit.values[name] for name in form.names}
    return form, fit, ModelSet(centre, box, assumptions=(note,) * bool(box))


def _model(form: Form, fit: Fit | None, values: Values, rest: Rest) -> Model:
    model = form.model(values, np.zeros(0) if fit is None else fit.errors, rest.states, rest.inputs)
    if any(entry.lag is not None for entry in form.problem.inputs.values()):
        model = replace(model, input_lag=stated_lags(form.problem) if fit is None else fit.lag)
    return model if fit is None else with_span(model, fit.samples)


def _rest(problem: Problem, form: Form, fit: Fit | None, models: ModelSet) -> Rest:
    """The centre of a wide model set may be far from the fit, and the equilibrium is then not to blame."""
    start = Rest(problem.equilibrium, np.array([u.equilibrium or 0.0 for u in problem.inputs.values()]), ())
    covariance = np.zeros((0, 0)) if fit is None else fit.covariance

    def at(values: Values) -> Rest:
        # The corners of a library's box lie far outside its set.
        doubt = fit_doubt(form.motion(values), form.names, covariance, {} if models.spreads else models.box)
        return find_rest(problem, _model(form, fit, values, start), doubt)

    try:
        return at(models.centre)
    except SettingError:
        if fit is None or not models.spreads:
            raise
    at(fit.values)
    cause = (
        "within the stated bounds the logs do not confine the coefficients: the fit rests at the "
        "equilibrium, but the middle of the model set cannot; log larger or more finely sampled motions, "
        "use fewer terms, or state smaller bounds"
    )
    raise SettingError(("data", "logs"), cause)
