"""How far an exported network, run in float32, can be from the exact one.

The networks are evaluated over an algebra of bounds, so the analysis follows the very operations that
are exported. `rounding.accuracy` says what one operation may do.

A policy is bounded by the same rules, but on the tighter enclosures of `rounding.error_algebra`. Stored
folders and their exports hold the numbers that the enclosures here give, so these must not change.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ddneural.algebra import Algebra, Array, Value, Weights
from ddneural.proof.rounding.accuracy import (
    ROUNDOFF,
    SLACK,
    TANH_ERROR,
    TINY,
    cast_error,
    product_error,
    sum_error,
    up,
)
from ddneural.proof.rounding.policies import policy_error
from ddneural.system.networks import Controller
from ddneural.system.policy import Policy

__all__ = [
    "FLOAT32_ASSUMPTION",
    "ROUNDOFF",
    "TANH_ERROR",
    "TINY",
    "evaluation_error",
    "float32_error",
]

FLOAT32_ASSUMPTION = (
    "The runtime computes the exported operations in IEEE float32, rounding to nearest (sums in any order, "
    f"with or without fused multiply-add or denormals), and its tanh is within {TANH_ERROR:g} of the true "
    "one. If an angle is reported whole turns away from its range, the rounding of its wrap counts as "
    "sensor noise."
)


def float32_error(controller: Controller | Policy, ranges: Array) -> Array:
    """For each input, a bound on |exported float32 output − controller(x)| for every real x in `ranges`.

    Infinite where an overflow cannot be ruled out. The exports' angle wrap and their clamp of the state
    are the exact identity on the problem's ranges widened by the sensor noise, so neither adds an error.
    """
    if isinstance(controller, Policy):
        return policy_error(controller, ranges)
    with np.errstate(all="ignore"):
        output = controller.evaluate(_Bounds(), _cast(ranges, 0.0)).settled()
        # The final clip moves a value towards the exact u, which is within the limits, unless u lies
        # between a limit and its inward rounding. The clipped value is then one float32 step from u.
        return _finite_or_infinite(_up(output.error + 2 * ROUNDOFF * output.reach + TINY))


def evaluation_error(
    function: Callable[[Algebra, Value], Value], ranges: Array, state_error: Array | float = 0.0
) -> Array:
    """The same for any tanh network, unclipped, whose float32 state is off by a further `state_error`."""
    with np.errstate(all="ignore"):
        return _finite_or_infinite(function(_Bounds(), _cast(ranges, state_error)).settled().error)


@dataclass(frozen=True, eq=False)
class _Bound:
    """A vector whose exact value is within `radius` of `middle`.

    Its float32 value is a sum that may still grow, since a runtime may merge neighbouring sums and
    reorder their terms. The exact terms' sizes add up to at most `mass` and their errors to at most
    `error`, and in any order no term goes through more than `roundings` roundings.
    """

    middle: Array
    radius: Array
    error: Array
    mass: Array
    roundings: int = 0

    @property
    def reach(self) -> Array:
        return _up(np.abs(self.middle) + self.radius)

    def settled(self) -> "_Bound":
        """Close the sum, so that `error` bounds the distance from the float32 value to the exact one."""
        error, safe = sum_error(self.error, _up(self.mass + self.error), self.roundings)
        return _Bound(self.middle, self.radius, np.where(safe, error, np.inf), self.reach)

    def __add__(self, other: "_Bound") -> "_Bound":
        mass = _up(self.mass + other.mass)
        radius = _up(self.radius + other.radius + SLACK * mass)
        roundings = self.roundings + other.roundings + 1
        return _Bound(self.middle + other.middle, radius, _up(self.error + other.error), mass, roundings)

    def __sub__(self, other: "_Bound") -> "_Bound":
        return self + _Bound(-other.middle, other.radius, other.error, other.mass, other.roundings)

    def __mul__(self, other: "_Bound") -> "_Bound":
        return _product(np.multiply, self.settled(), other.settled(), 1)

    def __getitem__(self, index: int | slice) -> "_Bound":
        whole, rows = self.settled(), index if isinstance(index, slice) else [index]
        return _Bound(whole.middle[rows], whole.radius[rows], whole.error[rows], whole.mass[rows])


class _Bounds:
    def number(self, value: float) -> _Bound:
        return self.column([value])

    def column(self, values: Weights) -> _Bound:
        exact = np.asarray(values, dtype=float)
        size = np.abs(exact)
        return _Bound(exact, np.zeros_like(size), cast_error(size), size)

    def stack(self, scalars: Sequence[_Bound]) -> _Bound:
        parts = [(b.middle, b.radius, b.error, b.mass) for b in map(_Bound.settled, scalars)]
        middle, radius, error, mass = np.concatenate(parts, axis=1)
        return _Bound(middle, radius, error, mass)

    def matmul(self, matrix: Weights, vector: _Bound) -> _Bound:
        # A term is rounded as a product, and then in at most all of the other additions.
        return _product(np.matmul, self.column(matrix).settled(), vector.settled(), len(vector.middle))

    def total(self, vector: _Bound) -> _Bound:
        return self.matmul(np.ones((1, len(vector.middle))), vector)[0]

    def join(self, *vectors: _Bound) -> _Bound:
        return self.stack(vectors)

    def clip(self, value: _Bound, bounds: Array) -> _Bound:
        """Its slope is at most 1, and each end may be either of the two nearest float32 numbers."""
        ends = _cast(bounds, 0.0)
        return replace(ends, error=_up(value.settled().error + 2 * ends.error))

    def larger(self, first: _Bound, second: _Bound) -> _Bound:
        raise ValueError("there is no float32 bound for max")

    def apply(self, function: str, value: _Bound) -> _Bound:
        argument = value.settled()
        if function == "abs":  # exact, with a slope of at most 1
            return _Bound(np.zeros_like(argument.mass), argument.reach, argument.error, argument.reach)
        if function != "tanh":
            raise ValueError(f"there is no float32 bound for {function}")
        # |tanh a| ≤ min(1, |a|), and its slope is at most 1. The tanh of a constant is exported as a
        # constant, rounded from float64, which is closer than TANH_ERROR.
        reach = np.minimum(argument.reach, 1.0)
        return _Bound(np.zeros_like(reach), reach, _up(argument.error + TANH_ERROR), reach)


def _product(times: Callable[[Array, Array], Array], a: _Bound, b: _Bound, roundings: int) -> _Bound:
    mass = _up(times(a.reach, b.reach))
    return _Bound(np.zeros_like(mass), mass, product_error(times, a, b), mass, roundings)


def _cast(ranges: Array, state_error: Array | float) -> _Bound:
    """Any real state within the ranges, rounded to float32."""
    size = np.abs(ranges).max(axis=1)
    radius = _up((ranges[:, 1] - ranges[:, 0]) / 2 + SLACK * size)
    return _Bound(ranges.mean(axis=1), radius, cast_error(size, state_error), size)


def _up(value: Array) -> Array:
    """Above zero too, where a product of sizes has underflowed."""
    return up(value) + 1e-300


def _finite_or_infinite(bound: Array) -> Array:
    return np.where(np.isfinite(bound), bound, np.inf)
