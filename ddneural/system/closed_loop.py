"""What runs, and what is asked of it. Both are built once, from the problem and its model."""

from dataclasses import dataclass

import numpy as np

from ddneural.algebra import ROUND_UP, Algebra, Array, Value
from ddneural.problem import Problem
from ddneural.system.estimator import Estimator, estimator_of
from ddneural.system.model import Model
from ddneural.system.networks import Controller
from ddneural.system.policy import Policy
from ddneural.system.sensing import AXES_ROUNDING, Sensing
from ddneural.system.timing import Timing, timing_of


@dataclass(frozen=True, eq=False)
class ClosedLoop:
    plant: Model
    estimator: Estimator
    controller: Controller | Policy
    timing: Timing

    @classmethod
    def of(cls, problem: Problem, model: Model, controller: Controller | Policy) -> "ClosedLoop":
        return cls(model, estimator_of(model), controller, timing_of(problem, model))

    @property
    def is_pushed(self) -> bool:
        """Whether something besides the sensors keeps the state from coming to rest."""
        plant = self.plant
        return (
            self.timing.deployed
            or bool(plant.frictions)
            or plant.bounds.disturbed
            or plant.drift == "lasting"
        )

    def sensing(self, inputs: Array | None = None, strays: Array | None = None) -> Sensing:
        """What the controller sees: a fresh sample or, given `strays`, one that has aged.

        Meanwhile the input was within the rows (low, high) of `inputs`, and x' within `strays` of the
        affine velocity.
        """
        noise, local, age = self.estimator.direct_noise, self.estimator.local, self.timing.oldest_sample
        if not age or strays is None:
            return Sensing(noise, local=local)
        samples = tuple(np.unique(self.timing.lags, return_inverse=True)[1].tolist())
        error = (noise + age * strays) * (ROUND_UP if local is None else 1 + 2 * AXES_ROUNDING)
        return Sensing(error, age, inputs, samples, local, self.timing.acts_at_once)

    def assumptions(self) -> list[str]:
        """What a certificate takes on trust about the loop, beyond its equations, timing and arithmetic."""
        plant, notes = self.plant, self.estimator.assumptions(self.timing)
        lags = ", ".join(
            f"{name} {lag:g} s" for name, lag in zip(plant.inputs, plant.lag, strict=True) if lag
        )
        if lags:
            notes.append(f"On top of the delay, the plant feels its inputs late: {lags}.")
        if plant.parameter_unknowns and self.timing.holds_parameters:
            notes.append("The parameters may change from one update to the next, but not between updates.")
        if plant.frictions:
            notes.append(
                "Each sign() may take any value from −1 to 1 at any time, so the plant may stick in "
                "the inner set."
            )
        return notes


@dataclass(frozen=True, eq=False)
class Specification:
    """Keep the state safe, and bring it to `goal` with V falling at `decay_rate` or faster."""

    names: tuple[str, ...]
    goal: Array
    ranges: Array
    decay_rate: float

    @classmethod
    def of(cls, problem: Problem, model: Model) -> "Specification":
        return cls(model.states, model.state_equilibrium, problem.ranges, problem.synthesis.decay_rate or 0.0)

    def safe(self, algebra: Algebra, state: Value) -> tuple[Value, ...]:
        """The state is safe where none of these is above zero."""
        return (*(algebra.column(self.ranges[:, 0]) - state), *(state - algebra.column(self.ranges[:, 1])))

    def error(self, algebra: Algebra, state: Value) -> Value:
        """What the final error bounds."""
        return state - algebra.column(self.goal)
