"""A CasADi program for one step, repeated along the samples."""

from typing import Any

import numpy as np

from ddneural.algebra import Array


class Sweep:
    """Some outputs of a step, repeated along the samples. CasADi reads and writes NumPy's memory directly."""

    def __init__(self, step: Any, outputs: list[int], count: int) -> None:
        import casadi

        symbols = step.sx_in()
        results = step(*symbols)
        chosen = casadi.Function("chosen", symbols, casadi.cse([results[k] for k in outputs]))
        self.function: Any = chosen.mapaccum(count)
        self.count = count

    def __call__(self, rows: Array, settings: Array) -> list[Array]:
        function = self.function
        buffer, run = function.buffer()
        given = [np.zeros(function.size1_in(0)), rows.T.ravel(), np.tile(settings, self.count)]
        results = [np.empty(function.numel_out(k)) for k in range(function.n_out())]
        for k, array in enumerate(given):
            buffer.set_arg(k, array.data)
        for k, array in enumerate(results):
            buffer.set_res(k, array.data)
        run()
        return [array.reshape(self.count, -1).T for array in results]
