"""Which method of proof a loop is trained for, and which are tried when that one ends with no certificate."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from ddneural.budget import Budget
from ddneural.problem import Problem
from ddneural.proof.energy.gains import uncovered_timing
from ddneural.proof.inequalities.claim import Backend
from ddneural.proof.recheck import recheck
from ddneural.synthesis import lqr
from ddneural.synthesis.final_error import tolerance_excess, without_tolerances
from ddneural.synthesis.given_controller import Unstable
from ddneural.synthesis.level_search.certify import Attempt, best_of, can_engage
from ddneural.synthesis.tolerance_weights import steered
from ddneural.synthesis.training import schedule
from ddneural.synthesis.training.energy_start import energy_start
from ddneural.synthesis.training.first_fit import first_trainer
from ddneural.synthesis.training.plan import MANY_STATES
from ddneural.system.design import Design
from ddneural.system.model import Model
from ddneural.system.policy import Policy
from ddneural.system.timing import timing_of

_WORTH_A_RUN = 0.8
"""Of the final error. A tolerance that is out of reach still gets the best figure that a run can give."""
_MOST_STALENESS = 0.3
"""Over the time constant with which the plant falls away. A slower loop needs the exact held step."""


@dataclass(frozen=True, eq=False)
class Route:
    """By rate or by step, whichever suits the timing. A `start` has been proved by matrix inequalities."""

    problem: Problem
    model: Model
    policy: Policy | None
    backend: Backend
    start: Design | None = None

    def train(self, budget: Budget) -> Attempt:
        return schedule.train_default(
            self.problem, self.model, budget, self.backend, self.policy, self._start()
        )

    def certifies_early(self, budget: Budget) -> bool:
        """Whether `train` has a certificate before it adds any layer. It takes the very same steps."""
        trainer = first_trainer(self.problem, self.model, self.policy, self._start())
        return next(schedule.Schedule(trainer, budget, self.backend).attempts())[1].certified

    def _start(self) -> Design | None:
        return self.start


class _ByEnergy(Route):
    def _start(self) -> Design:
        return energy_start(self.problem, self.model, self.start)


class _WithoutJitter(Route):
    """Trains for every timing up to the longest that the jitter allows, so that stating it never loses."""

    def train(self, budget: Budget) -> Attempt:
        design, certificate = self._looser().train(budget)
        design = replace(design, problem=self.problem)
        if certificate.witness is None:
            return design, certificate
        return design, recheck(without_tolerances(design), certificate.witness, budget, self.backend)

    def certifies_early(self, budget: Budget) -> bool:
        return self._looser().certifies_early(budget)

    def _looser(self) -> Route:
        known, timing = self.problem.deployment, timing_of(self.problem, self.model)
        assert known is not None
        bounds = {
            "period": timing.period + timing.jitter,
            "delay": timing.delay + timing.jitter,
            "jitter": None,
        }
        problem = self.problem.model_copy(update={"deployment": known.model_copy(update=bounds)})
        return Route(problem, self.model, self.policy, self.backend, self.start)


def train(usual: Route, budget: Budget) -> Attempt:
    """A result that misses a tolerance is trained once more, if other weights for LQR promise better."""
    attempt = _by_any_route(usual, budget)
    if usual.policy is not None or budget.spent or (excess := tolerance_excess(*attempt)) <= 1:
        return attempt
    budget.report("choosing a gain for the tolerances")
    problem, promised = steered(usual.problem, usual.model, budget)
    if not promised < max(_WORTH_A_RUN * excess, 1.0):
        return attempt
    design, certificate = _by_any_route(
        replace(usual, problem=problem), budget.labelled("for the tolerances")
    )
    # No claim depends on the weights.
    return best_of([attempt, (replace(design, problem=usual.problem), certificate)])


def _by_any_route(usual: Route, budget: Budget) -> Attempt:
    """The first route's result, unless that is of no use and another route's first rounds promise one."""
    first, *others = _routes(usual)
    attempts = [first.train(budget)]
    for route in others:
        if budget.spent or can_engage(*best_of(attempts)) or usual.start is not None:
            break
        try:
            if route.certifies_early(budget.labelled("by another method")):
                attempts.insert(0, route.train(budget))
        except (np.linalg.LinAlgError, Unstable):
            continue
    return best_of(attempts)


def certifies_early(usual: Route, budget: Budget) -> bool:
    """If so, `train` has a certificate."""
    return next(_routes(usual)).certifies_early(budget)


def _routes(usual: Route) -> Iterator[Route]:
    problem, model, policy = usual.problem, usual.model, usual.policy
    parts, timing = (problem, model, policy, usual.backend, usual.start), timing_of(problem, model)
    stores = (
        timing.deployed
        and not timing.step
        and policy is None
        and not problem.synthesis.controller_layers
        and set(problem.demands) <= {"tolerance", "start", "constraints"}
        and not uncovered_timing(problem, model)
        and np.linalg.eigvals(lqr.linearise(model)[0]).real.max() * timing.staleness_gain < _MOST_STALENESS
    )
    # Energy counts a steady force at its square, which leaves a larger inner set than the other methods do.
    exact = not (model.bounds.disturbed or model.bounds.spreads or model.unknowns)
    by_energy, preferred = [_ByEnergy(*parts)] * bool(stores), exact and len(model.states) >= MANY_STATES
    yield from [*by_energy, usual] if preferred else [usual, *by_energy]
    if not (timing.step or model.observer) and lqr.step_timing(problem, model) is not None:
        yield _WithoutJitter(*parts)
