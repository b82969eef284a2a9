"""What training aims at besides the region: the user's quadratic cost, as quick as `settling_time` asks."""

from dataclasses import dataclass

import numpy as np

from ddneural.algebra import Array
from ddneural.problem import Problem
from ddneural.synthesis import lqr
from ddneural.system.model import Model

_TIME_CONSTANTS = 5.0
"""A mode settles to 2% in four time constants. The fifth is for the time in saturation."""
_FRACTIONS = (0.0, 0.2, 0.35, 0.5, 0.7, 1.0)
"""Of the wanted decay rate. LQR that is designed for a rate is faster than that, by up to a factor of two."""


@dataclass(frozen=True, eq=False)
class Aim:
    """The cost is the integral of eᵀ `state_weights` e + `input_weights` · (u − u*)², with e = x − x*.

    Near rest, u* − `gain` e is best for it and costs eᵀ `cost_to_go` e.
    """

    state_weights: Array
    input_weights: Array
    gain: Array
    cost_to_go: Array

    @classmethod
    def of(cls, problem: Problem, model: Model) -> "Aim":
        (q, r), decay = lqr.cost_weights(problem, model), settling_decay(problem, model)
        gain, riccati = lqr.lqr(problem, model, decay)
        cost_to_go = riccati[: len(q), : len(q)]
        # LQR for a decay rate α is the plain LQR for Q + 2 α P.
        return cls(q + 2 * decay * cost_to_go, np.diag(r), gain, cost_to_go)


def settling_decay(problem: Problem, model: Model) -> float:
    """The least decay rate, in 1/s, for which LQR must be designed to settle in time; or the most it can."""
    if problem.synthesis.settling_time is None:
        return 0.0
    wanted, decay = _TIME_CONSTANTS / problem.synthesis.settling_time, 0.0
    for fraction in _FRACTIONS:
        try:
            gain = lqr.lqr(problem, model, fraction * wanted)[0]
        except np.linalg.LinAlgError:
            break
        decay = fraction * wanted
        if lqr.slowest_decay(problem, model, gain) >= wanted:
            break
    return decay
