"""The main job, from an identified model to the best result that could be proved."""

from dataclasses import replace

import numpy as np

from ddneural.budget import Budget
from ddneural.problem import Deployment, Problem
from ddneural.proof.angle_windows import narrow_angles, window_flaw
from ddneural.proof.certificate import Certificate
from ddneural.proof.inequalities.claim import Backend
from ddneural.proof.native.branch_and_bound import NativeBackend
from ddneural.proof.premises import plant_flaw
from ddneural.result import Result
from ddneural.synthesis import lqr
from ddneural.synthesis.level_search.certify import Attempt, best_of, certify
from ddneural.synthesis.slowest_rate import slowest_period, working_deployment
from ddneural.synthesis.stabilisability import obstacle
from ddneural.system.model import Model

_SIDE_PROOF = 3e6
"""The boxes allowed to a proof that the user did not ask for."""
_ADVICE = {
    "nominal": "try a longer time limit, another seed, wider input limits, or a lower decay_rate",
    "robust": "try richer logs, a library that leaves smaller errors, or wider input limits",
    "deployed": "try a faster loop, a shorter delay, less sensor noise, or richer logs",
}


def synthesize_model(problem: Problem, model: Model, budget: Budget) -> Result:
    """Train and prove. The baseline is clipped LQR under the same prover and scope.

    The result's problem is the one that was proved: an angle's range may be narrower than the given one.
    """
    problem, warnings = narrow_angles(problem.at_equilibrium(model.state_equilibrium), model)
    return replace(_synthesize(problem, model, budget), warnings=warnings)


def _synthesize(problem: Problem, model: Model, budget: Budget) -> Result:
    backend = _backend(problem)
    if reason := plant_flaw(problem, model) or window_flaw(problem, model):
        return Result(problem, model, None, Certificate(problem.scope, reason=reason))
    budget.report("preparing the prover (the first run compiles it)")
    if reason := obstacle(problem, model):
        return Result(problem, model, None, Certificate(problem.scope, reason=reason))
    try:
        regulator = lqr.lqr_design(problem, model, clipped=True)
    except np.linalg.LinAlgError as error:
        reason = f"the linearised plant has no LQR to start from ({error}); check the library and equilibrium"
        return Result(problem, model, None, Certificate(problem.scope, reason=reason))
    side_backend = NativeBackend(max_boxes=int(4 * _SIDE_PROOF))
    baseline = Result(
        problem, model, regulator, certify(regulator, budget, side_backend, most_boxes=_SIDE_PROOF)
    )
    design, certificate = _train(problem, model, budget, backend)
    if not certificate.certified:
        advice = _ADVICE["nominal" if budget.spent else problem.scope]
        if problem.deployment and not budget.spent and (faster := _faster_loop(problem, model, budget)):
            advice = (
                f"period = {faster.period:g} ({1 / faster.period:.4g} Hz) with delay = {faster.delay:g} "
                "would work: a controller was certified for it"
            )
        return Result(
            problem, model, design, replace(certificate, reason=f"{certificate.reason}; {advice}"), baseline
        )
    # With more states the search would take longer than the job itself; `verify` does it on request.
    period = (
        slowest_period(design, budget, _SIDE_PROOF) if len(model.states) <= 2 and model.step is None else None
    )
    return Result(problem, model, design, certificate, baseline, slowest_period=period)


def _backend(problem: Problem) -> Backend:
    if problem.synthesis.backend == "dreal":
        from ddneural.proof.dreal.backend import DrealBackend

        return DrealBackend()
    # Far above any planned proof: it only ends a search that would never finish.
    return NativeBackend(cluster=problem.synthesis.cluster, max_boxes=2_000_000_000)


def _train(problem: Problem, model: Model, budget: Budget, backend: Backend) -> Attempt:
    if problem.synthesis.cluster is None:
        return _train_one(problem, model, backend, budget)
    from ddneural.proof.native.cluster import LostWork, connect

    with connect(problem.synthesis.cluster) as cluster:
        seeds = [problem.synthesis.seed + k for k in range(cluster.workers)]
        budget.report(f"training {len(seeds)} seeds on the cluster")
        try:
            attempts = cluster.map_with_budget(
                _train_seed, [(problem, model, seed) for seed in seeds], budget
            )
        except LostWork as loss:
            return lqr.lqr_design(problem, model), Certificate(problem.scope, reason=str(loss))
    return best_of(attempts)


def _train_seed(job: tuple[Problem, Model, int], budget: Budget) -> Attempt:
    """One worker's whole job. The design that it returns is for the problem as the user gave it."""
    problem, model, seed = job
    alone = problem.model_copy(
        update={"synthesis": problem.synthesis.model_copy(update={"seed": seed, "cluster": None})}
    )
    design, certificate = _train_one(alone, model, _backend(alone), budget)
    return replace(design, problem=problem), certificate


def _train_one(problem: Problem, model: Model, backend: Backend, budget: Budget) -> Attempt:
    budget.report("loading torch")
    if problem.synthesis.preset == "paper":
        from ddneural.synthesis.paper.recipe import train_paper

        return train_paper(problem, model, budget, backend)
    from ddneural.synthesis.training.schedule import train_default

    return train_default(problem, model, budget, backend)


def _faster_loop(problem: Problem, model: Model, budget: Budget) -> Deployment | None:
    """Timing that does work, for a controller trained without it: the same delay, or one in proportion."""
    asked = problem.deployment
    assert asked is not None
    continuous = problem.model_copy(update={"deployment": None})
    design, certificate = _train_one(continuous, model, _backend(continuous), budget)
    if not certificate.certified:
        return None
    found = working_deployment(design, asked.delay, 0.0, budget, 1e8)
    if found is None and asked.delay > 0:
        found = working_deployment(design, 0.0, asked.delay / asked.period, budget, 1e8)
    return found
