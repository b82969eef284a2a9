"""V, extended by the inputs that are on their way, falls from one update to the next."""

import numpy as np

from ddneural.proof.demands import DEMANDS, ball_claims, demand_claims, start_flaw
from ddneural.proof.inequalities.claim import Claim
from ddneural.proof.methods.method import ByBoxes
from ddneural.proof.premises import friction_is_affine
from ddneural.proof.step_conditions import step_claims
from ddneural.system.timing import Holds


class ByStep(ByBoxes):
    def proves(self) -> set[str]:
        return set(DEMANDS)

    def premises(self) -> str | None:
        return super().premises() or start_flaw(self.design)

    def meaning_of_decay(self) -> str:
        return "V falls at least this fast, step by step"

    def _holds(self) -> Holds | None:
        return self.design.loop.timing.holds

    def _descent(self) -> tuple[list[Claim], list[Claim]]:
        design, witness = self.design, self.witness
        sides, decreases = step_claims(design, witness)
        # Each step's claims cover the states that follow the first. Near rest, only the ball holds them.
        near_rest = ball_claims(design, witness.core) if witness.core else []
        return demand_claims(design, witness.level, witness.level) + near_rest + sides, decreases

    def _descent_flaw(self) -> str | None:
        design, witness = self.design, self.witness
        model, stepping, holds = design.model, witness.stepping, self._holds()
        if stepping is None or holds is None:
            return "a proof step by step needs a known timing, and a discrete-time plant needs such a proof"
        if design.pending_size != holds.depth * len(model.inputs):
            return "the function that must fall does not hold every input that is on its way"
        if design.lyapunov.form != "squares" or not friction_is_affine(model):
            return (
                "a proof step by step needs V as a sum of squares, and sign() only as the factor of a force"
            )
        if not (0 < stepping.inner_level < witness.level if witness.stages else stepping.inner_level == 0):
            return "the inner level does not lie below the level"
        if not 0 <= stepping.integration.halvings <= 6:
            return "the hold is cut into too many pieces"
        if not design.loop.timing.step:
            bounds = [stage.tube for stage in witness.stages] + [stepping.start_tube] * (holds.wait > 0)
            bounds += [stage.speeds for stage in witness.stages if holds.slip or stage.speeds is not None]
            if any(bound is None or not ((bound >= 1e-300) & np.isfinite(bound)).all() for bound in bounds):
                return "a band of levels does not bound the motion between samples"
            # The acting input comes from a sample in the hold before, which may belong to the band above.
            speeds = [stage.speeds for stage in witness.stages if stage.speeds is not None]
            if holds.slip and not holds.depth and (np.diff(speeds, axis=0) < 0).any():
                return "a band of levels counts on lower speeds than the one above it has"
        elif (core := witness.core) is not None:
            # In one step the state may leave the innermost level set, but not the ball.
            reach, (low, high) = (
                1.001 * core.radius * np.linalg.norm(core.frame, axis=1),
                design.problem.ranges.T,
            )
            if not (reach < np.minimum(high - model.state_equilibrium, model.state_equilibrium - low)).all():
                return "the local condition's ball does not lie within the ranges"
        return None
