"""The main job, from an identified model to the best result that could be proved."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from ddneural.budget import Budget, Spent
from ddneural.problem import Problem
from ddneural.proof.angle_windows import narrow_angles, window_flaw
from ddneural.proof.certificate import Certificate
from ddneural.proof.inequalities.claim import Backend
from ddneural.proof.native.branch_and_bound import NativeBackend
from ddneural.proof.premises import plant_flaw
from ddneural.result import Result
from ddneural.synthesis import given_controller, lqr, obstacles
from ddneural.synthesis.bias import with_bias_as_forces
from ddneural.synthesis.final_error import sharpened, within_tolerances
from ddneural.synthesis.level_search.certify import Attempt, best_of, certify
from ddneural.synthesis.observer_design import with_observer
from ddneural.synthesis.observer_filter import with_filter
from ddneural.synthesis.restless import restless_plant
from ddneural.synthesis.slowest_rate import Retime, slowest_period, unchanged
from ddneural.synthesis.stabilisability import obstacle
from ddneural.system.design import Design
from ddneural.system.memory import remembers, with_known_period
from ddneural.system.model import Model
from ddneural.system.own_law import OwnLaw
from ddneural.system.policy import Policy

_SIDE_PROOF = 3e6
"""The boxes allowed to a proof that the user did not ask for."""
_FEWEST_FOR_A_START = 5
"""With fewer states, training proves its first ellipsoid by boxes as soon as matrix inequalities would."""

Explain = Callable[[str | None], str]


def synthesize_model(
    problem: Problem,
    model: Model,
    budget: Budget,
    retime: Retime = unchanged,
    policy: Policy | None = None,
    law: OwnLaw | None = None,
) -> Result:
    """Train and prove; for a `policy`, V alone. The baseline is clipped LQR under the same prover and scope.

    A `law` is the user's controller in a loop with memory, and has no baseline.

    The result's problem is the one that was proved: an angle's range may be narrower than the given one.
    """
    if "bias" in problem.demands and not remembers(problem):
        job = partial(synthesize_model, budget=budget, retime=retime, policy=policy)
        return with_bias_as_forces(problem, model, job)
    problem, timed = with_known_period(problem)
    problem, warnings = narrow_angles(problem.at_equilibrium(model.state_equilibrium), model)
    budget.report("preparing the prover (the first run compiles it)")
    obstacles.require_period_in_seconds(problem, model)
    if problem.has_observer and not obstacle(problem, model):
        budget.report("designing the observer")
        try:
            model = with_observer(problem, model, budget)
        except Spent as stop:
            return Result(problem, model, None, Certificate(problem.scope, reason=str(stop)))
        # The estimate of an angle must fit in one turn too. Over narrower ranges, its error bound still
        # holds.
        problem, more = narrow_angles(problem, model)
        warnings = more or warnings

    policy = policy and replace(policy, equilibrium=model.input_equilibrium)
    result = _with_kalman_filter(_synthesize(problem, model, policy, budget, retime, law), budget)
    result = _with_final_error(result, budget)
    offset = (
        given_controller.offset_note(result.design) if result.design and result.certificate.certified else ()
    )
    return replace(result, warnings=(*timed, *warnings, *result.warnings, *offset))


def _with_kalman_filter(result: Result, budget: Budget) -> Result:
    if result.design is None:
        return result
    design, certificate = with_filter((result.design, result.certificate), _backend(result.problem), budget)
    model = result.model if design is result.design else design.model
    return replace(result, model=model, design=design, certificate=certificate)


def _with_final_error(result: Result, budget: Budget) -> Result:
    """The search proves regions. Only here is a result held against the problem's tolerances."""
    if result.design is None:
        return result
    certificate = within_tolerances(result.problem, sharpened(result.design, result.certificate, budget))
    period = result.slowest_period if certificate.certified else None
    return replace(result, certificate=certificate, slowest_period=period)


