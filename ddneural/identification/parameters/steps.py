"""The steps that are particular to equations of motion, in order."""

from dataclasses import replace

import numpy as np

from ddneural.budget import Budget
from ddneural.identification.equilibrium import find_rest
from ddneural.identification.fit_summary import Finding
from ddneural.identification.kinematics import RateCheck
from ddneural.identification.parameters.given_bounds import box_generators, stated_forces, uncertainty_of
from ddneural.identification.parameters.plant import given_values, intervals
from ddneural.identification.parameters.resting import forces_of, with_drift
from ddneural.identification.prediction.lags import stated_lags
from ddneural.identification.samples import Samples
from ddneural.problem import Problem
from ddneural.system.equations import build_model


def from_equations(
    problem: Problem, samples: Samples | None, rates: dict[str, RateCheck], budget: Budget
) -> Finding:
    forces, values, box = stated_forces(problem), given_values(problem), intervals(problem)
    model = build_model(problem, values, np.array([u.equilibrium or 0.0 for u in problem.inputs.values()]))
    balance = forces_of(problem, model, np.zeros((0, 0)))
    rest = find_rest(problem, balance)
    model = build_model(problem.at_equilibrium(rest.states), values, rest.inputs)
    lagged = any(entry.lag is not None for entry in problem.inputs.values())
    model = replace(model, input_lag=stated_lags(problem) if lagged else None)
    notes = ["The equations and their parameters are taken as given."]
    model = replace(model, assumptions=(*notes, *rest.warnings))
    if problem.has_error_bounds:
        model = replace(
            model, uncertainty=uncertainty_of(problem, model, forces, box_generators(values, box))
        )
        model = with_drift(model, forces_of(problem, model, np.zeros((0, 0))).sizes)
    parameters = {name: {"value": value} for name, value in values.items()}
    for name, (low, high) in box.items():
        parameters[name] |= {"low": low, "high": high}
    facts = {"equations_of_motion": list(problem.model.equations), "parameters": parameters}
    return Finding(model, None, rest.warnings, facts)
