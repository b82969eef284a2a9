"""An estimate of the whole state from the last few readings and inputs, written once for every algebra."""

from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np

from ddneural.algebra import Algebra, Array, Value, exact_inverse


@dataclass(frozen=True, eq=False)
class Residuals:
    """Bounds that hold while the observer's window lasts: on |w|, and on |x'|.

    Speeds matter only under jitter, and for angles.
    """

    forces: Array
    speeds: Array


@dataclass(frozen=True, eq=False)
class Polynomials:
    """In the sizes |x − x*|, one for each row of `weights`.

    Each of `factors` lists the states whose sizes one monomial multiplies. The first lists none.
    """

    factors: tuple[tuple[int, ...], ...]
    weights: Array

    def __call__(self, algebra: Algebra, sizes: Value) -> Value:
        return algebra.matmul(self.weights, self.monomials(algebra, sizes))

    def monomials(self, algebra: Algebra, sizes: Value) -> Value:
        product = algebra.column(np.ones(len(self.factors)))
        for picks in _picks(self.factors, len(sizes)):
            product = product * (algebra.matmul(picks, sizes) + algebra.column(1 - picks.sum(axis=1)))
        return product


@cache
def _picks(factors: tuple[tuple[int, ...], ...], count: int) -> Array:
    """For each place in a product, the matrix that picks each monomial's factor."""
    picks = np.zeros((max(map(len, factors)), len(factors), count))
    for k, states in enumerate(factors):
        picks[np.arange(len(states)), k, list(states)] = 1.0
    return picks


@dataclass(frozen=True, eq=False)
class LocalError:
    """A smaller bound near the equilibrium, for an estimate within `seconds` of when the plant is at x.

    The error is `frame` c, with |c| within `bounds` at x. The frame lets errors cancel that come from the
    same force. That follows from two bounds that hold at every state: `forces` on |w|, and
    `speeds` @ (1, sizes) on |x'|.
    """

    seconds: float
    frame: Array
    bounds: Polynomials
    forces: Polynomials
    speeds: Array

    @cached_property
    def coordinates(self) -> Array:
        """The matrix that gives c, each entry right to one rounding."""
        return exact_inverse(self.frame).astype(float)

    def error(self, algebra: Algebra, offset: Value, choice: Value, more: Value = None) -> Value:
        """Any error at x* + `offset` as `choice` sweeps [−1, 1], with `more` added to the bounds."""
        widths = self.bounds(algebra, algebra.apply("abs", offset))
        widths = widths if more is None else widths + more
        return algebra.matmul(self.frame, widths * choice)


@dataclass(frozen=True, eq=False)
class Observer:
    """estimate = x* + `gain` (history − its value at rest).

    The history is a row of blocks, the newest first. Each holds one update's readings of the `measured`
    states, and then the input of the update before it. So its memory is finite: after `warm_up` updates,
    nothing that came earlier counts.

    The error is bounded through a linear plant x' = A (x − x*) + B (u − u*) + r, with `dynamics` = [A B].
    What that misses is measured as w = `mixing` r, which keeps a force in its own equation. `residuals`
    hold all over the ranges, for any input within the limits, and then the estimate is within `error`.
    The loop is proved with the `local` error.

    If it `predicts`, the estimate is of the state when this update's input will be felt. The loop then
    behaves like one with no delay.

    For the states that are `followed`, the bounds also hold while the angle passes from one turn to the next.
    """

    measured: tuple[int, ...]
    gain: Array
    dynamics: Array
    mixing: Array
    residuals: Residuals
    error: Array
    local: LocalError
    predicts: bool = False
    followed: tuple[int, ...] = ()

    @property
    def block_size(self) -> int:
        return len(self.measured) + len(self.dynamics.T) - len(self.dynamics)

    @property
    def warm_up(self) -> int:
        """The updates that it must have seen before its estimate counts. The memory holds as many blocks."""
        return int(self.gain.shape[1] // self.block_size - 1)

    def resting(self, state: Array, control: Array) -> Array:
        """The history of a plant that rests at this state, under this input."""
        return np.tile(np.concatenate([state[list(self.measured)], control]), self.warm_up + 1)

    def estimate(self, algebra: Algebra, history: Value, state: Array, control: Array) -> Value:
        """`state` and `control` are the model's equilibrium."""
        offsets = history - algebra.column(self.resting(state, control))
        return algebra.column(state) + algebra.matmul(self.gain, offsets)
