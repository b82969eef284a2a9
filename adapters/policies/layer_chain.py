"""A tensor as dense layers applied to the observations. No step rounds a weight."""

from dataclasses import dataclass, replace

import numpy as np

from ddneural.algebra import Array
from ddneural.system.policy import Activation, Layer


@dataclass(frozen=True, eq=False)
class Chain:
    """The `size` elements of a tensor, in row-major order, are the output of `layers`."""

    size: int
    layers: tuple[Layer, ...] = ()

    def times(self, weight: Array) -> "Chain":
        """A matrix, or one factor for each element."""
        return Chain(len(weight), (*self.layers, Layer(weight, np.zeros(len(weight)))))

    def plus(self, bias: Array) -> "Chain":
        if not bias.any():
            return self
        free = self._is_open and not self.layers[-1].bias.any()
        return (self if free else self._unchanged)._with_last(bias=bias)

    def through(self, activation: Activation, alpha: float = 0.0, bounds: Array | None = None) -> "Chain":
        chain = self if self._is_open else self._unchanged
        return chain._with_last(activation=activation, alpha=alpha, bounds=bounds)

    def picked(self, indices: Array) -> "Chain":
        rows = indices.astype(int)
        if np.array_equal(rows, np.arange(self.size)):
            return self
        if not self.layers or (last := self.layers[-1]).weight.ndim == 1:
            return self.times(np.equal.outer(rows, np.arange(self.size)).astype(float))
        bounds = None if last.bounds is None else last.bounds[rows]
        return self._with_last(weight=last.weight[rows], bias=last.bias[rows], bounds=bounds)

    @property
    def finished(self) -> tuple[Layer, ...]:
        """At least one layer."""
        return self.layers or self._unchanged.layers

    @property
    def _is_open(self) -> bool:
        return bool(self.layers) and self.layers[-1].activation == "none"

    @property
    def _unchanged(self) -> "Chain":
        return self.times(np.ones(self.size))

    def _with_last(self, **changes: object) -> "Chain":
        last = replace(self.layers[-1], **changes)  # type: ignore[arg-type]
        return Chain(len(last.bias), (*self.layers[:-1], last))
