"""An estimate of the whole state from the last few readings and inputs, written once for every algebra."""

from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np

from ddneural.algebra import Algebra, Array, Value, exact_inverse
from ddneural.system.memory import MemoryAlgebra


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
class Kalman:
    """A Kalman filter that runs beside an observer's window, and pulls its estimate by at most `widths`.

    With h the history's offsets from rest, the filter's state becomes `update` (h, state), where h is first
    clipped to ±`reach`. Then `gap` (h, state) is its estimate less the window's, in the local error's frame.
    Near rest that gap is within the widths, so the estimate is the filter's. Elsewhere the filter may be far
    off, as its linear plant is, but the estimate stays near the window's, whose error is proved.
    """

    update: Array
    gap: Array
    reach: float
    widths: Array

    @property
    def clamp(self) -> float:
        """The state is clipped to this when it is read. Only a damaged memory can get so far."""
        return 2.0**12 * self.reach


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

    A `kalman` filter makes the estimate quiet near rest. Its state follows the history in the memory.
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
    kalman: Kalman | None = None

    @property
    def block_size(self) -> int:
        return len(self.measured) + len(self.dynamics.T) - len(self.dynamics)

    @property
    def warm_up(self) -> int:
        """The updates that it must have seen before its estimate counts. The memory holds as many blocks."""
        return int(self.gain.shape[1] // self.block_size - 1)

    @property
    def widths(self) -> Array:
        """Of the filter's pull, one for each of its states; none without a filter."""
        return np.zeros(0) if self.kalman is None else np.abs(self.kalman.widths)

    @property
    def output(self) -> Array:
        """Gives the estimate's offset from the history's offsets and then the filter's pull."""
        return np.hstack([self.gain, self.local.frame[:, : len(self.widths)]])

    def resting(self, state: Array, control: Array) -> Array:
        """The history of a plant that rests at this state, under this input."""
        return np.tile(np.concatenate([state[list(self.measured)], control]), self.warm_up + 1)

    def estimate(self, algebra: Algebra, history: Value, state: Array, control: Array) -> Value:
        """The window's own. `state` and `control` are the model's equilibrium."""
        offsets = history - algebra.column(self.resting(state, control))
        return algebra.column(state) + algebra.matmul(self.gain, offsets)

    def filter_step(
        self, algebra: MemoryAlgebra, history: Value, last: Value, state: Array, control: Array
    ) -> Value:
        """The Kalman filter's next state."""
        kalman, offsets = self.kalman, history - algebra.column(self.resting(state, control))
        assert kalman is not None
        sizes = np.repeat([kalman.reach, kalman.clamp], [self.gain.shape[1], len(state)])
        return algebra.matmul(
            kalman.update, algebra.clip(algebra.join(offsets, last), np.outer(sizes, (-1, 1)))
        )

    def pulled(
        self, algebra: MemoryAlgebra, history: Value, filtered: Value, state: Array, control: Array
    ) -> Value:
        """The estimate, pulled towards that of the filter, whose state after this update is `filtered`."""
        kalman, offsets = self.kalman, history - algebra.column(self.resting(state, control))
        assert kalman is not None
        gap = algebra.matmul(kalman.gap, algebra.join(offsets, filtered))
        pull = algebra.clip(gap, np.outer(self.widths, (-1, 1)))
        return algebra.column(state) + algebra.matmul(self.output, algebra.join(offsets, pull))
