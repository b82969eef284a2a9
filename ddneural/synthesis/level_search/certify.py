"""From a design to a certificate: propose witnesses until the prover accepts one."""

import math
from collections.abc import Callable, Iterable
from dataclasses import replace

import numpy as np

from ddneural.algebra import Array
from ddneural.budget import Budget
from ddneural.proof import premises
from ddneural.proof.certificate import Certificate, Witness
from ddneural.proof.chain import Verdict, check
from ddneural.proof.inequalities.claim import Backend
from ddneural.proof.native.branch_and_bound import NativeBackend
from ddneural.proof.observer.cut import aliasing_flaw
from ddneural.proof.recheck import certificate_from
from ddneural.proof.region import round_frame
from ddneural.synthesis.final_error import tolerance_excess, without_tolerances
from ddneural.synthesis.level_search.levels import LevelSampler
from ddneural.synthesis.level_search.proof_cost import Refuted
from ddneural.synthesis.level_search.proposers import proposer_for
from ddneural.synthesis.level_search.witness import ProofTargets, propose_witness
from ddneural.synthesis.level_search.worst_points import NoProposal
from ddneural.system.design import Design
from ddneural.system.sensing import Sensing

# Each failed attempt leaves more slack between the sampled bounds and the ones to prove.
_SLACKS = (0.002, 0.005, 0.015, 0.04, 0.1)
_SIDE_BOXES = (2e6, 2e7)


Attempt = tuple[Design, Certificate]
Worthwhile = Callable[[Witness], bool]


def certify(
    design: Design,
    budget: Budget,
    backend: Backend | None = None,
    least_rate: float | None = None,
    most_boxes: float = math.inf,
    most_stages: int = 4,
    faults: list[Array] | None = None,
    too_deep: float = 0.0,
    worthwhile: Worthwhile = lambda witness: True,
) -> Certificate:
    """Prove the largest level that can be found with V' ≤ −least_rate · V, in about `most_boxes` boxes.

    The states at which an attempt failed on the way are added to `faults`. One at which V is below
    `too_deep` ends the search, and so does a proposal that is not `worthwhile` to prove.
    """
    design, scope = without_tolerances(design), design.problem.scope
    problem, model = design.problem, design.model
    if (
        flaw := premises.plant_flaw(problem, model)
        or premises.design_flaw(design)
        or aliasing_flaw(problem, model)
    ):
        return Certificate(scope, reason=flaw)
    proposer = proposer_for(design)
    sampler = proposer.sampler
    targets = ProofTargets(least_rate or 1e-3 * local_decay_rate(design), most_boxes, most_stages)
    verdict, least_slack, inner = Verdict(False), 0.0, 0.0
    for slack in _SLACKS:
        if budget.spent:
            return Certificate(scope, reason=budget.cause, failed_at=verdict.state)
        try:
            wider = replace(proposer, slack=max(slack * max(1, sampler.n - 2), least_slack))
            witness = propose_witness(wider, targets, budget)
        except NoProposal as failure:
            return Certificate(scope, reason=str(failure), failed_at=failure.state)
        except Refuted as failure:
            verdict = Verdict(False, reason=str(failure), state=failure.state)
        else:
            if not worthwhile(witness):
                return Certificate(scope, reason="what could be proved is not worth a proof")
            verdict = check(
                design, witness, _bounded(backend or NativeBackend(), design, witness, most_boxes), budget
            )
            if verdict.proved:
                return certificate_from(design, witness, verdict)
            bands, state = witness.stages, verdict.state
            inner = 3 * bands[0].floor if bands and design.pending else 0.0  # a higher floor cures these
            if len(bands) > 2 and state is not None and design.lyapunov(state) < bands[1].floor:
                targets = replace(targets, most_stages=2)  # the innermost bands are not worth a third try
        if verdict.state is not None:
            sampler.suspect(verdict.state)
            if faults is not None:
                faults.append(verdict.state)
            if too_deep and inner <= design.lyapunov(verdict.state) < too_deep:
                break
        elif verdict.answer is not None:
            # Out of time or boxes, which a little more slack would not cure. A plainer proof may do.
            side_claim = verdict.claim is not None and verdict.claim.name != "the decrease condition"
            if least_slack or not (
                len(witness.stages) > 1 or (side_claim and (witness.stages or witness.stepping))
            ):
                break
            targets, least_slack = replace(targets, most_stages=1), _SLACKS[-2]
    return Certificate(scope, reason=verdict.reason, failed_at=verdict.state, boxes=verdict.boxes)


def _bounded(backend: Backend, design: Design, witness: Witness, most_boxes: float) -> Backend:
    """Only the decrease has its cost estimated. With steps or an observer, the rest needs an allowance."""
    as_hard = witness.stepping is not None or design.model.observer is not None
    if not as_hard or not isinstance(backend, NativeBackend) or math.isinf(most_boxes):
        return backend
    limited = replace(backend, max_boxes=int(np.clip(most_boxes, *_SIDE_BOXES)))
    return lambda claim, budget: (backend if claim.name == "the decrease condition" else limited)(
        claim, budget
    )


def sampler_for(design: Design) -> LevelSampler:
    sampler: LevelSampler = proposer_for(design).sampler
    return sampler


def best_of(attempts: Iterable[Attempt]) -> Attempt:
    """The one whose proof leaves the most room between its two sets; with no proof at all, the last.

    One that can engage beats any that cannot, and then one that is nearer to meeting the tolerances wins.
    """

    def merit(attempt: Attempt) -> tuple[bool, bool, float, float]:
        design, certificate = attempt
        room = certificate.volume - certificate.inner_volume
        return certificate.certified, can_engage(*attempt), -tolerance_excess(design, certificate), room

    return max(reversed(list(attempts)), key=merit)


def can_engage(design: Design, certificate: Certificate) -> bool:
    """Whether the exports ever call a state inside. An observer's estimate may be too coarse for that."""
    witness = certificate.witness
    return (
        witness is not None and design.loop.estimator.tested_level(witness.level, witness.estimate_level) > 0
    )


def local_decay_rate(design: Design) -> float:
    """How fast V changes near the equilibrium, in 1/s: a time scale that needs no stable linearisation."""
    n = len(design.model.states)
    offsets = 0.05 * np.random.default_rng(0).standard_normal((200, n)) @ round_frame(design).T
    rates = LevelSampler(design, np.random.default_rng(0)).rates(
        design.centre + offsets, Sensing(np.zeros(n))
    )[1]
    return float(np.clip(np.quantile(np.abs(rates), 0.1), 1e-100, 1e100))
