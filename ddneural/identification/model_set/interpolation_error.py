"""How far a term can stray from the straight line between its values at two samples."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import cast

import numpy as np

from ddneural.algebra import FUNCTIONS, Algebra, Array


@dataclass(frozen=True)
class Interpolant:
    """A quantity that stays within `error` of the line from `start` to `end` during a step.

    `error` is NaN or infinite where nothing can be said. Rounding is left to the caller.
    """

    start: Array
    end: Array
    error: Array

    @property
    def rise(self) -> Array:
        return np.abs(self.end - self.start)

    @property
    def size(self) -> Array:
        return np.maximum(np.abs(self.start), np.abs(self.end))

    def __neg__(self) -> "Interpolant":
        return Interpolant(-self.start, -self.end, self.error)

    def __add__(self, other: "Interpolant") -> "Interpolant":
        return Interpolant(self.start + other.start, self.end + other.end, self.error + other.error)

    def __sub__(self, other: "Interpolant") -> "Interpolant":
        return self + -other

    def __mul__(self, other: "Interpolant") -> "Interpolant":
        # A product of two lines leaves its own interpolant by s (1 − s) times the product of their rises.
        error = self.rise * other.rise / 4 + self.size * other.error + (other.size + other.error) * self.error
        return Interpolant(self.start * other.start, self.end * other.end, error)


def _wave(slope: Callable[[Array], Array]) -> Callable[[Array, Array], tuple[Array, Array]]:
    def bounds(low: Array, high: Array) -> tuple[Array, Array]:
        return np.minimum(np.abs(slope((low + high) / 2)) + (high - low) / 2, 1.0), np.ones(1)

    return bounds


def _nearest_zero(low: Array, high: Array) -> Array:
    return np.maximum(np.maximum(low, -high), 0.0)


def _tan(low: Array, high: Array) -> tuple[Array, Array]:
    one_branch = np.floor(low / np.pi + 0.5) == np.floor(high / np.pi + 0.5)
    largest = np.where(one_branch, np.maximum(np.abs(np.tan(low)), np.abs(np.tan(high))), np.inf)
    return 1 + largest**2, 2 * largest * (1 + largest**2)


def _atan(low: Array, high: Array) -> tuple[Array, Array]:
    slope = 1 / (1 + _nearest_zero(low, high) ** 2)
    return slope, np.minimum(2 * slope**1.5, 0.65)


def _tanh(low: Array, high: Array) -> tuple[Array, Array]:
    slope = 1 / np.cosh(_nearest_zero(low, high)) ** 2
    return slope, np.minimum(2 * slope, 0.77)


def _power(exponent: float, slope: float, bend: float) -> Callable[[Array, Array], tuple[Array, Array]]:
    def bounds(low: Array, high: Array) -> tuple[Array, Array]:
        nearest = _nearest_zero(low, high)
        return slope * nearest ** (exponent - 1), bend * nearest ** (exponent - 2)

    return bounds


def _unless_zero_inside(low: Array, high: Array) -> Array:
    return np.where(_nearest_zero(low, high) > 0, 0.0, np.inf)


# Bounds on |f'| and |f''| from low to high.
_DERIVATIVES: dict[str, Callable[[Array, Array], tuple[Array, Array]]] = {
    "sin": _wave(np.cos),
    "cos": _wave(np.sin),
    "tan": _tan,
    "atan": _atan,
    "tanh": _tanh,
    "exp": lambda low, high: (np.exp(high), np.exp(high)),
    "log": _power(0.0, 1.0, 1.0),
    "sqrt": _power(0.5, 0.5, 0.25),
    "reciprocal": _power(-1.0, 1.0, 2.0),
    "abs": lambda low, high: (np.ones(1), _unless_zero_inside(low, high)),
}


class _InterpolantAlgebra:
    """The part of `Algebra` that terms use."""

    def number(self, value: float) -> Interpolant:
        return Interpolant(np.array([value]), np.array([value]), np.zeros(1))

    def stack(self, scalars: Sequence[Interpolant]) -> Sequence[Interpolant]:
        return scalars

    def larger(self, first: Interpolant, second: Interpolant) -> Interpolant:
        gap = first - second
        first_wins = np.minimum(gap.start, gap.end) >= gap.error
        second_wins = np.maximum(gap.start, gap.end) <= -gap.error
        # Where two lines cross, the larger leaves its own interpolant by at most a quarter of the gap's rise.
        either = np.maximum(first.error, second.error) + gap.rise / 4
        error = np.where(first_wins, first.error, np.where(second_wins, second.error, either))
        return Interpolant(np.maximum(first.start, second.start), np.maximum(first.end, second.end), error)

    def apply(self, function: str, value: Interpolant) -> Interpolant:
        exact = FUNCTIONS[function]
        low = np.minimum(value.start, value.end) - value.error
        high = np.maximum(value.start, value.end) + value.error
        if function == "sign":  # friction that sticks takes any value from −1 to 1
            start, end = exact(value.start), exact(value.end)
            jump = 1 + np.maximum(np.abs(start), np.abs(end))
            return Interpolant(start, end, np.where(_nearest_zero(low, high) > 0, 0.0, jump))
        slope, bend = _DERIVATIVES[function](low, high)
        error = slope * value.error + bend * value.rise**2 / 8
        # The function and its linear interpolant both lie in the range of its values, which also serves at a
        # kink.
        if function in ("atan", "tanh", "sqrt"):
            floor = np.maximum(low, 0.0) if function == "sqrt" else low
            error = np.fmin(error, exact(high) - exact(floor))
        elif function in ("sin", "cos", "abs"):
            error = np.fmin(error, high - low)
        return Interpolant(exact(value.start), exact(value.end), error)


INTERPOLANTS = cast(Algebra, _InterpolantAlgebra())


def named_interpolants(names: Sequence[str], signals: Interpolant) -> dict[str, Interpolant]:
    return {
        name: Interpolant(signals.start[i], signals.end[i], signals.error[i]) for i, name in enumerate(names)
    }
