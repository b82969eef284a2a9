"""BFGS that keeps what it has learnt of the curvature while the loss changes a little between calls."""

from collections.abc import Callable

import numpy as np
from scipy.optimize import BFGS

from ddneural.algebra import Array
from ddneural.budget import Budget

Loss = Callable[[Array], tuple[float, Array]]
"""The value, which is not finite where the loss is undefined, and the gradient."""
_LONGEST_STEP = 1.0


class Descent:
    def __init__(self, start: Array) -> None:
        self.position = start
        self._inverse_hessian = BFGS(exception_strategy="skip_update", min_curvature=1e-12, init_scale=1.0)
        self._inverse_hessian.initialize(len(start), "inv_hess")

    def run(self, loss: Loss, evaluations: int, budget: Budget) -> float:
        """Returns by how much the loss fell."""
        value, gradient = loss(self.position)
        first = value
        while evaluations > 0 and np.isfinite(value) and not budget.spent:
            direction = -self._inverse_hessian.dot(gradient)
            if not (slope := gradient @ direction) < -1e-10:
                break
            # Weak Wolfe conditions by bisection, which also suit a loss that is nearly not smooth.
            longest = _LONGEST_STEP / np.abs(direction).max()
            low, high, length, reached = 0.0, np.inf, min(1.0, longest), None
            for _ in range(20):
                trial, steepness = loss(self.position + length * direction)
                evaluations -= 1
                if not trial <= value + 1e-4 * length * slope:
                    high = length
                else:
                    low, reached = length, (trial, steepness)
                    if steepness @ direction >= 0.9 * slope or length >= longest:
                        break
                length = min(4 * length, longest) if high == np.inf else (2 * low + high) / 3
            if reached is None:
                break
            self.position = self.position + low * direction
            if (reached[1] != gradient).any():
                self._inverse_hessian.update(low * direction, reached[1] - gradient)
            value, gradient = reached
        return first - value
