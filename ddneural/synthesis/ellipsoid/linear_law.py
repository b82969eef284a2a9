"""From LQR to an ellipsoid and a saturated linear law that matrix inequalities prove."""

import math
import time
from bisect import bisect_left
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import torch

from ddneural.algebra import NUMPY
from ddneural.budget import Budget
from ddneural.problem import Problem
from ddneural.proof import premises
from ddneural.proof.certificate import Certificate, Stage, Witness
from ddneural.proof.chain import check
from ddneural.proof.matrices.balls import Ball
from ddneural.proof.matrices.linear_laws import linear_law_of
from ddneural.proof.matrices.matrix_conditions import uncovered
from ddneural.proof.matrices.observed_ellipsoid import ObserverWindow
from ddneural.proof.matrices.plant_matrix import PlantMatrix
from ddneural.proof.matrices.slight_drift import squared_push
from ddneural.proof.native.branch_and_bound import NativeBackend
from ddneural.proof.recheck import certificate_from
from ddneural.proof.rest.drift import drift_bound
from ddneural.synthesis import lqr
from ddneural.synthesis.ellipsoid.fitting import Fit, Rates
from ddneural.synthesis.final_error import without_tolerances
from ddneural.synthesis.given_controller import Unstable, first_design
from ddneural.synthesis.level_search.certify import Attempt, best_of
from ddneural.synthesis.level_search.demanded_levels import wall_level
from ddneural.synthesis.tensors import one_thread
from ddneural.system.design import Design
from ddneural.system.model import Model
from ddneural.system.policy import Policy

# Each stage has a softness, and ends after so many rounds or with one that gains less than so much.
_STAGES = ((0.03, 3, 0.01), (0.01, 24, 0.004), (0.004, 12, 0.001))
_FIXED_STAGES = ((0.005, 8, 0.02),)
_EVALUATIONS_A_ROUND = 60
_GUARD_SHARES = (1.0, 0.93, 0.8, 0.5)

_EDGE_RATE = 0.1  # of LQR's slowest mode


def why_not(problem: Problem, model: Model, policy: Policy | None = None) -> str | None:
    """What of the problem rules this method out. It is never used against a key that the user gave."""
    if policy is not None and linear_law_of(policy, model.state_equilibrium) is None:
        return "a given controller that is not a linear law"
    if problem.synthesis.preset == "paper":
        return 'preset = "paper"'
    if problem.synthesis.backend != "native":
        return f'backend = "{problem.synthesis.backend}"'
    return uncovered(problem, model)


def prove_linear_law(problem: Problem, model: Model, budget: Budget, policy: Policy | None = None) -> Attempt:
    """The law and the ellipsoid are fitted together. Raises `LinAlgError` if the plant has no LQR."""
    try:
        start = _regulator(problem, model, policy)
    except Unstable as failure:
        assert policy is not None
        design = replace(lqr.continuous_design(problem, model), controller=policy)
        return design, Certificate(problem.scope, reason=str(failure), failed_at=failure.state)
    with one_thread():
        return best_of(_attempts(start, budget, fixed=False))


def certifies(problem: Problem, model: Model, budget: Budget, policy: Policy | None = None) -> bool:
    """Whether `prove_linear_law` would. It takes the same steps, up to the first proof."""
    with one_thread():
        return any(
            proof.certified for _, proof in _attempts(_regulator(problem, model, policy), budget, fixed=False)
        )


def prove_as_it_is(design: Design, budget: Budget) -> Attempt:
    """For a design with a linear law and a quadratic V; only V's scale changes."""
    with one_thread():
        return best_of(_attempts(design, budget, fixed=True))


def _regulator(problem: Problem, model: Model, policy: Policy | None) -> Design:
    if policy is not None:
        return _with_first_ellipsoid(problem, model, policy)
    try:
        return lqr.continuous_design(problem, model, 0.75 * (problem.synthesis.decay_rate or 0.0))
    except np.linalg.LinAlgError:
        return lqr.continuous_design(problem, model)


def _with_first_ellipsoid(problem: Problem, model: Model, policy: Policy) -> Design:
    """About the equilibrium, for the loop taken as instant. Raises `Unstable` if that does not settle."""
    instant = problem.model_copy(update={"deployment": None}), replace(model, observer=None, input_lag=None)
    lyapunov = first_design(*instant, policy)[0].lyapunov
    scaling = replace(lyapunov.scaling, centre=model.state_equilibrium)
    return Design(problem, model, policy, replace(lyapunov, scaling=scaling))


def _slowest_decay(design: Design) -> float:
    """Of LQR's slowest mode in 1/s, or of the user's law, which may be far slower."""
    if not isinstance(design.controller, Policy):
        return lqr.continuous_decay(design.problem, design.model)
    law, (a, b) = linear_law_of(design.controller, design.centre), lqr.linearise(design.model)
    assert law is not None
    return max(float(-np.linalg.eigvals(a + b * law.saturation.span @ law.gain.middle).real.max()), 1e-9)


