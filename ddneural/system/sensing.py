"""What the controller sees in place of the present state: a noisy sample, taken a little while ago."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ddneural.algebra import Algebra, Array, Value
from ddneural.system.model import Model
from ddneural.system.networks import Controller
from ddneural.system.observer import LocalError
from ddneural.system.policy import Policy

AXES_ROUNDING = 1e-6
"""The most by which rounding the estimator's axes changes a stage's `strays`, relatively. It is a premise."""


def any_input(algebra: Algebra, model: Model, inputs: Array, choice: Value) -> Value:
    """u − u*, which sweeps the rows (low, high) of `inputs` as `choice` sweeps [−1, 1]."""
    low, high, half = (
        algebra.column(inputs[:, 0]),
        algebra.column(inputs[:, 1]),
        algebra.column(np.array([0.5])),
    )
    return (low + high + (high - low) * choice) * half - algebra.column(model.input_equilibrium)


def affine_velocity(
    algebra: Algebra, model: Model, inputs: Array, state: Value, plant: Value = None
) -> Callable[[Value], Value]:
    """A stand-in for x' under u* + push that is affine in push, so that it can be averaged over time.

    It is the secant up to the highest of `inputs`, and so the model itself when the inputs enter linearly.
    It has the parameters of the choice `plant`, and no friction. A certificate's `strays` bound the rest.
    """
    rest, smooth = model.input_equilibrium, model.middle(algebra)
    if plant is not None and model.parameter_unknowns:
        smooth = plant * algebra.column(1.0 * (np.arange(model.unknowns) < model.parameter_unknowns))
    coasting, steps = model.derivative(algebra, state, algebra.column(rest), smooth), inputs[:, 1] - rest
    changes = [
        model.derivative(algebra, state, algebra.column(rest + step), smooth) - coasting
        for step in np.diag(steps)
    ]

    def velocity(push: Value) -> Value:
        total = coasting
        for k, change in enumerate(changes):
            total = total + change * algebra.stack([push[k] * algebra.number(1 / steps[k])])
        return total

    return velocity


@dataclass(frozen=True, eq=False)
class Sensing:
    """seen = x − a · affine_velocity(x)(v) + w, for 0 ≤ a ≤ `age`, a mean input v, and |w| ≤ `error`.

    Inputs whose lags differ may stem from different samples; `samples` says which each input has.
    An observer adds its `local` error to w, and `error` is then in that error's coordinates. In a loop that
    acts `at_once`, no other input has acted since the sample, so v is the present input, with the present
    parameters.
    """

    error: Array
    age: float = 0.0
    inputs: Array | None = None
    samples: tuple[int, ...] = (0,)
    local: LocalError | None = None
    at_once: bool = False

    @property
    def unknowns(self) -> int:
        if self.inputs is None:
            return len(self.error) if self.local or self.error.any() else 0
        return (len(self.error) + 1 + len(self.inputs)) * (max(self.samples) + 1)

    def deviation(
        self,
        algebra: Algebra,
        model: Model,
        controller: Controller | Policy,
        state: Value,
        choice: Value,
        plant: Value = None,
        error_scale: Value = None,
        passes: int = 0,
    ) -> Value:
        """u − u*, for the model's choice `plant`. Training takes on the errors gradually, by `error_scale`.

        `choice` has components in [−1, 1]: for each sample those of w, then of a, then of v. In a loop that
        acts at once, so many `passes` of an iteration can find v instead.
        """
        if not self.unknowns:
            return controller.deviation(algebra, state)

        def answer(seen: Value) -> Value:
            return controller.deviation(
                algebra, seen if error_scale is None else state + (seen - state) * error_scale
            )

        if self.inputs is None:
            return answer(self.reading(algebra, model, state, choice))
        velocity = affine_velocity(algebra, model, self.inputs, state, plant if self.at_once else None)
        n = len(self.error)
        size, answers = n + 1 + len(self.inputs), []
        for part in (choice[k * size : (k + 1) * size] for k in range(max(self.samples) + 1)):
            reading = self.reading(algebra, model, state, part)
            age = (part[n : n + 1] + algebra.column(np.ones(1))) * algebra.column(np.array([self.age / 2]))
            push = answer(reading) if self.at_once and passes else self.mean_input(algebra, model, part)
            for _ in range(max(passes * self.at_once, 1)):
                push = answer(reading - age * velocity(push))
            answers.append(push)
        return (
            answers[0]
            if len(answers) == 1
            else algebra.stack([answers[k][i] for i, k in enumerate(self.samples)])
        )

    def reading(self, algebra: Algebra, model: Model, state: Value, choice: Value) -> Value:
        """x + w."""
        n = len(self.error)
        if self.local is None:
            return state + algebra.column(self.error) * choice[:n]
        offset = state - algebra.column(model.state_equilibrium)
        return state + self.local.error(algebra, offset, choice[:n], algebra.column(self.error))

    def mean_input(self, algebra: Algebra, model: Model, choice: Value) -> Value:
        """v − u*, for one sample's choice."""
        assert self.inputs is not None
        return any_input(algebra, model, self.inputs, choice[len(self.error) + 1 :])
