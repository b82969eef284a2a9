"""How far a term can stray from the straight line between its values at two samples."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import cast

import numpy as np

from ddneural.algebra import Algebra, Array
from ddneural.elementary import ELEMENTARY, nearest_zero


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
        exact, bounds = ELEMENTARY[function].evaluate, ELEMENTARY[function].derivative_bounds
        low = np.minimum(value.start, value.end) - value.error
        high = np.maximum(value.start, value.end) + value.error
        if function == "sign":  # friction that sticks takes any value from −1 to 1
            start, end = exact(value.start), exact(value.end)
            jump = 1 + np.maximum(np.abs(start), np.abs(end))
            return Interpolant(start, end, np.where(nearest_zero(low, high) > 0, 0.0, jump))
        slope, bend = bounds(low, high) if bounds else (np.inf, np.inf)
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
