"""What the controller sees in place of the present state: a noisy sample, taken a little while ago."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ddneural.algebra import Algebra, Array, Value
from ddneural.problem import Deployment
from ddneural.system.model import Model
from ddneural.system.networks import Controller
from ddneural.system.observer import LocalError
from ddneural.system.policy import Policy

_UP = 1 + 2.0**-48  # outweighs the few roundings before it
AXES_ROUNDING = 1e-6
"""The share of a drift that it may hide that the estimator's axes are rounded. The premises check this."""


def longest_delay(deployment: Deployment, model: Model) -> float:
    more = (deployment.jitter or 0.0) + float(model.lag.max())
    return (deployment.delay + more) * _UP if more else deployment.delay


def lead(deployment: Deployment | None, model: Model) -> float:
    if deployment is None or model.observer is None or not model.observer.predicts:
        return 0.0
    return deployment.delay + float(model.lag[0])


def oldest_sample(deployment: Deployment, model: Model) -> float:
    if lead(deployment, model):
        return deployment.period * _UP
    return (deployment.period + (deployment.jitter or 0.0) + longest_delay(deployment, model)) * _UP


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
    It has the parameters of the choice `plant`, and no friction. A certificate's `drifts` bound the rest.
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

    @classmethod
    def of(
        cls,
        model: Model,
        deployment: Deployment | None = None,
        inputs: Array | None = None,
        drifts: Array | None = None,
    ) -> "Sensing":
        local = model.observer.local if model.observer else None
        if deployment is None or drifts is None:
            return cls((model.bounds.noise * (local is None)), local=local)
        age = oldest_sample(deployment, model)
        samples = tuple(np.unique(model.lag, return_inverse=True)[1].tolist())
        error = ((model.bounds.noise * (local is None)) + age * drifts) * (
            _UP if local is None else 1 + 2 * AXES_ROUNDING
        )
        return cls(
            error,
            age,
            inputs,
            samples,
            local,
            bool(lead(deployment, model)) or not longest_delay(deployment, model),
        )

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
        share: Value = None,
        passes: int = 0,
    ) -> Value:
        """u − u*, for the model's choice `plant`. Training takes on only a `share` of the error at first.

        `choice` has components in [−1, 1]: for each sample those of w, then of a, then of v. In a loop that
        acts at once, so many `passes` of an iteration can find v instead.
        """
        if not self.unknowns:
            return controller.deviation(algebra, state)

        def answer(seen: Value) -> Value:
            return controller.deviation(algebra, seen if share is None else state + (seen - state) * share)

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
