"""From a witness to a certificate: have the prover check it, and say what it means."""

from ddneural.budget import Budget
from ddneural.proof.certificate import Certificate, Witness
from ddneural.proof.chain import Verdict, check
from ddneural.proof.float32 import FLOAT32_ASSUMPTION
from ddneural.proof.inequalities.claim import Backend
from ddneural.proof.native.branch_and_bound import NativeBackend
from ddneural.proof.region import Region
from ddneural.proof.rounding.policies import policy_assumptions
from ddneural.system.design import Design
from ddneural.system.policy import Policy
from ddneural.system.sensing import acts_at_once


def recheck(design: Design, witness: Witness, budget: Budget, backend: Backend | None = None) -> Certificate:
    """Prove a stored witness again from scratch."""
    return certificate_from(design, witness, check(design, witness, backend or NativeBackend(), budget))


def certificate_from(design: Design, witness: Witness, verdict: Verdict) -> Certificate:
    scope = design.problem.scope
    if not verdict.proved:
        return Certificate(scope, reason=verdict.reason, failed_at=verdict.state, boxes=verdict.boxes)
    volume, error = Region(design, witness.level).volume()
    inner_volume = Region(design, witness.inner_level).volume()[0] if witness.stages else 0.0
    return Certificate(scope, witness, volume, error, inner_volume, _assumptions(design), boxes=verdict.boxes)


def _assumptions(design: Design) -> tuple[str, ...]:
    problem, model = design.problem, design.model
    if model.equation_rows:
        bounds = "exactly" if model.uncertainty is None else "up to the bounds and intervals"
        plant = f"The plant obeys the model's equations {bounds}, wherever the proof goes."
    elif model.uncertainty is None:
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
        acts = "continuously" if model.step is None else "at every step"
        loop = [f"The controller sees the whole state {sensing} and acts {acts}, with no delay or rounding."]
    else:
        period, delay = f"at least every {deployment.period:g} s", f"at most {deployment.delay:g} s"
        if deployment.jitter is not None or model.step is not None:
            jitter = f" ± {deployment.jitter:g}" if deployment.jitter else ""
            period, delay = f"every {deployment.period:g}{jitter} s", f"{deployment.delay:g}{jitter} s"
        loop = [
            f"The state is sampled {period}, within the noise bounds; each input takes effect {delay} "
            "after its sample and is held until the next one does.",
            "The state is in the certified set at the first sample. Until the first update takes effect, "
            "the input may be anything within the limits.",
            FLOAT32_ASSUMPTION,
        ]
        loop += policy_assumptions(design.controller) if isinstance(design.controller, Policy) else []
    if (observer := model.observer) is not None:
        sensors = ", ".join(model.states[i] for i in observer.measured)
        earlier = ", and for as many jitters before," if deployment and deployment.jitter else ""
        loop.append(
            f"The loop reads {sensors} alone, and the controller gets the observer's estimate. Before the "
            f"first sample that the controller acts on, the observer has seen {observer.warm_up} updates. "
            f"During them{earlier} the state was within the ranges, and the inputs were within the limits, "
            "had the same timing and were passed to the observer."
        )
    if lags := ", ".join(
        f"{name} {lag:g} s" for name, lag in zip(model.inputs, model.lag, strict=True) if lag
    ):
        loop.append(f"On top of the delay, the plant feels its inputs late: {lags}.")
    held = deployment is not None and (deployment.jitter is not None or acts_at_once(deployment, model))
    if model.parameter_unknowns and held:
        loop.append("The parameters may change from one update to the next, but not between updates.")
    if model.frictions:
        loop.append(
            "Each sign() may take any value from −1 to 1 at any time, so the plant may stick in "
            "the inner set."
        )
    return (plant, *model.assumptions, *loop)
