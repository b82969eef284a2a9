"""What the controller sees in place of the present state: a noisy sample, taken a little while ago."""

from dataclasses import dataclass

import numpy as np

from ddneural.algebra import Algebra, Array, Value
from ddneural.problem import Deployment
from ddneural.system.model import Model

_UP = 1 + 2.0**-48  # outweighs the few roundings before it


def sensor_noise(model: Model) -> Array:
    return np.zeros(len(model.states)) if model.uncertainty is None else model.uncertainty.noise


def oldest_sample(deployment: Deployment) -> float:
    """The sample behind the applied input is at most this many seconds old."""
    return (deployment.period + deployment.delay) * _UP


def any_input(algebra: Algebra, model: Model, inputs: Array, choice: Value) -> Value:
    """u − u*, which sweeps the rows (low, high) of `inputs` as `choice` sweeps [−1, 1]."""
    low, high, half = (
        algebra.column(inputs[:, 0]),
        algebra.column(inputs[:, 1]),
        algebra.column(np.array([0.5])),
    )
    return (low + high + (high - low) * choice) * half - algebra.column(model.input_equilibrium)


def affine_velocity(algebra: Algebra, model: Model, inputs: Array, state: Value, push: Value) -> Value:
    """A stand-in for x' under u* + push that is affine in push, so that it can be averaged over time.

    It is the identified model's secant up to the highest of `inputs`, and so the model itself when the
    inputs enter linearly. A certificate's `drifts` bound the rest.
    """
    rest = model.input_equilibrium
    coasting = model.derivative(algebra, state, algebra.column(rest))
    velocity = coasting
    for k, step in enumerate(np.diag(inputs[:, 1] - rest)):
        change = model.derivative(algebra, state, algebra.column(rest + step)) - coasting
        velocity = velocity + change * algebra.stack([push[k] * algebra.number(1 / step[k])])
    return velocity


@dataclass(frozen=True, eq=False)
class Sensing:
    """seen = x − a · affine_velocity(x, v) + w, for 0 ≤ a ≤ `age`, a mean input v, and |w| ≤ `error`."""

    error: Array
    age: float = 0.0
    inputs: Array | None = None

    @classmethod
    def of(
        cls, model: Model, deployment: Deployment | None, inputs: Array | None, drifts: Array | None
    ) -> "Sensing":
        if deployment is None or drifts is None:
            return cls(sensor_noise(model))
        age = oldest_sample(deployment)
        return cls((sensor_noise(model) + age * drifts) * _UP, age, inputs)

    @property
    def unknowns(self) -> int:
        if self.inputs is None:
            return len(self.error) if self.error.any() else 0
        return len(self.error) + 1 + len(self.inputs)

    def seen(self, algebra: Algebra, model: Model, state: Value, choice: Value) -> Value:
        """`choice` has `unknowns` components in [−1, 1]: for w, then for a, then for v."""
        if not self.unknowns:
            return state
        n = len(self.error)
        seen = state + algebra.column(self.error) * choice[:n]
        if self.inputs is None:
            return seen
        age = (choice[n : n + 1] + algebra.column(np.ones(1))) * algebra.column(np.array([self.age / 2]))
        push = any_input(algebra, model, self.inputs, choice[n + 1 :])
        return seen - age * affine_velocity(algebra, model, self.inputs, state, push)
