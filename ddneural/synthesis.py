"""The main job, from an identified model to the best result that could be proved."""

from dataclasses import replace

import numpy as np

from ddneural import lqr
from ddneural.budget import Budget
from ddneural.certificate import Certificate, Result
from ddneural.certify import certify, slowest_period
from ddneural.design import Design
from ddneural.model import Model
from ddneural.problem import Problem
from ddneural.prover.claim import Backend
from ddneural.prover.premises import plant_flaw
from ddneural.prover.search import NativeBackend
from ddneural.stabilisability import obstacle


def synthesize_model(problem: Problem, model: Model, budget: Budget) -> Result:
    """Train and prove; the baseline is clipped LQR under the same prover and scope."""
    if reason := plant_flaw(problem, model) or obstacle(problem, model):
        return Result(problem, model, None, Certificate(problem.scope, reason=reason))
    try:
        regulator = lqr.lqr_design(problem, model, clipped=True)
    except np.linalg.LinAlgError as error:
        reason = f"the linearised plant has no LQR to start from ({error}); check the library and the equilibrium"
        return Result(problem, model, None, Certificate(problem.scope, reason=reason))
    design, certificate = _train(problem, model, budget)
    budget.report("proving LQR's region")
    baseline = Result(problem, model, regulator, certify(regulator, budget, NativeBackend(max_boxes=20_000_000)))
    return Result(problem, model, design, certificate, baseline)


def _train(problem: Problem, model: Model, budget: Budget) -> tuple[Design, Certificate]:
    budget.report("loading torch")
    backend: Backend = NativeBackend(cluster=problem.synthesis.cluster)
    if problem.synthesis.backend == "dreal":
        from ddneural.prover.dreal import DrealBackend

        backend = DrealBackend()
    if problem.synthesis.preset == "paper":
        from ddneural.learning.paper import train_paper

        return train_paper(problem, model, budget, backend)
    from ddneural.learning.schedule import train_default

    return train_default(problem, model, budget, backend)
