"""The whole proof: premises, then every claim. Only `check` can make a result certified."""

from collections.abc import Collection, Iterator
from dataclasses import dataclass, replace

import numpy as np

from ddneural.algebra import Array
from ddneural.budget import Budget
from ddneural.proof import conditions, premises
from ddneural.proof.certificate import Witness
from ddneural.proof.covered_demands import tolerance_flaw, uncovered_key
from ddneural.proof.fingerprint import fingerprint
from ddneural.proof.inequalities.claim import Answer, Backend, Claim
from ddneural.proof.methods import methods_of
from ddneural.proof.methods.method import Method
from ddneural.proof.native.program import enclose
from ddneural.system.design import Design


@dataclass(frozen=True, eq=False)
class Verdict:
    """Without a proof: the `reason`, and the claim, the answer and the state at fault if there are such.

    With one, `checked` holds the fingerprint of each method whose inequalities were proved.
    """

    proved: bool
    boxes: int = 0
    reason: str = ""
    claim: Claim | None = None
    answer: Answer | None = None
    state: Array | None = None
    checked: frozenset[bytes] = frozenset()


def claims(design: Design, witness: Witness) -> list[Claim]:
    """Every inequality that a back end must prove, the quick ones of each method first."""
    return [claim for method in methods_of(design, witness) for claim in method.claims()]


def check(
    design: Design, witness: Witness, backend: Backend, budget: Budget, known: Collection[bytes] = ()
) -> Verdict:
    """The inequalities of a method are not proved again if its fingerprint is `known` from a verdict."""
    if flaw := first_flaw(design, witness):
        return Verdict(False, reason=flaw)
    boxes, checked = 0, set[bytes]()
    for method in methods_of(design, witness):
        if known and (mark := fingerprint(method)) in known:
            checked.add(mark)
            continue
        verdict = check_method(method, backend, budget)
        boxes += verdict.boxes
        if not verdict.proved:
            return replace(verdict, boxes=boxes)
        checked |= verdict.checked
    return Verdict(True, boxes, checked=frozenset(checked))


def check_method(method: Method, backend: Backend, budget: Budget) -> Verdict:
    """The inequalities of one method that has no flaw. Alone they make no certificate."""
    if not (answer := method.matrix_inequalities(budget)).proved:
        return Verdict(False, answer.boxes, answer.reason, answer=None if method.by_boxes else answer)
    boxes = answer.boxes
    for claim in method.claims():
        answer = backend(claim, budget)
        boxes += answer.boxes
        if not answer.proved:
            state = None if answer.point is None else state_at(claim, answer.point)
            return Verdict(False, boxes, _explain(method.design, claim, answer, state), claim, answer, state)
    return Verdict(True, boxes, checked=frozenset([fingerprint(method)]))


def first_flaw(design: Design, witness: Witness) -> str | None:
    """What the methods take for granted and do not find."""
    return next(filter(None, _flaws(design, witness, methods_of(design, witness))), None)


def _flaws(design: Design, witness: Witness, methods: list[Method]) -> Iterator[str | None]:
    """In an order in which each test may count on those before it."""
    for each in {method.design: None for method in reversed(methods)}:
        yield premises.plant_flaw(each.problem, each.model)
    checked = {type(method.witness.parts[-1]) for method in methods if method.witness.parts}
    if len(checked) < len(witness.parts):
        yield "a part of the witness is repeated, or no method checks it"
    yield uncovered_key(design, witness, methods)
    for method in methods:
        yield method.premises()
        yield method.flaw()
    yield premises.estimate_age_flaw(design)
    yield tolerance_flaw(design.problem, witness)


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
