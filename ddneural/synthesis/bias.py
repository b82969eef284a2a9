"""The job for a bias that no integrator removes: the usual one, with forces in its place."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ddneural.budget import Budget
from ddneural.problem import Problem
from ddneural.proof.certificate import BiasForces, Certificate
from ddneural.proof.chain import Verdict, check_method, first_flaw
from ddneural.proof.methods import methods_of
from ddneural.proof.methods.by_forces import bias_flaw, bias_forces, unbiased
from ddneural.proof.native.branch_and_bound import NativeBackend
from ddneural.proof.recheck import certificate_from, recheck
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
    pushed = unbiased(problem, model, forces)
    result = job(*pushed)
    as_pushed = result.design is not None and result.design.model.uncertainty is pushed[1].uncertainty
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
    if not as_pushed:  # The job's proof is then not one about these forces.
        return replace(result, certificate=recheck(design, witness, Budget()))
    verdict = Verdict(False, reason=first_flaw(design, witness) or "")
    if not verdict.reason:
        verdict = check_method(methods_of(design, witness)[-1], NativeBackend(), Budget())
    certificate = certificate_from(design, witness, replace(verdict, boxes=result.certificate.boxes))
    return replace(result, certificate=certificate)
