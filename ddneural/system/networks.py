"""The controller and the Lyapunov function, written once for every algebra."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from ddneural.algebra import Algebra, Array, Value, Weights, on_rows

# Keeps the ends of the tanh inside the limits although its bias and half-width are rounded.
_LIMIT_MARGIN = 1e-9


@dataclass(frozen=True, eq=False)
class Network:
    """N(z) = linear z + output h_L, with h_0 = z and h_k = tanh(W_k h_(k−1) + b_k) − tanh(b_k).

    N(0) = 0 whatever the weights. `layers` holds the pairs (W_k, b_k); with none, N(z) = linear z.
    """

    linear: Weights
    layers: tuple[tuple[Weights, Weights], ...]
    output: Weights

    def evaluate(self, algebra: Algebra, z: Value) -> tuple[Value, list[Value]]:
        """N(z), and the argument of each layer's tanh."""
        hidden, arguments = z, []
        for weight, bias in self.layers:
            shift = algebra.column(bias)
            arguments.append(algebra.matmul(weight, hidden) + shift)
            hidden = algebra.apply("tanh", arguments[-1]) - algebra.apply("tanh", shift)
        value = algebra.matmul(self.linear, z)
        return (value + algebra.matmul(self.output, hidden) if self.layers else value), arguments

    def pull_back(self, algebra: Algebra, arguments: list[Value], covector: Value) -> Value:
        """(∂N/∂z)ᵀ covector, at the point that gave these arguments."""
        direct = algebra.matmul(self.linear.T, covector)
        if not self.layers:
            return direct
        covector = algebra.matmul(self.output.T, covector)
        for (weight, _), argument in zip(self.layers[::-1], arguments[::-1], strict=True):
            covector = algebra.matmul(weight.T, algebra.apply("tanh_slope", argument) * covector)
        return direct + covector


@dataclass(frozen=True, eq=False)
class Scaling:
    """z = (x − centre) · gain: the state as the networks see it."""

    centre: Array
    gain: Array

    @classmethod
    def of_ranges(cls, equilibrium: Array, ranges: Array) -> "Scaling":
        return cls(equilibrium, 1.0 / np.abs(ranges - equilibrium[:, None]).max(axis=1))

    def normalise(self, algebra: Algebra, state: Value) -> Value:
        return (state - algebra.column(self.centre)) * algebra.column(self.gain)


@dataclass(frozen=True, eq=False)
class Saturation:
    """u = equilibrium + span · (tanh(v + bias) − tanh(bias)), or equilibrium + span · v without limits.

    v = 0 gives the equilibrium exactly, and the tanh spans the whole of asymmetric limits.
    With `clipped`, v is cut off at the same two ends instead: the LQR baseline's saturation.
    """

    equilibrium: Array
    span: Array
    bias: Array
    limited: tuple[bool, ...]
    clipped: bool = False

    @classmethod
    def of_limits(cls, equilibrium: Array, limits: Array, free_span: Array) -> "Saturation":
        limited = np.isfinite(limits).all(axis=1)
        low = np.where(limited, limits[:, 0], equilibrium - free_span)
        high = np.where(limited, limits[:, 1], equilibrium + free_span)
        span = (high - low) / 2 * (1 - _LIMIT_MARGIN) - _LIMIT_MARGIN * 1e-3 * np.abs(equilibrium)
        bias = np.where(limited, np.arctanh((equilibrium - (low + high) / 2) / span), 0.0)
        return cls(equilibrium, span, bias, tuple(np.atleast_1d(limited).tolist()))

    def deviation(self, algebra: Algebra, command: Value) -> Value:
        """u − equilibrium."""
        bias = algebra.column(self.bias)
        rest = algebra.apply("tanh", bias)
        if self.clipped:
            one, half = algebra.column(np.ones(len(self.bias))), algebra.column(np.full(len(self.bias), 0.5))
            shifted = command + rest
            squashed = (
                algebra.apply("abs", shifted + one) - algebra.apply("abs", shifted - one)
            ) * half - rest
        else:
            squashed = algebra.apply("tanh", command + bias) - rest
        if not all(self.limited):
            squashed = algebra.stack([(squashed if s else command)[i] for i, s in enumerate(self.limited)])
        return squashed * algebra.column(self.span)


@dataclass(frozen=True, eq=False)
class Controller:
    """Absolute state to absolute input, in the user's units."""

    scaling: Scaling
    network: Network
    saturation: Saturation

    def __call__(self, state: ArrayLike) -> Array:
        """u at one state, or at one state a row."""
        return on_rows(self.evaluate, state)

    def evaluate(self, algebra: Algebra, state: Value) -> Value:
        return algebra.column(self.saturation.equilibrium) + self.deviation(algebra, state)

    def deviation(self, algebra: Algebra, state: Value) -> Value:
        command, _ = self.network.evaluate(algebra, self.scaling.normalise(algebra, state))
        return self.saturation.deviation(algebra, command)


@dataclass(frozen=True, eq=False)
class Lyapunov:
    """V = ‖N(z)‖² ("squares") or V = N(z) ("plain", the paper's form)."""

    scaling: Scaling
    network: Network
    form: Literal["squares", "plain"] = "squares"

    def __call__(self, state: ArrayLike) -> Array:
        """V at one state, or at one state a row."""
        return on_rows(self.evaluate, state)

    def evaluate(self, algebra: Algebra, state: Value) -> Value:
        return self._value(algebra, self.features(algebra, state))

    def features(self, algebra: Algebra, state: Value) -> Value:
        """N(z)."""
        return self.network.evaluate(algebra, self.scaling.normalise(algebra, state))[0]

    def with_gradient(self, algebra: Algebra, state: Value) -> tuple[Value, Value]:
        """V and ∂V/∂x."""
        features, arguments = self.network.evaluate(algebra, self.scaling.normalise(algebra, state))
        outer = features + features if self.form == "squares" else algebra.column(np.ones(1))
        gradient = self.network.pull_back(algebra, arguments, outer) * algebra.column(self.scaling.gain)
        return self._value(algebra, features), gradient

    def _value(self, algebra: Algebra, features: Value) -> Value:
        return algebra.total(features * features) if self.form == "squares" else features[0]
