"""The ways to prove a loop. A witness needs one for its region, and one for each of its parts."""

from dataclasses import replace

from ddneural.proof.certificate import BiasForces, Part, Witness
from ddneural.proof.filtering.part import Barrier
from ddneural.proof.final_error.settling import Settling
from ddneural.proof.gains.part import GainProof
from ddneural.proof.manoeuvre.links import Links
from ddneural.proof.methods.by_barrier import ByBarrier
from ddneural.proof.methods.by_energy import ByEnergy
from ddneural.proof.methods.by_forces import ByForces
from ddneural.proof.methods.by_gains import ByGains
from ddneural.proof.methods.by_links import ByLinks
from ddneural.proof.methods.by_matrices import ByMatrices
from ddneural.proof.methods.by_rate import ByRate
from ddneural.proof.methods.by_step import ByStep
from ddneural.proof.methods.by_sums import BySums
from ddneural.proof.methods.method import Method
from ddneural.system.design import Design

_METHODS: dict[type[Part], type[Method]] = {
    Settling: BySums,
    Links: ByLinks,
    GainProof: ByGains,
    BiasForces: ByForces,
    Barrier: ByBarrier,
}


def methods_of(design: Design, witness: Witness) -> list[Method]:
    """The method for the region, and then each one that builds on those before it."""
    if not witness.parts:
        kind = ByMatrices if witness.matrices else ByStep if witness.stepping else ByRate
        return [(kind if design.storage is None else ByEnergy)(design, witness)]
    method = _METHODS[type(witness.parts[-1])](design, witness)
    basis = method.builds_on(replace(witness, parts=witness.parts[:-1]))
    return [method] if basis is None else [*methods_of(method.design_below(), basis), method]


def method_of(design: Design, witness: Witness) -> Method:
    """The method for the region."""
    return methods_of(design, witness)[0]