def _synthesize(
    problem: Problem,
    model: Model,
    policy: Policy | None,
    budget: Budget,
    retime: Retime,
    law: OwnLaw | None = None,
) -> Result:
    _backend(problem)  # one that is not installed is told before any work is done
    flaws = (obstacle, plant_flaw, window_flaw, restless_plant)
    if reason := next(filter(None, (flaw(problem, model) for flaw in flaws)), None):
        return Result(problem, model, None, Certificate(problem.scope, reason=reason))
    if remembers(problem):
        from ddneural.synthesis.tracking.job import with_memory

        return with_memory(problem, model, law, _backend(problem), budget)

    def explained(reason: str | None) -> str:
        share = obstacles.time_to_explain(model, budget)

        def certifies(trial: Problem, plant: Model) -> bool:
            return _certifies_early(trial, plant, policy, share)

        return f"{reason}; {obstacles.explain(problem, model, certifies, retime, share)}"

    try:
        regulator = lqr.lqr_design(problem, model, clipped=True)
    except np.linalg.LinAlgError as error:
        reason = f"the linearised plant has no LQR to start from ({error})"
        sampled = problem.deployment is not None and lqr.step_timing(problem, model) is not None
        reason = explained(reason) if sampled else f"{reason}; check the model and the equilibrium"
        return Result(problem, model, None, Certificate(problem.scope, reason=reason))
    if "deployment.filter" in problem.demands:
        from ddneural.synthesis.filtering.job import synthesize_filter

        return synthesize_filter(problem, model, _backend(problem), budget)
    if problem.synthesis.manoeuvre:
        from ddneural.synthesis.manoeuvre.job import with_manoeuvre

        def regions(narrower: Problem, share: Budget) -> Result:
            return _with_final_error(_synthesize(narrower, model, policy, share, retime), share)

        return with_manoeuvre(regulator, regions, _backend(problem), budget)
    if _starts_with_matrices(problem, model, policy):
        return _with_many_states(regulator, policy, budget, explained, retime)
    return _by_boxes(regulator, policy, budget, explained, retime)


def _starts_with_matrices(problem: Problem, model: Model, policy: Policy | None) -> bool:
    """With many states, or where matrix inequalities cover what boxes cannot."""
    from ddneural.synthesis.affordability import box_obstacle

    if len(model.states) >= _FEWEST_FOR_A_START or not box_obstacle(problem, model):
        return len(model.states) >= _FEWEST_FOR_A_START
    from ddneural.synthesis.ellipsoid import linear_law

    return not linear_law.why_not(problem, model, policy)


def _with_many_states(
    regulator: Design, policy: Policy | None, budget: Budget, explained: Explain, retime: Retime
) -> Result:
    """A linear law is proved by matrix inequalities first. Training follows if its proof can be afforded."""
    budget.report("loading torch")
    from ddneural.synthesis.affordability import BoxCost
    from ddneural.synthesis.ellipsoid import linear_law

    problem, model = regulator.problem, regulator.model
    design, start = None, Certificate(problem.scope)
    if not (gap := linear_law.why_not(problem, model, policy)):
        design, start = linear_law.prove_linear_law(problem, model, budget, policy)
    if budget.spent:
        return Result(problem, model, design, start if design else replace(start, reason=budget.cause))
    budget.report("estimating the size of a proof by boxes")
    cost = BoxCost.of(problem, model)
    if cost.allows_networks or (cost.allows_linear_law and not start.certified):
        if design is None or not start.certified:
            return _by_boxes(regulator, policy, budget, explained, retime)
        # With a proof in hand, the cause of a failure is not sought.
        trained = _by_boxes(regulator, policy, budget, str, retime, design)
        design, certificate = best_of([(design, start), (trained.design or design, trained.certificate)])
        return Result(problem, model, design, certificate, trained.baseline)
    if gap:
        reason = (
            f"the problem is too large: {cost.excess(networks=False)}; matrix inequalities reach this many "
            f"states, but not with {gap}, so do without that, or model fewer states"
        )
        return Result(problem, model, None, replace(start, reason=reason))
    if not start.certified:
        return Result(problem, model, design, replace(start, reason=explained(start.reason)))
    regulator = lqr.continuous_design(problem, model, clipped=True)
    baseline = Result(problem, model, *linear_law.prove_as_it_is(regulator, budget.labelled("for LQR")))
    warning = f"no network was trained: {cost.excess(networks=True)}"
    return Result(problem, model, design, start, baseline, warnings=(warning,))


