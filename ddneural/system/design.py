"""A candidate for a proof, and the rate at which its Lyapunov function changes."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ddneural.algebra import Algebra, Array, Value, Weights
from ddneural.problem import Problem
from ddneural.system.closed_loop import ClosedLoop, Specification
from ddneural.system.memory import Law
from ddneural.system.model import Model, Spread
from ddneural.system.networks import Controller, Lyapunov
from ddneural.system.policy import Policy


@dataclass(frozen=True, eq=False)
class PendingInputs:
    """G and S of W = V(x + G η) + ‖S η‖², for the inputs that are on their way in a delayed loop."""

    shift: Weights
    weight: Weights


@dataclass(frozen=True, eq=False)
class Design:
    """A plant, a controller and a V. `alpha` > 0 is the paper's α; only an energy bound uses it.

    Where the controller has memory, it is the `law` that runs. `controller` is then only a part of that, or
    its feedback near rest, for pictures.
    """

    problem: Problem
    model: Model
    controller: Controller | Policy
    lyapunov: Lyapunov
    alpha: Weights = 1.0
    pending: PendingInputs | None = None
    law: Law | None = None
    storage: Weights | None = None
    """The weights of the energy that a sampled loop stores, if V is to fall together with that."""

    @cached_property
    def loop(self) -> ClosedLoop:
        return ClosedLoop.of(self.problem, self.model, self.controller)

    @cached_property
    def specification(self) -> Specification:
        return Specification.of(self.problem, self.model)

    @property
    def centre(self) -> Array:
        """Where V is zero: the equilibrium, or the state beside it at which the user's controller rests."""
        return self.lyapunov.scaling.centre

    @property
    def trained_controller(self) -> Controller | None:
        """None for one that is given: the user's, or clipped LQR."""
        controller = self.controller
        return (
            controller if isinstance(controller, Controller) and not controller.saturation.clipped else None
        )

    @property
    def is_quadratic(self) -> bool:
        """Whether V is a quadratic form, and W is V."""
        return self.lyapunov.form == "squares" and not self.lyapunov.network.layers and self.pending is None

    @property
    def pending_size(self) -> int:
        return 0 if self.pending is None else len(self.pending.weight)

    def held_value(self, algebra: Algebra, state: Value, pending: Value) -> Value:
        """W, for η = `pending`."""
        if self.pending is None:
            return self.lyapunov.evaluate(algebra, state)
        weighted = algebra.matmul(self.pending.weight, pending)
        value = self.lyapunov.evaluate(algebra, state + algebra.matmul(self.pending.shift, pending))
        return value + algebra.total(weighted * weighted)

    @property
    def uses_alpha(self) -> bool:
        return not all(map(_is_generator, self.model.bounds.spreads))

    def worst_rate(
        self,
        algebra: Algebra,
        state: Value,
        gradient: Value,
        control: Value,
        disturbed: bool = True,
        choice: Value = None,
        error_scale: float = 1.0,
    ) -> Value:
        """An upper bound on V' = gradient · x' over the model set, at one choice of parameters and friction.

        Training takes on the errors gradually, by `error_scale`.
        """
        model = self.model
        terms, mass = model.sides(
            algebra, state, control, model.middle(algebra) if choice is None else choice
        )
        # What a force in each equation does to V'.
        leverage = gradient if mass is None else mass.solve_transposed(gradient, len(model.states))
        nominal = algebra.total(leverage * algebra.matmul(model.coefficients, terms))
        uncertain = self.uncertain_rate(algebra, leverage, terms)
        for bounds, along in ((model.bounds.disturbance, gradient), (model.bounds.force, leverage)):
            if disturbed and bounds.any():
                uncertain = uncertain + algebra.total(algebra.apply("abs", along * algebra.column(bounds)))
        return nominal + (uncertain if error_scale == 1 else uncertain * algebra.number(error_scale))

    def uncertain_rate(self, algebra: Algebra, gradient: Value, terms: Value) -> Value:
        """An upper bound on what the spreads add to V'."""
        rate, spreads = algebra.number(0.0), self.model.bounds.spreads
        generators = [spread for spread in spreads if _is_generator(spread)]
        if generators:
            along = algebra.matmul(np.vstack([spread.directions.T for spread in generators]), gradient)
            size = algebra.matmul(np.vstack([spread.weights for spread in generators]), terms)
            rate = rate + algebra.total(algebra.apply("abs", along * size))
        for spread in spreads:
            if not _is_generator(spread):
                # Young: aᵀ E b ≤ ‖a‖ ‖b‖ ≤ (α ‖a‖² + ‖b‖² / α) / 2. This is the paper's Theorem 2.
                along = algebra.matmul(spread.directions.T, gradient)
                size = algebra.matmul(spread.weights, terms)
                alpha = algebra.number(self.alpha)
                twice = algebra.total(along * along) * alpha
                twice = twice + algebra.total(size * size) * algebra.apply("reciprocal", alpha)
                rate = rate + twice * algebra.number(0.5)
        return rate


def _is_generator(spread: Spread) -> bool:
    return bool(spread.directions.shape[1] == 1 and spread.weights.shape[0] == 1)
