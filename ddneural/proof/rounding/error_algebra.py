"""An algebra of float32 error bounds, on many small boxes of states at once.

Within a small box most ReLUs are known to be on or off and most tanh to be steep or flat, so that far
less error is carried along than over the whole of the ranges. Arrays are [component, box].
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ddneural.algebra import FUNCTIONS, Array, Value, Weights
from ddneural.elementary import ELEMENTARY
from ddneural.proof.rounding.accuracy import (
    FUNCTION_ERROR,
    LARGEST_ANGLE,
    RARE_FUNCTIONS,
    ROUNDOFF,
    SLACK,
    TANH_ERROR,
    TINY,
    cast_error,
    product_error,
    sum_error,
    up,
)


class UnboundedError(ArithmeticError):
    """The message says what may happen within the boxes."""


@dataclass(frozen=True, eq=False)
class Cells:
    """A vector whose exact value is between `low` and `high`.

    Its float32 value is a sum that may still grow, since a runtime may merge neighbouring sums and reorder
    their terms. The exact terms' sizes add up to at most `mass` and their errors to at most `error`, and no
    term goes through more than `roundings` roundings. Where `unsigned`, neither value is below zero.
    """

    low: Array
    high: Array
    error: Array
    mass: Array
    roundings: Value = 0
    unsigned: Value = False

    @classmethod
    def closed(cls, low: Array, high: Array, error: Array, unsigned: Value = False) -> "Cells":
        low, high, error = np.broadcast_arrays(np.where(unsigned, np.maximum(low, 0.0), low), high, error)
        return cls(low, high, error, np.maximum(-low, high), 0, unsigned)

    @classmethod
    def cast(cls, low: Array, high: Array, error: Array | float = 0.0) -> "Cells":
        """Real numbers that are off by `error`, rounded to float32."""
        return cls.closed(low, high, cast_error(np.maximum(-low, high), error), low >= error)

    @property
    def reach(self) -> Array:
        return np.maximum(-self.low, self.high)

    @property
    def span(self) -> tuple[Array, Array]:
        """Holds both the exact and the float32 value of a sum that is settled."""
        margin = self.error + SLACK * (self.reach + self.error)
        low = self.low - margin
        return np.where(self.unsigned, np.maximum(low, 0.0), low), self.high + margin

    def settled(self) -> "Cells":
        """Close the sum, so that `error` bounds the distance from the float32 value to the exact one."""
        error, safe = sum_error(self.error, self.mass + self.error, self.roundings)
        if not safe.all():
            raise UnboundedError("a value may overflow float32")
        return Cells.closed(self.low, self.high, error, self.unsigned)

    def __add__(self, other: "Cells") -> "Cells":
        mass = up(self.mass + other.mass)
        low, high = self.low + other.low - SLACK * mass, self.high + other.high + SLACK * mass
        roundings = self.roundings + other.roundings + 1
        return Cells(low, high, up(self.error + other.error), mass, roundings, self.unsigned & other.unsigned)

    def __neg__(self) -> "Cells":
        return replace(self, low=-self.high, high=-self.low, unsigned=False)

    def __sub__(self, other: "Cells") -> "Cells":
        return self + -other

    def __mul__(self, other: "Cells") -> "Cells":
        if (other.low == 1).all() and (other.high == 1).all() and not other.error.any():
            return replace(self, roundings=self.roundings + 1)  # a runtime may drop it, and go on adding
        a, b = self.settled(), other.settled()
        corners = np.array([x * y for x in (a.low, a.high) for y in (b.low, b.high)])
        mass, error = up(a.reach * b.reach), product_error(np.multiply, a, b)
        low, high = corners.min(axis=0) - SLACK * mass, corners.max(axis=0) + SLACK * mass
        unsigned = (self is other) | (a.unsigned & b.unsigned)
        return Cells(np.where(unsigned, np.maximum(low, 0.0), low), high, error, mass, 1, unsigned)

    def __getitem__(self, index: int | slice) -> "Cells":
        rows = index if isinstance(index, slice) else [index]
        return Cells.closed(*(part[rows] for part in _parts(self)))


class CellAlgebra:
    def number(self, value: float) -> Cells:
        return self.column([value])

    def column(self, values: Weights) -> Cells:
        exact = np.asarray(values, dtype=float)[:, None]
        return Cells.closed(exact, exact, _storage_error(exact), exact >= 0)

    def stack(self, scalars: Sequence[Cells]) -> Cells:
        columns = zip(*map(_parts, scalars), strict=True)
        return Cells.closed(*(np.concatenate(np.broadcast_arrays(*parts)) for parts in columns))

    def join(self, *vectors: Cells) -> Cells:
        parts = [_parts(vector) for vector in vectors]
        boxes = max(own[0].shape[1] for own in parts)
        wide = ([np.broadcast_to(part, (len(part), boxes)) for part in own] for own in parts)
        return Cells.closed(*map(np.concatenate, zip(*wide, strict=True)))

    def matmul(self, matrix: Weights, vector: Cells) -> Cells:
        v, size, stored = vector.settled(), np.abs(matrix), _storage_error(matrix)
        mass = up(size @ v.reach)
        middle, radius = matrix @ ((v.low + v.high) / 2), size @ ((v.high - v.low) / 2) + 2 * SLACK * mass
        error = size @ v.error + (stored @ (v.reach + v.error) if stored.any() else 0.0)
        # A term is rounded as a product, and then in at most all of the other additions. Adding an exact
        # zero rounds nothing. Two more allow for a neighbouring factor that a runtime moves into the sum.
        roundings = np.count_nonzero(v.reach + v.error, axis=0) + 2
        return Cells(middle - radius, middle + radius, up(error), mass, roundings)

    def total(self, vector: Cells) -> Cells:
        return self.matmul(np.ones((1, len(vector.low))), vector)

    def larger(self, first: Cells, second: Cells) -> Cells:
        """It rounds nothing, and an operand that is surely the smaller passes on no error."""
        a, b = first.settled(), second.settled()
        errors = (np.where(own.span[1] < other.span[0], 0.0, own.error) for own, other in ((a, b), (b, a)))
        low, high = np.maximum(a.low, b.low), np.maximum(a.high, b.high)
        return Cells.closed(low, high, up(np.maximum(*errors) + TINY), a.unsigned | b.unsigned)

    def clip(self, value: Cells, bounds: Array) -> Cells:
        """Each end may be either of the two nearest float32 numbers."""
        v, (floor, ceiling) = value.settled(), bounds.T[:, :, None]
        low, high = np.clip(v.low, floor, ceiling), np.clip(v.high, floor, ceiling)
        step = 3 * ROUNDOFF * np.maximum(-low, high) + TINY
        least, most = v.span
        held = (least >= ceiling + step) | (most <= floor - step)
        near = (high >= ceiling - step) | (low <= floor + step)
        return Cells.closed(low, high, up(np.where(held, 0.0, v.error) + np.where(near, step, TINY)))

    def apply(self, function: str, value: Cells) -> Cells:
        if function == "tan":  # as it is exported
            return self.apply("sin", value) * self.apply("reciprocal", self.apply("cos", value))
        v = value.settled()
        least, most = v.span
        if function == "relu":
            error = np.where(most < 0, 0.0, v.error + TINY)
            return Cells.closed(v.low, np.maximum(v.high, 0.0), error, True)
        if function == "abs":
            return Cells.closed(np.maximum(v.low, -v.high), v.reach, v.error + TINY, True)
        carried = v.error + TINY  # a function may read a denormal as zero
        gap = np.maximum(np.maximum(least, -most) - TINY, 0.0) * (1 - SLACK)  # from zero
        if function in ("sin", "cos"):
            if not (np.maximum(-least, most) <= LARGEST_ANGLE).all():
                raise UnboundedError(f"an angle may exceed {LARGEST_ANGLE:g} rad")
            low, high = _wave(function, v.low, v.high)
            return Cells.closed(low, high, up(carried + FUNCTION_ERROR))
        slope = _steepest(function, least, most, gap)
        ends = FUNCTIONS[function](v.low), FUNCTIONS[function](v.high)  # all of these are monotonic
        low, high = np.minimum(*ends), np.maximum(*ends)
        low, high = low - SLACK * np.abs(low), high + SLACK * np.abs(high) + 1e-300
        carried = np.minimum(slope * carried, np.sqrt(carried)) if function == "sqrt" else slope * carried
        size = np.maximum(np.maximum(-low, high) + carried, 1.0 if function == "log" else 0.0)
        size = np.ones(1) if function in RARE_FUNCTIONS else size
        own = TANH_ERROR if function == "tanh" else FUNCTION_ERROR * size + TINY
        return Cells.closed(low, high, up(carried + own))


CELLS = CellAlgebra()


def _steepest(function: str, least: Array, most: Array, gap: Array) -> Value:
    """The largest slope between `least` and `most`, where the function must be defined."""
    if function == "reciprocal" and not (gap > 0).all():
        raise UnboundedError("a divisor, or the cosine in a tan(), may be zero")
    if function == "log" and not ((least > 0) & (gap > 0)).all():
        raise UnboundedError("the argument of log(), or the base of a power, may not be above zero")
    if function == "sqrt" and not (least >= 0).all():
        raise UnboundedError("the argument of sqrt() may be below zero")
    if (steepest := ELEMENTARY[function].steepest) is None:
        raise UnboundedError(f"{function}() has no bound on its rounding error")
    return steepest(gap, most + TINY)


def _wave(function: str, low: Array, high: Array) -> tuple[Array, Array]:
    """The range of sin or cos: that of the ends, or ±1 where a crest or a trough may lie between them."""
    ends = FUNCTIONS[function](low), FUNCTIONS[function](high)
    crest = 0.25 if function == "sin" else 0.0

    def passes(turn: float) -> Value:
        return np.floor(high / (2 * np.pi) - turn + SLACK) >= low / (2 * np.pi) - turn - SLACK

    return (
        np.where(passes(crest + 0.5), -1.0, np.minimum(*ends) - SLACK),
        np.where(passes(crest), 1.0, np.maximum(*ends) + SLACK),
    )


def _storage_error(exact: Array) -> Array:
    """Zero for a float32 number, unless it is a denormal."""
    error: Array = np.abs(exact.astype(np.float32) - exact) + TINY * ((exact != 0) & (np.abs(exact) < TINY))
    return error


def _parts(value: Cells) -> tuple[Array, ...]:
    whole = value.settled()
    return tuple(np.broadcast_arrays(whole.low, whole.high, whole.error, whole.unsigned))
