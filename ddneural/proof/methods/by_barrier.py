"""A safety filter keeps the state in a set, whatever is proposed. Nothing is claimed about coming to rest."""

import math
from dataclasses import replace
from functools import cached_property

import numpy as np

from ddneural.problem import Problem
from ddneural.proof import conditions
from ddneural.proof.certificate import Witness
from ddneural.proof.demands import DEMANDS, start_claims, start_constraint_claims, start_flaw
from ddneural.proof.filtering.claims import FilterClaims
from ddneural.proof.filtering.part import Barrier
from ddneural.proof.inequalities.claim import Claim
from ddneural.proof.methods.method import Method
from ddneural.proof.observer.cut import aliasing_flaw
from ddneural.proof.observer.observer_conditions import observer_claims
from ddneural.proof.premises import design_flaw
from ddneural.proof.rounding.accuracy import POLICY_ASSUMPTION, function_assumptions
from ddneural.proof.rounding.error_algebra import UnboundedError
from ddneural.system.model import Model
from ddneural.system.safety_filter import Ages
from ddneural.system.timing import timing_of

FILTER = "deployment.filter"
_MOST_STEPS = 16


def filter_flaw(problem: Problem, model: Model) -> str | None:
    """Why no filter could be proved for this loop."""
    synthesis, timing = problem.synthesis, timing_of(problem, model)
    others = {
        "[controller]": problem.controller,
        "synthesis.decay_rate": synthesis.decay_rate,
        "synthesis.settling_time": synthesis.settling_time,
        'preset = "paper"': synthesis.preset == "paper",
    }
    keys = [key for key in problem.demands if key not in (FILTER, *DEMANDS)]
    for key in (*keys, *(key for key, given in others.items() if given)):
        return f"no proof covers {FILTER} together with {key}; remove one of the two"
    if any(bound is not None and bound.any() for bound in (model.bounds.bias, model.bounds.bias_rate)):
        return f"no proof covers {FILTER} together with an estimated bias"
    if len(set(timing.lags)) > 1:
        return f"no proof covers {FILTER} together with inputs whose lags differ; model a lag as a state"
    if Ages.of(timing).steps > _MOST_STEPS:
        return f"a filter looks at most {_MOST_STEPS} of the plant's steps ahead; shorten deployment.period"
    return aliasing_flaw(problem, model)


class ByBarrier(Method):
    def builds_on(self, earlier: Witness) -> None:
        return None

    def proves(self) -> set[str]:
        return {FILTER, *DEMANDS}

    def premises(self) -> str | None:
        design = self.design
        if FILTER not in design.problem.demands or design.trained_controller is None:
            return "the problem asks for no filter, or its backup law is not a network"
        return filter_flaw(design.problem, design.model) or design_flaw(design) or start_flaw(design)

    def flaw(self) -> str | None:
        witness, guard, bounds = self.witness, self._claims.guard, self._claims.bounds
        claims_rest = witness.stages or witness.core or witness.stepping or witness.matrices
        if claims_rest or witness.decay_rate or witness.final_error is not None:
            return "a filter claims nothing about coming to rest"
        if not 0 < witness.level == witness.guard_level < math.inf:
            return "the filter's level is not one positive number"
        sizes = [len(guard.row_names)] * 2 + [len(self.design.model.states)] * 2
        numbers = bounds.margins, bounds.entry_margins, bounds.speeds, bounds.strays
        for size, values in zip(sizes, numbers, strict=True):
            if values.shape != (size,) or not (np.isfinite(values) & (values >= 0)).all():
                return "the filter needs margins for each row and bounds for each state, none below zero"
        if not witness.estimate_level <= max(witness.level - bounds.entry_margins[0], 0.0):
            return "the level for an estimate leaves out the entry's margin"
        try:
            finite = np.isfinite(
                [*np.ravel(self._claims.rounding), *conditions.arithmetic_error(self.design)]
            )
        except UnboundedError as error:
            return f"the filter's test has no bound on its float32 error, since {error} near the ranges"
        return None if finite.all() else "the filter may overflow float32"

    def claims(self) -> list[Claim]:
        design, claims = self.design, self._claims
        quick = start_claims(design, self.witness.level) + start_constraint_claims(design)
        quick += [conditions.friction_defined(design)] if design.model.frictions else []
        # The entry has claims of its own about the estimate.
        quick += observer_claims(design, replace(self.witness, estimate_level=0.0))
        return [*quick, *claims.motion(), *claims.entries(), *claims.invariance()]

    def meaning_of_decay(self) -> str:
        return "a filter claims no decay"

    def assumptions(self) -> list[str]:
        model, walls = self.design.model, self.design.specification.walls
        terms = [*model.terms, *(entry.term for entry in model.mass), *(wall.term for wall in walls)]
        notes = [POLICY_ASSUMPTION.replace("the controller", "the filter")]
        notes += function_assumptions(name for term in terms for name in term.functions)
        if self._claims.guard.ages.known:
            notes.append(
                "The filter's last_actions is the command that the plant feels before this update's, with "
                "the same timing. That holds at the hand-over too."
            )
        return notes

    @cached_property
    def _claims(self) -> FilterClaims:
        barrier = self.witness.part(Barrier)
        assert barrier is not None
        return FilterClaims(barrier.filter(self.design, self.witness.level), barrier)
