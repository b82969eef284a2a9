"""The main job for a loop whose feedback has memory: set points, a slew, or the user's own."""

from dataclasses import replace

import numpy as np

from ddneural.algebra import Array
from ddneural.budget import Budget
from ddneural.problem import Problem
from ddneural.proof.certificate import Certificate, Witness
from ddneural.proof.gains.analysis import Analysis
from ddneural.proof.gains.hand_over import HandOver
from ddneural.proof.gains.part import GainProof
from ddneural.proof.gains.responses import NoProof
from ddneural.proof.inequalities.claim import Backend
from ddneural.proof.methods.by_gains import form_of, memory_flaw, proved_bounds
from ddneural.proof.observer.cut import aliasing_flaw
from ddneural.proof.recheck import recheck
from ddneural.proof.region import round_frame
from ddneural.result import Result
from ddneural.synthesis.final_error import within_tolerances, without_tolerances
from ddneural.synthesis.level_search.observer_bounds import estimate_level
from ddneural.synthesis.tracking.feedback_search import expected_shares
from ddneural.synthesis.tracking.given import proposed_proof
from ddneural.synthesis.tracking.refusals import in_words, unholdable
from ddneural.synthesis.tracking.rests import Rests
from ddneural.synthesis.tracking.trained import leaves_room, proposed_trackers
from ddneural.synthesis.tracking.trials import fast_forces
from ddneural.system.design import Design
from ddneural.system.memory import MEMORY_NUMPY, Given, Law
from ddneural.system.model import Model
from ddneural.system.networks import Controller, Lyapunov, Network, Saturation, Scaling
from ddneural.system.own_law import OwnLaw

_MARGIN = 1.002  # so that another machine's rounding proves the same figures
_GRACE = 2.0  # seconds for the proof, after a time limit has run out
_FOR_ADVICE = 45.0  # seconds
_NARROWER = (0.5, 0.2, 0.05, 0.005)
_SLACKS = (0.002, 0.03, 0.1)


@np.errstate(all="ignore")
def with_memory(
    problem: Problem, model: Model, own: OwnLaw | None, backend: Backend, budget: Budget
) -> Result:
    rests = Rests.of(problem, model)
    for key in (key for key in ("synthesis.manoeuvre", "deployment.filter") if key in problem.demands):
        return _refused(rests, f"no proof covers {key} together with set_points, slew or controller.memory")
    if reason := memory_flaw(problem, model) or aliasing_flaw(problem, model) or unholdable(rests):
        return _refused(rests, reason)
    try:
        proposals: list[tuple[Law, Lyapunov, GainProof]] = []
        if own is None:
            proposals += proposed_trackers(rests, budget.share(0.8))
        else:
            budget.report("bounding the loop under your controller")
            proposals.append((own, *proposed_proof(rests, own, budget.share(0.8))))
        budget.report("proving")
        design, certificate = _first_proved(
            rests, proposals, backend, Budget(_GRACE) if budget.spent else budget
        )
    except NoProof as failure:
        budget.report("looking for the cause")
        return _refused(
            rests, f"{failure}{'' if budget.spent else _advice(rests, own, budget.at_most(_FOR_ADVICE))}"
        )
    return Result(problem, model, design, within_tolerances(problem, certificate))


def _first_proved(
    rests: Rests, proposals: list[tuple[Law, Lyapunov, GainProof]], backend: Backend, budget: Budget
) -> tuple[Design, Certificate]:
    (law, lyapunov, proof), *others = proposals
    design = _design(rests, law, lyapunov)
    try:
        return design, _certificate(design, proof, backend, budget)
    except NoProof:
        if not others:
            raise
        return _first_proved(rests, others, backend, budget)


def _refused(rests: Rests, reason: str) -> Result:
    return Result(rests.problem, rests.model, None, Certificate(rests.problem.scope, reason=reason))