def _attempts(start: Design, budget: Budget, fixed: bool) -> Iterator[Attempt]:
    """One after each stage, so that a stop leaves the last that was proved."""
    problem, model = start.problem, start.model
    slowest_decay, asked = _slowest_decay(start), problem.synthesis.decay_rate or 0.0
    least = max(1.01 * asked, (0.1 if fixed else 1.0) * _EDGE_RATE * slowest_decay)
    # What is claimed of the rate is lost to the inner set.
    kept = 0.2 if premises.has_persistent_errors(start) else 0.9 if model.drift == "slight" else 0.999
    claimed = max(asked, kept * least)
    fit = Fit(start, PlantMatrix(model), Rates(slowest_decay, least, claimed), fixed)
    reserve = 0.0  # the seconds that a time limit must leave for the next proof
    for softness, rounds, worthwhile in _FIXED_STAGES if fixed else _STAGES:
        for count in range(rounds):
            budget.report(f"fitting an ellipsoid and a linear law: round {count + 1}")
            if not fit.improve(softness, _EVALUATIONS_A_ROUND, budget) > worthwhile:
                break
            if budget.remaining < reserve:
                break
        hurried, started = budget.remaining <= reserve, time.monotonic()
        yield _proved(fit, claimed, budget)
        if hurried or budget.spent:
            break
        reserve = 2 + 3 * (time.monotonic() - started)


@torch.no_grad()
def _proved(fit: Fit, decay_rate: float, budget: Budget) -> Attempt:
    guess = fit.guess
    design, proof, scope = guess.design(fit.start), guess.stored_proof(), fit.start.problem.scope
    reach = np.linalg.norm(guess.frame.numpy(), axis=1)
    witness = Witness(1.0, 1.0, decay_rate, np.eye(len(reach)), matrices=proof)
    spare = proof.rate - decay_rate
    beside = 2 * _largest_push(design) / spare
    if premises.has_persistent_errors(design):
        inner = max((math.sqrt(1.001 * float(proof.budgets.sum()) / spare) + beside) ** 2, 1e-12)
        witness = replace(witness, stages=(Stage(inner),), final_error=1.001 * np.sqrt(inner) * reach)
    elif beside:
        proof = replace(proof, rest_level=beside**2)
        witness = replace(witness, matrices=proof, final_error=1.001 * beside * reach)
    reason = "the errors leave no room between the inner set and the edge of the region"
    highest = min(1.0, 0.999 * float(np.min(fit.room / reach)) ** 2, 0.998 * wall_level(design))
    for share in _GUARD_SHARES:
        guard = share * highest
        past, (factor, rise) = 0.0, map(float, guess.start_up(design.loop.timing.longest_delay))
        if proof.observer_weights is not None:
            energy = fit.signals.past_energy(1.001 * math.sqrt(guard) * reach)
            past = float((energy / proof.observer_weights).sum())
        level = guard - 1.001 * (guard - (guard - past - rise) / factor)
        if not level > witness.inner_level:
            break
        witness = replace(
            witness,
            level=level,
            guard_level=guard,
            estimate_level=_estimate_level(design, fit.signals.window, level),
        )
        verdict = check(without_tolerances(design), witness, NativeBackend(), budget)
        if verdict.proved:
            return design, certificate_from(design, witness, verdict)
        reason = f"no ellipsoid under a saturated linear law was proved: {verdict.reason}"
    return design, Certificate(scope, reason=budget.cause if budget.spent else reason)


def _estimate_level(design: Design, window: ObserverWindow | None, level: float) -> float:
    """About the highest level at which an estimate shows the state to be below `level`; or zero."""
    if window is None:
        return 0.0
    root = design.lyapunov.network.linear * design.lyapunov.scaling.gain
    cost, reach = Ball.exactly(root.T @ root), 1.001 * np.linalg.norm(np.linalg.inv(root), axis=1)
    radii = math.sqrt(level) * np.linspace(0.0, 0.99, 100)

    def misleads(radius: float) -> bool:
        return not 1.001 * (radius + window.estimate_gap(cost, radius * reach)) < math.sqrt(level)

    return float(radii[bisect_left(radii, True, lo=1, key=misleads) - 1] ** 2)


def _largest_push(design: Design) -> float:
    """Twice the most that a slight drift adds to the rate of √V on samples, so that it is easily proved."""
    model, problem = design.model, design.problem
    if model.drift != "slight":
        return 0.0
    state, control = np.split(model.points_within(problem.ranges, problem.limits), [len(model.states)])
    choice = np.random.default_rng(0).choice((-1.0, 1.0), (model.unknowns, state.shape[1]))
    pushes = squared_push(NUMPY, design, drift_bound(model), state, control, choice if len(choice) else None)
    return 2 * math.sqrt(np.nanmax(pushes))
