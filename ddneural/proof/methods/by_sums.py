"""The method that checks a `Settling`."""

from dataclasses import replace

import numpy as np

from ddneural.algebra import Array
from ddneural.budget import Budget
from ddneural.proof.certificate import Witness
from ddneural.proof.conditions import Space
from ddneural.proof.covered_demands import LAW
from ddneural.proof.final_error.responses import SLACK
from ddneural.proof.final_error.settling import Settling
from ddneural.proof.final_error.shrinking import final_errors
from ddneural.proof.inequalities.claim import Answer, Claim
from ddneural.proof.matrices.balls import Ball
from ddneural.proof.methods.method import Method
from ddneural.proof.premises import invertible
from ddneural.system.design import Design


class BySums(Method):
    """Inside the inner set, the loop is linear but for errors that shrink with the set."""

    def builds_on(self, earlier: Witness) -> Witness:
        return replace(earlier, final_error=self._settling.inner_reach, final_input_error=None)

    def proves(self) -> set[str]:
        return {"final_input_error"}

    def bears(self) -> set[str]:
        return {"start", "constraints", LAW, "manoeuvre_seconds"}

    def flaw(self) -> str | None:
        settling, witness, n = self._settling, self.witness, len(self.design.model.states)
        if witness.final_error is None or witness.final_input_error is None:
            return "sums of impulse responses are given, but no final error of the states and inputs"
        if self.design.law is not None:  # a method above this one may hand over to the controller
            return "sums of impulse responses are about a controller without memory"
        if settling.turning is not None and not can_turn(self.design):
            return "only in continuous time, under inputs with limits, is a state shown to turn back"
        if settling.directions.shape != (n, n) or not invertible(settling.directions):
            return "the directions in which the inner set is measured are singular"
        return None

    def matrix_inequalities(self, budget: Budget) -> Answer:
        settling, witness, model = self._settling, self.witness, self.design.model
        assert witness.final_error is not None and witness.final_input_error is not None
        claimed = np.concatenate([witness.final_error, witness.final_input_error])
        proved = np.zeros(len(claimed))  # A loop that converges has a controller that is continuous.
        if (states := settling.states) is not None:
            proved = final_errors(self.design, states, settling.directions, settling.along, budget).bounds
        for name, claim, bound in zip(model.states + model.inputs, claimed, proved, strict=True):
            if not bound <= claim:
                shown = budget.cause if budget.spent else f"the sums of impulse responses give {bound:.4g}"
                return Answer("undecided", reason=f"the final error of {name} is undecided: {shown}")
        return Answer("proved")

    def claims(self) -> list[Claim]:
        """Of the set from which the sums start, what `known_widths` do not show already."""
        settling, witness = self._settling, self.witness
        if settling.inner_reach is None:
            return []
        space, level = Space(self.design, witness.frame), witness.inner_level or witness.guard_level
        known = known_widths(self.design, level, settling.inner_reach, settling.directions)
        graph, narrower = space.graph, ~(settling.along >= known)
        offsets = graph.matmul(settling.directions, self.design.specification.error(graph, space.state))
        widths = [
            space.claim("the width of the inner set", side - graph.number(settling.along[i]), level)
            for i in np.flatnonzero(narrower)
            for side in (offsets[i], -offsets[i])
        ]
        turning = settling.inner_reach if settling.turning is None else settling.turning
        turns = np.flatnonzero(~(turning >= settling.inner_reach)).tolist()
        return widths + [self._turns_back(i, sign, turning[i], level) for i in turns for sign in (-1.0, 1.0)]

    def _turns_back(self, i: int, sign: float, distance: float, level: float) -> Claim:
        """The set is compact, so the state leaves this part of it in finite time, and cannot return."""
        design, space = self.design, Space(self.design, self.witness.frame)
        graph, axis = space.graph, sign * np.eye(len(space.state))[i]
        rate = space.rate(graph.column(axis), space.any_input(design.problem.limits))
        claim = space.claim(f"{design.model.states[i]} turning back in the inner set", rate, level)
        beyond = graph.number(distance) - graph.sum(axis, design.specification.error(graph, space.state))
        return replace(claim, given=(*claim.given, beyond))

    @property
    def _settling(self) -> Settling:
        settling = self.witness.part(Settling)
        assert settling is not None
        return settling


@np.errstate(all="ignore")
def known_widths(design: Design, level: float, reach: Array, directions: Array) -> Array:
    """On |`directions` (x − x*)| where V ≤ level and |x − x*| ≤ `reach`. Exact for an ellipsoid."""
    boxed, lyapunov = np.abs(directions) @ reach * SLACK, design.lyapunov
    if lyapunov.form != "squares" or lyapunov.network.layers:
        return np.asarray(boxed)
    # With V = ‖R z‖² and any weights μ, a direction is μ R and a rest that is small over the box.
    root = Ball.exactly(lyapunov.network.linear) * Ball.exactly(lyapunov.scaling.gain)
    weights = directions @ np.linalg.pinv(root.middle)
    matched = Ball.exactly(weights) @ root
    beside = (Ball.exactly(design.centre) - Ball.exactly(design.specification.goal)).size
    rest = (Ball.exactly(directions) - matched).size @ reach + matched.size @ beside
    return np.asarray(np.fmin(boxed, (np.sqrt(level) * np.linalg.norm(weights, axis=1) + rest) * SLACK))


def can_turn(design: Design) -> bool:
    """Whether the state cannot jump, and every input that can act is known to lie in a box."""
    return not design.loop.timing.step and bool(np.isfinite(design.problem.limits).all())
