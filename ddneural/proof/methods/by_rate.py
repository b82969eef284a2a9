"""V falls at every instant. In a sampled loop, the age of a sample counts as an error of the sensors."""

import numpy as np

from ddneural.algebra import Array
from ddneural.proof import conditions
from ddneural.proof.certificate import Stage
from ddneural.proof.demands import DEMANDS, demand_claims, start_flaw
from ddneural.proof.inequalities.claim import Claim
from ddneural.proof.methods.method import ByBoxes
from ddneural.system.observer import LocalError
from ddneural.system.sensing import AXES_ROUNDING


class ByRate(ByBoxes):
    def proves(self) -> set[str]:
        return set(DEMANDS)

    def premises(self) -> str | None:
        return super().premises() or start_flaw(self.design)

    def meaning_of_decay(self) -> str:
        return "V falls at least this fast"

    def _holds(self) -> None:
        return None

    def _descent_flaw(self) -> str | None:
        loop, witness = self.design.loop, self.witness
        if loop.timing.step:
            return "a proof step by step needs a known timing, and a discrete-time plant needs such a proof"
        if not loop.timing.deployed:
            return None
        if loop.timing.longest_delay > 0 and not witness.guard_level > witness.level:
            return "the levels leave no room for the time before the first update"
        for stage in witness.stages:
            bounds = stage.inputs, stage.speeds, stage.strays
            if any(bound is None or not np.isfinite(bound).all() for bound in bounds):
                return "a band of levels does not bound the motion between samples"
            if loop.estimator.local and not _axes_serve(loop.estimator.local, np.asarray(stage.strays)):
                return "a bound on the straying is too small for the frame of the observer's error"
            if not (np.asarray(stage.inputs)[:, 1] > loop.plant.input_equilibrium).all():
                return "the inputs of a band of levels do not reach above the equilibrium input"
        # Until the loop has run for a while, nothing is known of the input but its limits.
        if not np.array_equal(np.asarray(witness.stages[0].inputs), self.design.problem.limits):
            return "the first band of levels does not allow for every input"
        return None

    def _descent(self) -> tuple[list[Claim], list[Claim]]:
        design, witness, timing = self.design, self.witness, self.design.loop.timing
        frame, top = witness.frame, witness.guard_level
        axes = np.eye(len(frame))  # bounds on the plant alone are cheapest along the states themselves
        side_conditions, decreases = conditions.faces(design, top), []
        side_conditions += demand_claims(design, witness.level, top)
        if (delay := timing.longest_delay) > 0:
            side_conditions.append(conditions.start_up(design, frame, witness.level, top, delay))
        for stage in witness.stages:
            if timing.deployed:
                assert stage.inputs is not None and stage.speeds is not None and stage.strays is not None
                reach = np.nextafter(timing.oldest_sample * stage.speeds, np.inf)
                side_conditions += conditions.stray_limits(
                    design, axes, top, stage.inputs, reach, stage.strays
                )
                side_conditions += conditions.input_limits(design, frame, top, stage.inputs)
                side_conditions += conditions.speed_limits(design, axes, top, stage.inputs, stage.speeds)
            decreases.append(conditions.decrease(design, frame, top, stage, witness.decay_rate, exact=False))
            top = stage.floor
        if witness.stages and not timing.deployed:  # a sampled loop's speed limits show as much
            side_conditions.append(conditions.defined_inside(design, frame, witness.inner_level))
        if (core := witness.core) is not None:
            decreases.append(
                conditions.decrease(design, frame, top, Stage(core.level), witness.decay_rate, exact=True)
            )
        return side_conditions, decreases


def _axes_serve(local: LocalError, strays: Array) -> bool:
    hidden = 2.0**-52 * np.abs(local.coordinates) @ np.abs(local.frame) @ strays
    return bool((hidden < AXES_ROUNDING * strays).all())
