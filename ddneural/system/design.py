"""A candidate for a proof, and the rate at which its Lyapunov function changes."""

from dataclasses import dataclass

import numpy as np

from ddneural.algebra import Algebra, Value, Weights
from ddneural.problem import Problem
from ddneural.system.model import Model, Spread
from ddneural.system.networks import Controller, Lyapunov


@dataclass(frozen=True, eq=False)
class Design:
    """A plant, a controller and a V. `alpha` > 0 is the paper's α; only an energy bound uses it."""

    problem: Problem
    model: Model
    controller: Controller
    lyapunov: Lyapunov
    alpha: Weights = 1.0

    @property
    def uses_alpha(self) -> bool:
        return self.model.uncertainty is not None and not all(
            map(_is_generator, self.model.uncertainty.spreads)
        )

    def worst_rate(
        self, algebra: Algebra, state: Value, gradient: Value, control: Value, disturbed: bool = True
    ) -> Value:
        """An upper bound on V' = gradient · x' over every plant of the model set."""
        terms = self.model.shifted_terms(algebra, state, control)
        nominal = algebra.total(gradient * algebra.matmul(self.model.coefficients, terms))
        return nominal + self.uncertain_rate(algebra, gradient, terms, disturbed)

    def uncertain_rate(self, algebra: Algebra, gradient: Value, terms: Value, disturbed: bool) -> Value:
        """An upper bound on what the spreads, and the disturbance, add to V'."""
        rate = algebra.number(0.0)
        if (uncertainty := self.model.uncertainty) is None:
            return rate
        generators = [spread for spread in uncertainty.spreads if _is_generator(spread)]
        if generators:
            along = algebra.matmul(np.vstack([spread.directions.T for spread in generators]), gradient)
            size = algebra.matmul(np.vstack([spread.weights for spread in generators]), terms)
            rate = rate + algebra.total(algebra.apply("abs", along * size))
        for spread in uncertainty.spreads:
            if not _is_generator(spread):
                # Young: aᵀ E b ≤ ‖a‖ ‖b‖ ≤ (α ‖a‖² + ‖b‖² / α) / 2. This is the paper's Theorem 2.
                along = algebra.matmul(spread.directions.T, gradient)
                size = algebra.matmul(spread.weights, terms)
                alpha = algebra.number(self.alpha)
                twice = algebra.total(along * along) * alpha
                twice = twice + algebra.total(size * size) * algebra.apply("reciprocal", alpha)
                rate = rate + twice * algebra.number(0.5)
        if disturbed and uncertainty.disturbance.any():
            rate = rate + algebra.total(
                algebra.apply("abs", gradient * algebra.column(uncertainty.disturbance))
            )
        return rate


def _is_generator(spread: Spread) -> bool:
    return bool(spread.directions.shape[1] == 1 and spread.weights.shape[0] == 1)
