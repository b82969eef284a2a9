"""The check on what the searches hand back: that it is proved, and of what the user gave."""

from dataclasses import replace

from ddneural.budget import Budget
from ddneural.problem import Problem
from ddneural.proof.certificate import Certificate
from ddneural.proof.fingerprint import fingerprint
from ddneural.proof.recheck import confirmed
from ddneural.result import Result
from ddneural.system.design import Design
from ddneural.system.memory import with_known_period
from ddneural.system.model import Model
from ddneural.system.own_law import OwnLaw
from ddneural.system.policy import Policy


def with_confirmed_proofs(
    result: Result, problem: Problem, model: Model, own: Policy | OwnLaw | None, budget: Budget
) -> Result:
    """`result` was sought for this problem and model, and for the user's `own` controller if there is one."""
    if (baseline := result.baseline) and baseline.design:
        baseline = replace(baseline, certificate=confirmed(baseline.design, baseline.certificate, budget))
    design, certificate = result.design, result.certificate
    if not certificate.certified:
        return replace(result, baseline=baseline)
    if design is None or (swapped := _what_is_swapped(result, design, problem, model, own)):
        what = "design" if design is None else swapped
        reason = f"the search ended with another {what}, so ddneural is at fault; please report it"
        certificate = Certificate(problem.scope, reason=reason)
    else:
        certificate = confirmed(replace(design, problem=result.problem), certificate, budget)
    period = result.slowest_period if certificate.certified else None
    return replace(result, certificate=certificate, baseline=baseline, slowest_period=period)


def _what_is_swapped(
    result: Result, design: Design, problem: Problem, model: Model, own: Policy | OwnLaw | None
) -> str | None:
    """A search may add an observer, and narrow an angle's range, which makes the claim stronger."""
    settled = with_known_period(problem)[0].at_equilibrium(model.state_equilibrium)
    asked = _with_narrower_angles(settled, result)
    controller = design.law or design.controller
    if isinstance(own, Policy):
        own = replace(own, equilibrium=model.input_equilibrium)
    differs = {
        "problem": result.problem != asked or fingerprint(design.problem) != fingerprint(asked),
        "model": fingerprint(design.model, replace(result.model, observer=None))
        != fingerprint(result.model, replace(model, observer=None)),
        "controller": own is not None and fingerprint(controller) != fingerprint(own),
    }
    return next(filter(differs.get, differs), None)


def _with_narrower_angles(problem: Problem, result: Result) -> Problem:
    states = dict(problem.states)
    for name, state in problem.states.items():
        low, high = result.problem.states.get(name, state).range
        if state.angle and state.range[0] <= low and high <= state.range[1]:
            states[name] = state.model_copy(update={"range": (low, high)})
    return problem.model_copy(update={"states": states})
