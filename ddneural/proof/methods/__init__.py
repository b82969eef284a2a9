"""The three ways to prove that V falls. A witness belongs to one of them."""

from ddneural.proof.certificate import Witness
from ddneural.proof.methods.by_matrices import ByMatrices
from ddneural.proof.methods.by_rate import ByRate
from ddneural.proof.methods.by_step import ByStep
from ddneural.proof.methods.method import Method
from ddneural.system.design import Design


def method_of(design: Design, witness: Witness) -> Method:
    kind = ByMatrices if witness.matrices else ByStep if witness.stepping else ByRate
    return kind(design, witness)
