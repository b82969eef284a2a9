"""From a design to a certificate: propose a witness, have the prover check it, and say what it means."""

import math
from collections.abc import Iterable

import numpy as np

from ddneural.budget import Budget
from ddneural.certificate import Certificate, Witness
from ddneural.design import Design
from ddneural.proposal.cost import Refuted
from ddneural.proposal.levels import Survey
from ddneural.proposal.search import NoProposal
from ddneural.proposal.witness import Wishes, propose_witness
from ddneural.prover import premises
from ddneural.prover.chain import Verdict, check
from ddneural.prover.claim import Backend
from ddneural.prover.float32 import FLOAT32_ASSUMPTION
from ddneural.prover.search import NativeBackend
from ddneural.region import Region, round_frame
from ddneural.sensing import Sensing

# Each failed attempt leaves more room between the sampled bounds and the ones to prove.
_ROOMS = (0.002, 0.005, 0.015, 0.04, 0.1)


Attempt = tuple[Design, Certificate]


def certify(
    design: Design,
    budget: Budget,
    backend: Backend | None = None,
    least_rate: float | None = None,
    most_boxes: float = math.inf,
    most_stages: int = 4,
) -> Certificate:
    """Prove the largest level that can be found with V' ≤ −least_rate · V, in about `most_boxes` boxes."""
    scope = design.problem.scope
    if flaw := premises.plant_flaw(design.problem, design.model) or premises.design_flaw(design):
        return Certificate(scope, reason=flaw)
    survey = Survey(design, np.random.default_rng(0))
    wishes = Wishes(least_rate or 1e-3 * local_pace(design), most_boxes, most_stages)
    verdict = Verdict(False)
    for room in _ROOMS:
        if budget.spent:
            return Certificate(scope, reason=budget.cause, failed_at=verdict.state)
        try:
            witness = propose_witness(survey, wishes, room * max(1, survey.n - 2), budget)
        except NoProposal as failure:
            return Certificate(scope, reason=str(failure), failed_at=failure.state)
        except Refuted as failure:
            verdict = Verdict(False, reason=str(failure), state=failure.state)
        else:
            verdict = check(design, witness, backend or NativeBackend(), budget)
            if verdict.proved:
                return _certificate(design, witness, verdict)
        if verdict.state is not None:
            survey.suspect(verdict.state)
        elif verdict.answer is not None:
            break  # out of time or boxes, which a little more room would not cure
    return Certificate(scope, reason=verdict.reason, failed_at=verdict.state, boxes=verdict.boxes)


def recheck(design: Design, witness: Witness, budget: Budget, backend: Backend | None = None) -> Certificate:
    """Prove a stored witness again from scratch."""
    return _certificate(design, witness, check(design, witness, backend or NativeBackend(), budget))


def best_of(attempts: Iterable[Attempt]) -> Attempt:
    """The one whose proof leaves the most room between its two sets; with no proof at all, the last."""
    return max(
        reversed(list(attempts)), key=lambda pair: (pair[1].certified, pair[1].volume - pair[1].inner_volume)
    )


def local_pace(design: Design) -> float:
    """How fast V changes near the equilibrium, in 1/s: a time scale that needs no stable linearisation."""
    n = len(design.model.states)
    offsets = 0.05 * np.random.default_rng(0).standard_normal((200, n)) @ round_frame(design).T
    rates = Survey(design, np.random.default_rng(0)).rates(
        design.model.state_equilibrium + offsets, Sensing(np.zeros(n))
    )[1]
    return float(np.clip(np.quantile(np.abs(rates), 0.1), 1e-100, 1e100))


def _certificate(design: Design, witness: Witness, verdict: Verdict) -> Certificate:
    scope = design.problem.scope
    if not verdict.proved:
        return Certificate(scope, reason=verdict.reason, failed_at=verdict.state, boxes=verdict.boxes)
    volume, error = Region(design, witness.level).volume()
    inner_volume = Region(design, witness.inner_level).volume()[0] if witness.stages else 0.0
    return Certificate(scope, witness, volume, error, inner_volume, _assumptions(design), boxes=verdict.boxes)


def _assumptions(design: Design) -> tuple[str, ...]:
    problem, model = design.problem, design.model
    if model.uncertainty is None:
        plant = "The plant is exactly the identified model. Nothing is claimed about the error of the fit."
    else:
        plant = (
            "The plant is a combination of the library's terms, up to the error bounds, "
            "wherever the proof goes."
        )
    if (deployment := problem.deployment) is None:
        sensing = (
            "within the noise bounds" if model.uncertainty and model.uncertainty.noise.any() else "exactly"
        )
        loop = [
            f"The controller sees the whole state {sensing} and acts continuously, with no delay or rounding."
        ]
    else:
        loop = [
            f"The state is sampled at least every {deployment.period:g} s, within the noise bounds; "
            f"each input takes effect at most {deployment.delay:g} s after its sample "
            "and is held until the next one does.",
            "The state is in the certified set at the first sample. Until the first update takes effect, "
            "the input may be anything within the limits.",
            FLOAT32_ASSUMPTION,
        ]
    return (plant, *model.assumptions, *loop)
