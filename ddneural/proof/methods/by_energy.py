"""V and the energy that the sampling and the observer store fall together, under a saturated linear law."""

from dataclasses import replace

import numpy as np

from ddneural.proof import conditions
from ddneural.proof.demands import demand_claims
from ddneural.proof.energy import energy_conditions
from ddneural.proof.energy.gains import LoopGains, uncovered_timing
from ddneural.proof.energy.supply import Supply
from ddneural.proof.inequalities.claim import Claim
from ddneural.proof.inequalities.graph import Graph
from ddneural.proof.methods.by_rate import ByRate
from ddneural.proof.native.program import value_bounds
from ddneural.system.networks import Controller


class ByEnergy(ByRate):
    def meaning_of_decay(self) -> str:
        return "a bound on V falls at least this fast"

    def flaw(self) -> str | None:
        design, witness, controller = self.design, self.witness, self.design.controller
        if not design.loop.timing.deployed or design.loop.timing.step:
            return "a proof by stored energy is for a sampled loop whose plant is in continuous time"
        if gap := uncovered_timing(design.problem, design.model):
            return f"a proof by stored energy does not cover {gap}"
        if not isinstance(controller, Controller) or controller.network.layers:
            return "a proof by stored energy needs a saturated linear law"
        if witness.core or witness.stepping or witness.matrices or design.pending or len(witness.stages) != 1:
            return "stored energy is mixed with parts of another proof"
        if (local := design.loop.estimator.local) and not local.seconds >= 0:
            return "the observer's local error does not cover the instant of an estimate"
        gains, weights = LoopGains.of(design.problem, design.model), np.asarray(design.storage)
        if weights.shape != (1 + len(design.model.inputs) + len(gains.past),) or not (weights > 0).all():
            return "the stored energy does not have a positive weight for each of the loop's signals"
        graph = Graph()
        supply, spare = Supply(graph, design, gains), graph.number(witness.guard_level)
        margins = supply.fading - graph.number(witness.decay_rate), spare - graph.number(witness.level)
        fades, room = value_bounds([margins[0], margins[1] - supply.past])[:, 0] > 0
        if not fades:
            return "the stored energy fades more slowly than the decay rate"
        if not room and (design.loop.timing.longest_delay or len(gains.past)):
            return "the levels leave no room for the time before the first update"
        return None

    def claims(self) -> list[Claim]:
        design, witness, local = self.design, self.witness, self.design.loop.estimator.local
        if local is None or not witness.estimate_level > 0:
            return super().claims()
        test = energy_conditions.estimate_test(design, local, witness.estimate_level, witness.level)
        return [*ByEnergy(design, replace(witness, estimate_level=0.0)).claims(), test]

    def _descent(self) -> tuple[list[Claim], list[Claim]]:
        design, witness = self.design, self.witness
        top, floor, rate = witness.guard_level, witness.inner_level, witness.decay_rate
        loop = design, LoopGains.of(design.problem, design.model), witness.frame
        sides = conditions.faces(design, top) + demand_claims(design, witness.level, top)
        sides.append(energy_conditions.settling(*loop, floor, rate))
        if design.loop.timing.longest_delay > 0:
            sides += energy_conditions.start_up(*loop, witness.level, top)
        return sides, [energy_conditions.decrease(*loop, top, floor, rate)]
