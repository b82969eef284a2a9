"""An estimate of the whole state from the last few readings and inputs, written once for every algebra."""

from dataclasses import dataclass

import numpy as np

from ddneural.algebra import Algebra, Array, Value


@dataclass(frozen=True, eq=False)
class Residuals:
    """Bounds that hold while the observer's window lasts: on |w|, and on |x'|.

    Speeds matter only under jitter.
    """

    forces: Array
    speeds: Array


@dataclass(frozen=True, eq=False)
class Observer:
    """estimate = x* + `gain` (history − its value at rest).

    The history is a row of blocks, the newest first. Each holds one update's readings of the `measured`
    states, and then the input of the update before it. So its memory is finite: after `warm_up` updates,
    nothing that came earlier counts.

    The error is bounded through a linear plant x' = A (x − x*) + B (u − u*) + r, with `dynamics` = [A B].
    What that misses is measured as w = `mixing` r, which keeps a force in its own equation. `residuals`
    hold all over the ranges, for any input within the limits, and then the estimate is within `error`.
    """

    measured: tuple[int, ...]
    gain: Array
    dynamics: Array
    mixing: Array
    residuals: Residuals
    error: Array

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