def _certificate(design: Design, proof: GainProof, backend: Backend, budget: Budget) -> Certificate:
    """The tolerances are not yet held against it."""
    errors, reach = proved_bounds(design, proof, 1.0, budget)
    reach = reach + (_MARGIN - 1) * np.outer(np.ptp(reach, axis=1), (-1, 1))
    proof = replace(proof, reach=reach, shares=_shares(design, proof, errors, budget))
    states, inputs = np.split(_MARGIN * errors, [len(design.model.states)])
    witness = Witness(
        1.0, 1.0, 0.0, round_frame(design), final_error=states, final_input_error=inputs, parts=(proof,)
    )
    for slack in _SLACKS:
        tested = replace(witness, estimate_level=estimate_level(design, 1.0, slack))
        certificate = recheck(without_tolerances(design), tested, budget, backend)
        if certificate.certified or not tested.estimate_level:
            break
    return certificate


def _shares(design: Design, proof: GainProof, errors: Array, budget: Budget) -> dict[str, Array]:
    form = form_of(design)
    analysis = Analysis(design.problem, design.model, form, proof, budget)
    hand_over = HandOver.of(form, design.lyapunov, 1.0, analysis.noise)
    loop = analysis.invariance(0, form, hand_over, np.ones_like(proof.passed)).zones[0]
    shares = expected_shares(loop, fast_forces(loop.errors))
    known = np.sum(list(shares.values()), axis=0)
    # What the linear loop leaves out only multiplies the other errors, so without those it is all rounding.
    left, rounded = np.maximum(errors - known, 0.0), known < 0.01 * errors
    return shares | {"nonlinearity": left * ~rounded, "float32": left * rounded}


def _design(rests: Rests, law: Law, lyapunov: Lyapunov) -> Design:
    """Its `controller` is the law's first reaction to a reading off the rest, which pictures show."""
    problem, model, n = rests.problem, rests.model, len(rests.model.states)
    scaling = Scaling.of_ranges(model.state_equilibrium, problem.ranges)
    saturation = Saturation.of_limits(model.input_equilibrium, problem.limits, model.input_span)

    def command(obs: Array, memory: Array) -> tuple[Array, Array]:
        asked = model.state_equilibrium[problem.tracked, None]
        given = Given(obs, model.input_equilibrium[:, None], memory, asked)
        return law.update(MEMORY_NUMPY, given, lambda command: command)

    middle, step = model.state_equilibrium[:, None], 1e-6
    memory = command(middle, np.zeros((law.memory_size, 1)))[1]
    moved = (
        command(middle + step * np.diag(1 / scaling.gain), np.tile(memory, n))[0] - command(middle, memory)[0]
    )
    gain = np.nan_to_num(moved / step / saturation.span[:, None])
    controller = Controller(scaling, Network(gain, (), np.zeros((len(gain), 0))), saturation)
    return Design(problem, model, controller, lyapunov, law=law)


def _advice(rests: Rests, own: OwnLaw | None, budget: Budget) -> str:
    """A change of the problem for which the bounds were found just now."""

    def holds(problem: Problem) -> bool:
        changed = replace(rests, problem=problem)
        try:
            return bool(
                proposed_proof(changed, own, budget, widen=False) if own else leaves_room(changed, budget)
            )
        except NoProof:
            return False

    problem, middle = rests.problem, rests.model.state_equilibrium[rests.problem.tracked, None]
    for share in _NARROWER if np.ptp(problem.set_points, axis=1).any() else ():
        rows = middle + share * (problem.set_points - middle)
        if holds(_with_set_points(problem, rows)):
            return f"; the bounds do hold for set points with {in_words(rests, rows)}"
    for key in (key for key in ("start", "constraints", "slew", "bias") if key in problem.demands):
        if holds(problem.without(key)):
            return f"; the bounds do hold without {key}"
    return (
        "; no narrower set points that were tried do better" if problem.tracked and not budget.spent else ""
    )


def _with_set_points(problem: Problem, rows: Array) -> Problem:
    states = dict(problem.states)
    for index, row in zip(problem.tracked, rows.tolist(), strict=True):
        name = list(states)[index]
        states[name] = states[name].model_copy(update={"set_points": tuple(row)})
    return problem.model_copy(update={"states": states})
