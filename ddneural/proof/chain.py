"""The whole proof: premises, then every claim. Only `check` can make a result certified."""

from dataclasses import dataclass

import numpy as np

from ddneural.algebra import Array
from ddneural.budget import Budget
from ddneural.proof import conditions, premises
from ddneural.proof.certificate import Stage, Witness
from ddneural.proof.inequalities.claim import Answer, Backend, Claim
from ddneural.proof.local import smooth_pieces
from ddneural.proof.matrices.matrix_conditions import check_matrices
from ddneural.proof.matrices.slight_drift import drift_claims
from ddneural.proof.native.program import enclose
from ddneural.proof.observer.observer_conditions import estimate_claim, residual_claims
from ddneural.proof.step_conditions import step_claims
from ddneural.system.design import Design
from ddneural.system.sensing import longest_delay, oldest_sample


@dataclass(frozen=True, eq=False)
class Verdict:
    """Without a proof: the `reason`, and the claim, the answer and the state at fault if there are such."""

    proved: bool
    boxes: int = 0
    reason: str = ""
    claim: Claim | None = None
    answer: Answer | None = None
    state: Array | None = None


def claims(design: Design, witness: Witness) -> list[Claim]:
    """Every inequality that a back end must prove, the quick ones first."""
    if witness.matrices is not None:  # `check_matrices` shows the rest
        friction = [conditions.friction_defined(design)] if design.model.frictions else []
        return friction + drift_claims(design, witness)
    side_conditions, decreases = (_rate_claims if witness.stepping is None else step_claims)(design, witness)
    if any(sign.operands[0].kind != "name" for sign in design.model.frictions):
        side_conditions.append(conditions.friction_defined(design))
    if design.model.observer is not None:
        side_conditions += residual_claims(design)
        if witness.estimate_level > 0:
            side_conditions.append(
                estimate_claim(design, witness.frame, witness.level, witness.estimate_level)
            )
    if witness.stages and witness.final_error is not None:
        side_conditions += conditions.final_errors(
            design, witness.frame, witness.inner_level, witness.final_error
        )
    if (core := witness.core) is not None:
        side_conditions.append(conditions.containment(design, core))
    return side_conditions + decreases


def _rate_claims(design: Design, witness: Witness) -> tuple[list[Claim], list[Claim]]:
    """The side conditions, and those on the decrease, where V falls at every instant."""
    frame, top, deployment = witness.frame, witness.guard_level, design.problem.deployment
    axes = np.eye(len(frame))  # bounds on the plant alone are cheapest along the states themselves
    side_conditions, decreases = conditions.faces(design, top), []
    if deployment is not None and (delay := longest_delay(deployment, design.model)) > 0:
        side_conditions.append(conditions.start_up(design, frame, witness.level, top, delay))
    for stage in witness.stages:
        if deployment and stage.inputs is not None and stage.speeds is not None and stage.drifts is not None:
            reach = np.nextafter(oldest_sample(deployment, design.model) * stage.speeds, np.inf)
            side_conditions += conditions.drift_limits(design, axes, top, stage.inputs, reach, stage.drifts)
            side_conditions += conditions.input_limits(design, frame, top, stage.inputs)
            side_conditions += conditions.speed_limits(design, axes, top, stage.inputs, stage.speeds)
        decreases.append(conditions.decrease(design, frame, top, stage, witness.decay_rate, exact=False))
        top = stage.floor
    if witness.stages and deployment is None:  # a sampled loop's speed limits show as much
        side_conditions.append(conditions.defined_inside(design, frame, witness.inner_level))
    if (core := witness.core) is not None:
        decreases.append(
            conditions.decrease(design, frame, top, Stage(core.level), witness.decay_rate, exact=True)
        )
    return side_conditions, decreases


def check(design: Design, witness: Witness, backend: Backend, budget: Budget) -> Verdict:
    flaw = (
        premises.plant_flaw(design.problem, design.model)
        or premises.design_flaw(design)
        or premises.witness_flaw(design, witness)
    )
    if flaw:
        return Verdict(False, reason=flaw)
    if (core := witness.core) is not None:
        for piece in smooth_pieces(design, core.frame):
            if flaw := piece.failure(core, None if witness.stages else witness.final_error):
                return Verdict(False, reason=f"the local condition fails: {flaw}")
    boxes = 0
    if witness.matrices is not None:
        answer = check_matrices(design, witness, budget)
        if not answer.proved:
            return Verdict(False, answer.boxes, answer.reason, answer=answer)
        boxes = answer.boxes
    for claim in claims(design, witness):
        answer = backend(claim, budget)
        boxes += answer.boxes
        if not answer.proved:
            state = None if answer.point is None else state_at(claim, answer.point)
            return Verdict(False, boxes, _explain(design, claim, answer, state), claim, answer, state)
    return Verdict(True, boxes)


def whole_box_claims(design: Design, radius: float) -> list[Claim]:
    """The paper's conditions: V > 0 and V' < 0 on the box outside a ball. They make no certificate."""
    space = conditions.Space(design, np.diag(1.0 / design.lyapunov.scaling.gain))
    graph, z = space.graph, space.coordinates
    given = (graph.number(radius**2) - graph.total(z * z),)
    rate = space.rate(space.gradient, design.controller.deviation(graph, space.state), disturbed=False)
    return [
        Claim(name, space.box, given, goal, tuple(space.state))
        for name, goal in (("V > 0", -space.value), ("V' < 0", rate))
    ]


def state_at(claim: Claim, point: Array) -> Array:
    state: Array = enclose(claim.state, np.stack([point, point], axis=-1)[None])[0].mean(axis=1)
    return state


def _explain(design: Design, claim: Claim, answer: Answer, state: Array | None) -> str:
    place = ""
    if state is not None:
        place = " at " + ", ".join(f"{n} = {x:.6g}" for n, x in zip(design.model.states, state, strict=True))
    if answer.verdict == "counterexample":
        return f"{claim.name} is false{place}"
    return f"{claim.name} is undecided{place}: {answer.reason}"
