"""The algebra in which searches evaluate a design at many points. Nothing here is a proof.

Without AVX-512, NumPy's tanh in double precision takes longer than all the rest of a network.
"""

from collections.abc import Callable

import numpy as np

from ddneural.algebra import Array, NumpyAlgebra, Value
from ddneural.proof.native.elementary import tanh
from ddneural.proof.native.simd import LANES, SOURCE_HASH, entry_point, load, store
from ddneural.system.design import Design

_FEW = 128
"""NumPy is quicker for fewer values than this."""


def _compile(source_hash: str) -> Callable[[Array], None]:
    def tanh_in_place(rows: Array) -> None:
        if source_hash:
            for row in range(len(rows)):
                store(rows, row, tanh(load(rows, row)))

    return entry_point(tanh_in_place)


_tanh_in_place = _compile(SOURCE_HASH)


class SamplingAlgebra(NumpyAlgebra):
    """NumPy, with the prover's vectorised tanh. The two differ in their last digits."""

    def apply(self, function: str, value: Value) -> Value:
        if function not in ("tanh", "tanh_slope") or (count := np.size(value)) < _FEW:
            return super().apply(function, value)
        rows = np.zeros((-(-count // LANES), LANES))
        result = rows.ravel()[:count].reshape(value.shape)
        result[...] = value
        _tanh_in_place(rows)
        return result if function == "tanh" else 1.0 - result * result


SAMPLING = SamplingAlgebra()


def lyapunov_at(design: Design, states: Array) -> Array:
    """V at one state a row."""
    return np.asarray(design.lyapunov.evaluate(SAMPLING, states.T))
