"""The job for a bias that no integrator removes: the usual one, with forces in its place."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ddneural.budget import Budget
from ddneural.problem import Problem
from ddneural.proof.certificate import BiasForces, Certificate
from ddneural.proof.methods.by_forces import bias_flaw, bias_forces, unbiased
from ddneural.proof.recheck import confirmed
from ddneural.result import Result
from ddneural.system.model import Model

_MARGIN = 1.001  # so that another machine's rounding proves the same figures
_UNBOUNDED = (
    "what the bias does has no bound within the ranges; give limits to each input that enters nonlinearly, "
    "and narrow the ranges where the model has a pole"
)


def with_bias_as_forces(problem: Problem, model: Model, job: Callable[[Problem, Model], Result]) -> Result:
    forces = _MARGIN * bias_forces(problem, model)
    if reason := bias_flaw(problem, model) or (None if np.isfinite(forces).all() else _UNBOUNDED):
        return Result(problem, model, None, Certificate(problem.scope, reason=reason))
    result = job(*unbiased(problem, model, forces))
    # The job may have solved the equilibrium, narrowed a range, and designed an observer.
    states = {
        name: state.model_copy(update={"disturbance": problem.states[name].disturbance})
        for name, state in result.problem.states.items()
    }
    problem = result.problem.model_copy(update={"states": states, "inputs": problem.inputs})
    model = replace(result.model, uncertainty=model.uncertainty)
    design = result.design and replace(result.design, problem=problem, model=model)
    result = replace(result, problem=problem, model=model, design=design)
    if design is None or (witness := result.certificate.witness) is None:
        return result
    witness = replace(witness, parts=(*witness.parts, BiasForces(forces)))
    certificate = confirmed(design, replace(result.certificate, witness=witness), Budget())
    return replace(result, certificate=certificate)
