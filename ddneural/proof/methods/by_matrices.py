"""An ellipsoid under a saturated linear law, proved at a cost that does not multiply with each state."""

from dataclasses import replace

from ddneural.budget import Budget
from ddneural.proof import conditions
from ddneural.proof.demands import DEMANDS, demand_claims, start_flaw
from ddneural.proof.inequalities.claim import Answer, Claim
from ddneural.proof.matrices.matrix_conditions import check_matrices
from ddneural.proof.matrices.slight_drift import drift_claims
from ddneural.proof.methods.method import AboutEquilibrium
from ddneural.proof.observer.observer_conditions import observer_claims


class ByMatrices(AboutEquilibrium):
    by_boxes = False

    def proves(self) -> set[str]:
        return set(DEMANDS)

    def premises(self) -> str | None:
        return super().premises() or start_flaw(self.design)

    def flaw(self) -> str | None:
        if self.design.model.drift == "slight" and self.design.loop.timing.deployed:
            return "in a sampled loop, matrix inequalities must count the drift as lasting"
        mixed = self.witness.core or self.witness.stepping or len(self.witness.stages) > 1
        return "matrix inequalities are mixed with parts of another proof" if mixed else None

    def matrix_inequalities(self, budget: Budget) -> Answer:
        return check_matrices(self.design, self.witness, budget)

    def claims(self) -> list[Claim]:
        friction = [conditions.friction_defined(self.design)] if self.design.model.frictions else []
        demands = demand_claims(self.design, self.witness.level, self.witness.guard_level)
        # The estimate's level is among the matrix inequalities.
        misses = observer_claims(self.design, replace(self.witness, estimate_level=0.0))
        return demands + friction + misses + drift_claims(self.design, self.witness)

    def meaning_of_decay(self) -> str:
        return "a bound on " * self.design.loop.timing.deployed + "V falls at least this fast"
