"""One step of the dynamics as a CasADi program, and that step repeated along the samples."""

from typing import Any

import numpy as np

from ddneural.algebra import Array
from ddneural.identification.prediction.casadi_dynamics import Plant


def integrate(field: Any, state: Any, step: Any, plant: Plant) -> Any:
    """Runge and Kutta's classical rule. `field` takes the state and the share of the step that has passed."""
    if plant.discrete:
        return state + step * field(state, 0.5)
    parts, h = plant.substeps, step / plant.substeps
    for k in range(parts):
        a = field(state, k / parts)
        b = field(state + h / 2 * a, (k + 0.5) / parts)
        c = field(state + h / 2 * b, (k + 0.5) / parts)
        state = state + h / 6 * (a + 2 * (b + c) + field(state + h * c, (k + 1) / parts))
    return state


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
