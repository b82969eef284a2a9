"""The user's own controller, written once for every algebra: observations, a dense network, laws, a clip."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import reduce
from operator import add, mul
from typing import Literal, get_args

import numpy as np
from numpy.typing import ArrayLike

from ddneural.algebra import Algebra, Array, Value, on_rows
from ddneural.system.terms import Term

Elementary = Literal[
    "tanh", "relu", "abs", "erf", "softplus", "atan", "sin", "cos", "exp", "log", "sqrt", "reciprocal"
]
Activation = Literal["none", Elementary, "sigmoid", "leaky_relu", "elu", "clip"]
Join = Literal["sum", "product"]


@dataclass(frozen=True, eq=False)
class Layer:
    """activation(weight h + bias). `alpha` is LeakyRelu's or Elu's, and `bounds` has Clip's rows (low, high).

    A weight of one dimension multiplies element by element, as in the normalisation of an input.

    h is the output of the layer before, or else the `join` of the outputs numbered in `sources`, where 0
    stands for the observations and 1 for the first layer. So SiLU is the product of two earlier outputs.
    """

    weight: Array
    bias: Array
    activation: Activation = "none"
    alpha: float = 0.0
    bounds: Array | None = None
    sources: tuple[int, ...] = ()
    join: Join = "sum"

    def evaluate(self, algebra: Algebra, hidden: Value) -> Value:
        def times(factor: float, vector: Value) -> Value:
            return vector * algebra.column(np.full(len(self.bias), factor))

        product = (
            hidden * algebra.column(self.weight)
            if self.weight.ndim == 1
            else algebra.matmul(self.weight, hidden)
        )
        value, ones = product + algebra.column(self.bias), algebra.column(np.ones(len(self.bias)))
        if self.activation in get_args(Elementary):
            return algebra.apply(self.activation, value)
        match self.activation:
            case "none":
                return value
            case "sigmoid":
                return times(0.5, algebra.apply("tanh", times(0.5, value)) + ones)
            case "clip":
                assert self.bounds is not None
                return clipped(algebra, value, self.bounds)
        above = algebra.apply("relu", value)
        below = value - above
        return above + times(
            self.alpha, algebra.apply("exp", below) - ones if self.activation == "elu" else below
        )


def through_layers(layers: Sequence[Layer], fed: Value, evaluate: Callable[[Layer, Value], Value]) -> Value:
    """The last layer's output, for the observations `fed`. An output is kept only until its last use."""
    last_use = {source: k for k, layer in enumerate(layers) for source in layer.sources}
    outputs = {0: fed}
    for k, layer in enumerate(layers):
        hidden = reduce(add if layer.join == "sum" else mul, (outputs[s] for s in layer.sources or (k,)))
        outputs = {source: value for source, value in outputs.items() if last_use.get(source, 0) > k}
        outputs[k + 1] = evaluate(layer, hidden)
    return outputs[len(layers)]


def clipped(algebra: Algebra, value: Value, bounds: Array) -> Value:
    """Each component held within its row (low, high). An infinite end holds nothing."""
    result = value
    for end, sign in zip(bounds.T, (-1.0, 1.0), strict=True):
        if (finite := np.isfinite(end)).any():
            beyond = (value - algebra.column(np.where(finite, end, 0.0))) * algebra.column(sign * finite)
            result = result - algebra.apply("relu", beyond) * algebra.column(sign * finite)
    return result


@dataclass(frozen=True, eq=False)
class Policy:
    """u = `laws`, clipped to `limits`. They are terms in the states and in the network's outputs, action0, …

    The network is fed the `observations`, which are terms in the states. `equilibrium` is the model's u*,
    which need not be what the policy gives at x*.
    """

    states: tuple[str, ...]
    observations: tuple[Term, ...]
    layers: tuple[Layer, ...]
    laws: tuple[Term, ...]
    limits: Array
    equilibrium: Array

    def __call__(self, state: ArrayLike) -> Array:
        """u at one state, or at one state a row."""
        return on_rows(self.evaluate, state)

    def evaluate(self, algebra: Algebra, state: Value) -> Value:
        return clipped(algebra, self.command(algebra, state), self.limits)

    def deviation(self, algebra: Algebra, state: Value) -> Value:
        return self.evaluate(algebra, state) - algebra.column(self.equilibrium)

    def command(
        self, algebra: Algebra, state: Value, network: Callable[[Value], Value] | None = None
    ) -> Value:
        """The laws, before the clip. `network` may compute the layers' output in another way."""
        signals = {name: state[i] for i, name in enumerate(self.states)}
        if self.layers:
            hidden = algebra.stack([term.evaluate(algebra, signals) for term in self.observations])
            if network is None:
                hidden = through_layers(self.layers, hidden, lambda layer, h: layer.evaluate(algebra, h))
            else:
                hidden = network(hidden)
            signals |= {name: hidden[k] for k, name in enumerate(action_names(len(self.layers[-1].bias)))}
        return algebra.stack([law.evaluate(algebra, signals) for law in self.laws])


def action_names(count: int) -> list[str]:
    return [f"action{k}" for k in range(count)]
