"""What every method of proof answers, and what the two that cut the set into boxes have in common."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from ddneural.budget import Budget
from ddneural.proof import conditions
from ddneural.proof.certificate import Core, Witness
from ddneural.proof.covered_demands import LAW
from ddneural.proof.inequalities.claim import Answer, Claim
from ddneural.proof.local import smooth_pieces
from ddneural.proof.observer.local_error import local_seconds
from ddneural.proof.observer.observer_conditions import observer_claims
from ddneural.proof.premises import converges_exactly, design_flaw, invertible, witness_flaw
from ddneural.system.design import Design
from ddneural.system.timing import Holds


@dataclass(frozen=True, eq=False)
class Method(ABC):
    """The witness is a proof if it has no `flaw`, its `matrix_inequalities` hold, and so do its `claims`.

    The method of a `Part` finds it in `witness.part(...)`.
    """

    design: Design
    witness: Witness

    by_boxes: ClassVar[bool] = True
    """Whether the decrease is among the claims, so that any back end can check it."""

    def builds_on(self, earlier: Witness) -> Witness | None:
        """What other methods must prove, given the witness without this part; None if this is all the proof.

        A method that sharpens a figure of the witness puts back the coarser one from which it starts.
        """
        return earlier

    def design_below(self) -> Design:
        """The design that those other methods are about. This one answers for what it leaves out."""
        return self.design

    def proves(self) -> set[str]:
        """The demands, as `uncovered_key` names them, that this method establishes."""
        return set()

    def bears(self) -> set[str]:
        """The demands that another method may establish without making this one's claim false or short."""
        return set()

    def premises(self) -> str | None:
        """What a whole family of methods takes for granted. It is checked before any `flaw`."""
        return None

    def assumptions(self) -> list[str]:
        """Sentences that this method adds to what the certificate takes on trust."""
        return []

    @abstractmethod
    def flaw(self) -> str | None:
        """What this method takes for granted and does not find in the witness."""

    def matrix_inequalities(self, budget: Budget) -> Answer:
        """The part of the proof that needs no back end. Without a proof, its reason is a whole clause."""
        return Answer("proved")

    @abstractmethod
    def claims(self) -> list[Claim]:
        """Every inequality that a back end must prove, the quick ones first."""

    def meaning_of_decay(self) -> str:
        """What the certificate's decay rate says, if this is the method for the region."""
        return "V falls at least this fast"


class AboutEquilibrium(Method):
    """A level set of V stays within the ranges under `Design.controller`, which has no memory."""

    def bears(self) -> set[str]:
        return {LAW, "start", "deployment.filter", "final_input_error", "manoeuvre_seconds"}

    def premises(self) -> str | None:
        return design_flaw(self.design) or witness_flaw(self.design, self.witness)


class ByBoxes(AboutEquilibrium):
    """V falls on bands of levels, down to an inner set or to a ball in which a quadratic function does."""

    @abstractmethod
    def _holds(self) -> Holds | None:
        """The holds from whose starts the estimator's error is reckoned; None for the present state."""

    @abstractmethod
    def _descent_flaw(self) -> str | None: ...

    @abstractmethod
    def _descent(self) -> tuple[list[Claim], list[Claim]]:
        """The side conditions of the bands, and those on the decrease."""

    def flaw(self) -> str | None:
        design, core, local = self.design, self.witness.core, self.design.loop.estimator.local
        if local and not local.seconds >= local_seconds(design.loop.timing, self._holds()):
            return "the observer's local error does not cover the age of an estimate"
        if core is not None and design.loop.timing.deployed:
            return "a sampled loop has no local condition"
        if core is not None and not converges_exactly(design):
            return "a loop that does not rest at the equilibrium has no local condition"
        return self._descent_flaw() or (None if core is None else _core_flaw(design, core))

    def matrix_inequalities(self, budget: Budget) -> Answer:
        witness, core = self.witness, self.witness.core
        for piece in smooth_pieces(self.design, core.frame) if core else ():
            assert core is not None
            if flaw := piece.failure(core, None if witness.stages else witness.final_error):
                return Answer("undecided", reason=f"the local condition fails: {flaw}")
        return Answer("proved")

    def claims(self) -> list[Claim]:
        design, witness = self.design, self.witness
        side_conditions, decreases = self._descent()
        if any(sign.operands[0].kind != "name" for sign in design.model.frictions):
            side_conditions.append(conditions.friction_defined(design))
        side_conditions += observer_claims(design, witness)
        if witness.stages and witness.final_error is not None:
            side_conditions += conditions.final_errors(
                design, witness.frame, witness.inner_level, witness.final_error
            )
        if (core := witness.core) is not None:
            side_conditions.append(conditions.containment(design, core))
        return side_conditions + decreases


def _core_flaw(design: Design, core: Core) -> str | None:
    spreads = design.model.bounds.spreads
    if not invertible(core.frame) or np.triu(core.frame, 1).any():
        return "the local condition's frame is not lower triangular and invertible"
    if not np.array_equal(core.matrix, core.matrix.T):
        return "the local condition's matrix is not symmetric"
    if len(core.multipliers) != len(spreads) or not all(
        v > 0 for v in (*core.multipliers, core.radius, core.size)
    ):
        return "the local condition needs a positive radius, size and multiplier for each spread"
    return None
