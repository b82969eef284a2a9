"""From a witness to a certificate: have the prover check it, and say what it means."""

from dataclasses import replace

from ddneural.budget import Budget
from ddneural.proof.certificate import Certificate, Witness
from ddneural.proof.chain import Verdict, check
from ddneural.proof.float32 import FLOAT32_ASSUMPTION
from ddneural.proof.inequalities.claim import Backend
from ddneural.proof.methods import methods_of
from ddneural.proof.native.branch_and_bound import NativeBackend
from ddneural.proof.region import Region
from ddneural.proof.rounding.policies import policy_assumptions
from ddneural.system.design import Design
from ddneural.system.policy import Policy


def recheck(design: Design, witness: Witness, budget: Budget, backend: Backend | None = None) -> Certificate:
    """Prove a stored witness again from scratch."""
    return certificate_from(design, witness, check(design, witness, backend or NativeBackend(), budget))


def confirmed(design: Design, certificate: Certificate, budget: Budget) -> Certificate:
    """The certificate, if it holds for this very design. What was proved of another is proved again."""
    if (witness := certificate.witness) is None:
        return certificate
    verdict = check(design, witness, NativeBackend(), budget, certificate.checked)
    if not verdict.proved:
        return certificate_from(design, witness, verdict)
    assumptions, scope = _assumptions(design, witness), design.problem.scope
    return replace(certificate, scope=scope, assumptions=assumptions, checked=verdict.checked)


def certificate_from(design: Design, witness: Witness, verdict: Verdict) -> Certificate:
    scope = design.problem.scope
    if not verdict.proved:
        return Certificate(scope, reason=verdict.reason, failed_at=verdict.state, boxes=verdict.boxes)
    volume, error = Region(design, witness.level).volume()
    inner_volume = Region(design, witness.inner_level).volume()[0] if witness.stages else 0.0
    figures = volume, error, inner_volume, _assumptions(design, witness)
    return Certificate(scope, witness, *figures, boxes=verdict.boxes, checked=verdict.checked)


def _assumptions(design: Design, witness: Witness) -> tuple[str, ...]:
    loop, model, exact = design.loop, design.model, design.model.uncertainty is None
    if model.equation_rows:
        bounds = "exactly" if exact else "up to the bounds and intervals"
        plant = f"The plant obeys the model's equations {bounds}, wherever the proof goes."
    elif exact:
        plant = "The plant is exactly the identified model. Nothing is claimed about the error of the fit."
    else:
        plant = (
            "The plant is a combination of the library's terms, up to the error bounds, "
            "wherever the proof goes."
        )
    timing = loop.timing.assumptions(noisy=bool(loop.estimator.reading_noise.any()))
    if loop.timing.deployed:
        own = policy_assumptions(loop.controller) if isinstance(loop.controller, Policy) else []
        timing += [FLOAT32_ASSUMPTION, *own]
    added = (note for method in methods_of(design, witness) for note in method.assumptions())
    return (plant, *model.assumptions, *timing, *loop.assumptions(), *added)
