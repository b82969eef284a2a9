"""What runs, and what is asked of it. Both are built once, from the problem and its model."""

from dataclasses import dataclass

import numpy as np

from ddneural.algebra import ROUND_UP, Algebra, Array, Value
from ddneural.problem import Problem
from ddneural.system.constraints import Constraint, constraints_of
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
    """Keep the state within its `ranges` and `walls`, and bring it to `goal` at `decay_rate` or faster.

    The certified set must hold the box `start`, if there is one. It has a row (low, high) for each state.
    """

    names: tuple[str, ...]
    goal: Array
    ranges: Array
    decay_rate: float
    walls: tuple[Constraint, ...] = ()
    start: Array | None = None

    @classmethod
    def of(cls, problem: Problem, model: Model) -> "Specification":
        rate, walls = problem.synthesis.decay_rate or 0.0, constraints_of(problem)
        return cls(model.states, model.state_equilibrium, problem.ranges, rate, walls, problem.start)

    def safe(self, algebra: Algebra, state: Value) -> tuple[Value, ...]:
        """The state is safe where none of these is above zero: the ranges, and then the constraints."""
        return (*self.within_ranges(algebra, state), *self.constraints(algebra, state).values())

    @property
    def safe_names(self) -> list[str]:
        """What a message calls each row of `safe`."""
        ranges = [f"the {end} end of {name}'s range" for end in ("lower", "upper") for name in self.names]
        return ranges + [f"the constraint {wall.name}" for wall in self.walls]

    def within_ranges(self, algebra: Algebra, state: Value) -> tuple[Value, ...]:
        """The first rows of `safe`. They cut a level set of V, so a claim about that set may assume them.

        The constraints do not cut it: the set is proved to lie within them.
        """
        sides = algebra.column(self.ranges[:, 0]) - state, state - algebra.column(self.ranges[:, 1])
        return tuple(side[i] for side in sides for i in range(len(self.ranges)))  # CasADi cannot iterate

    def constraints(self, algebra: Algebra, state: Value) -> dict[str, Value]:
        """The problem's `[constraints]` by name. Each is kept where its value is not above zero."""
        return {wall.name: wall.evaluate(algebra, state) for wall in self.walls}

    def error(self, algebra: Algebra, state: Value) -> Value:
        """What the final error bounds."""
        return state - algebra.column(self.goal)