def _by_boxes(
    regulator: Design,
    policy: Policy | None,
    budget: Budget,
    explained: Explain,
    retime: Retime,
    start: Design | None = None,
) -> Result:
    problem, model = regulator.problem, regulator.model
    backend = _backend(problem)
    side_backend = NativeBackend(max_boxes=int(4 * _SIDE_PROOF))
    baseline = Result(
        problem, model, regulator, certify(regulator, budget, side_backend, most_boxes=_SIDE_PROOF)
    )
    try:
        design, certificate = _train(problem, model, policy, budget, backend, start)
    except given_controller.Unstable as failure:
        reason = explained(str(failure)) if problem.deployment else str(failure)
        return Result(
            problem, model, None, Certificate(problem.scope, reason=reason, failed_at=failure.state), baseline
        )
    if not certificate.certified:
        simulated = f"; {given_controller.verdict_by_simulation(problem, model, policy)}" if policy else ""
        reason = explained(f"{certificate.reason}{simulated}")
        return Result(problem, model, design, replace(certificate, reason=reason), baseline)
    # A time limit is for the user's own result, and with many states this would take as long as that did.
    if problem.synthesis.time_limit is None and len(model.states) <= 3 and not budget.spent:
        from ddneural.synthesis.training.schedule import adapt_baseline, train_baseline

        side = budget.labelled("for LQR")
        if policy is not None and not policy.layers:  # a full run would take half as long as the job
            trained = adapt_baseline(regulator, design, side, side_backend)
        else:
            trained = train_baseline(regulator, (design, certificate), side, side_backend)
        baseline = Result(problem, model, *best_of([(regulator, baseline.certificate), trained]))
    # With more states the search would take longer than the job itself; `verify` does it on request.
    # The user's own controller comes with a rate, which [deployment] proves with far less loss.
    sought = len(model.states) <= 2 and policy is None
    period = slowest_period(design, budget, _SIDE_PROOF, retime) if sought else None
    return Result(problem, model, design, certificate, baseline, slowest_period=period)


def _backend(problem: Problem) -> Backend:
    if problem.synthesis.backend == "dreal":
        from ddneural.proof.dreal.backend import DrealBackend

        return DrealBackend()
    # Far above any planned proof: it only ends a search that would never finish.
    return NativeBackend(cluster=problem.synthesis.cluster, max_boxes=2_000_000_000)


def _train(
    problem: Problem,
    model: Model,
    policy: Policy | None,
    budget: Budget,
    backend: Backend,
    start: Design | None,
) -> Attempt:
    if problem.synthesis.cluster is None:
        return _train_one(problem, model, policy, backend, budget, start)
    if policy is not None:  # an unstable loop is told here, and not by a lost worker
        given_controller.first_design(problem, model, policy)
    from ddneural.proof.native.cluster import LostWork, connect

    with connect(problem.synthesis.cluster) as cluster:
        seeds = [problem.synthesis.seed + k for k in range(cluster.workers)]
        budget.report(f"training {len(seeds)} seeds on the cluster")
        try:
            attempts = cluster.map_with_budget(
                _train_seed, [(problem, model, policy, start, seed) for seed in seeds], budget
            )
        except LostWork as loss:
            return lqr.lqr_design(problem, model), Certificate(problem.scope, reason=str(loss))
    return best_of(attempts)


def _train_seed(job: tuple[Problem, Model, Policy | None, Design | None, int], budget: Budget) -> Attempt:
    """One worker's whole job. The design that it returns is for the problem as the user gave it."""
    problem, model, policy, start, seed = job
    alone = problem.model_copy(
        update={"synthesis": problem.synthesis.model_copy(update={"seed": seed, "cluster": None})}
    )
    design, certificate = _train_one(alone, model, policy, _backend(alone), budget, start)
    return replace(design, problem=problem), certificate


def _train_one(
    problem: Problem,
    model: Model,
    policy: Policy | None,
    backend: Backend,
    budget: Budget,
    start: Design | None = None,
) -> Attempt:
    if problem.synthesis.preset == "paper":
        budget.report("loading torch")
        from ddneural.synthesis.paper.recipe import train_paper

        return train_paper(problem, model, budget, backend)
    from ddneural.synthesis import routes

    return routes.train(routes.Route(problem, model, policy, backend, start), budget)


def _certifies_early(problem: Problem, model: Model, policy: Policy | None, budget: Budget) -> bool:
    """Whether a run on this problem would have a certificate after its first, short rounds."""
    if plant_flaw(problem, model) or window_flaw(problem, model):
        return False
    alone = problem.model_copy(update={"synthesis": problem.synthesis.model_copy(update={"cluster": None})})
    try:
        if _starts_with_matrices(alone, model, policy):
            from ddneural.synthesis.affordability import BoxCost
            from ddneural.synthesis.ellipsoid import linear_law

            covered = not linear_law.why_not(alone, model, policy)
            if covered and linear_law.certifies(alone, model, budget, policy):
                return True
            if not BoxCost.of(alone, model).allows_linear_law:
                return False
        if problem.synthesis.preset == "paper":
            return _train_one(alone, model, policy, _backend(alone), budget)[1].certified
        from ddneural.synthesis import routes

        return routes.certifies_early(routes.Route(alone, model, policy, _backend(alone)), budget)
    except (np.linalg.LinAlgError, given_controller.Unstable):
        return False
