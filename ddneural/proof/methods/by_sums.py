"""The method that checks a `Settling`."""

from dataclasses import replace

import numpy as np

from ddneural.budget import Budget
from ddneural.proof.certificate import Witness
from ddneural.proof.conditions import Space
from ddneural.proof.final_error.responses import SLACK
from ddneural.proof.final_error.settling import Settling
from ddneural.proof.final_error.shrinking import final_errors
from ddneural.proof.inequalities.claim import Answer, Claim
from ddneural.proof.methods.method import Method
from ddneural.proof.premises import invertible
from ddneural.proof.unproved_keys import LAW


class BySums(Method):
    """Inside the inner set, the loop is linear but for errors that shrink with the set."""

    def builds_on(self, earlier: Witness) -> Witness:
        return replace(earlier, final_error=self._settling.inner_reach, final_input_error=None)

    def proves(self) -> set[str]:
        return {"final_input_error"}

    def bears(self) -> set[str]:
        return {"start", "constraints", "deployment.filter", LAW, "manoeuvre_seconds"}

    def flaw(self) -> str | None:
        settling, witness, n = self._settling, self.witness, len(self.design.model.states)
        if witness.final_error is None or witness.final_input_error is None:
            return "sums of impulse responses are given, but no final error of the states and inputs"
        if self.design.law is not None:  # a method above this one may hand over to the controller
            return "sums of impulse responses are about a controller without memory"
        if settling.directions.shape != (n, n) or not invertible(settling.directions):
            return "the directions in which the inner set is measured are singular"
        return None

    def matrix_inequalities(self, budget: Budget) -> Answer:
        settling, witness, model = self._settling, self.witness, self.design.model
        assert witness.final_error is not None and witness.final_input_error is not None
        claimed = np.concatenate([witness.final_error, witness.final_input_error])
        proved = np.zeros(len(claimed))  # A loop that converges has a controller that is continuous.
        if settling.inner_reach is not None:
            start = settling.inner_reach, settling.directions, settling.along
            proved = final_errors(self.design, *start, budget).bounds
        for name, claim, bound in zip(model.states + model.inputs, claimed, proved, strict=True):
            if not bound <= claim:
                shown = budget.cause if budget.spent else f"the sums of impulse responses give {bound:.4g}"
                return Answer("undecided", reason=f"the final error of {name} is undecided: {shown}")
        return Answer("proved")

    def claims(self) -> list[Claim]:
        """The inner set lies within `along`, where its box does not show that already."""
        settling, witness = self._settling, self.witness
        if settling.inner_reach is None:
            return []
        narrower = ~(settling.along >= np.abs(settling.directions) @ settling.inner_reach * SLACK)
        space = Space(self.design, witness.frame)
        graph, level = space.graph, witness.inner_level or witness.guard_level
        offsets = graph.matmul(settling.directions, self.design.specification.error(graph, space.state))
        return [
            space.claim("the width of the inner set", side - graph.number(settling.along[i]), level)
            for i in np.flatnonzero(narrower)
            for side in (offsets[i], -offsets[i])
        ]

    @property
    def _settling(self) -> Settling:
        settling = self.witness.part(Settling)
        assert settling is not None
        return settling
