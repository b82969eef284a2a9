"""Whether a plant moves in continuous time or in steps. Each kind answers for itself.

Both are written as x' = f(x, u). In discrete time, x' stands for (next(x) − x) / step.
"""

import operator
from collections.abc import Callable
from dataclasses import dataclass
from fractions import Fraction
from functools import reduce

import numpy as np
from numpy.typing import ArrayLike

from ddneural.algebra import Array, Value

Field = Callable[[Value, float], Value]
"""From the state, and the share of the time that has passed, to x'."""


@dataclass(frozen=True)
class TimeBase:
    """Continuous time."""

    def over_step(self, start: Value, end: Value) -> Value:
        """What stands for a whole step between two samples."""
        return (start + end) / 2

    def durations(self, logged: Array) -> Array:
        """Of steps between samples whose stamps are so far apart."""
        return logged

    def rounded(self, seconds: Value) -> Value:
        """To a time at which something can happen."""
        return seconds

    def typed(self, seconds: float) -> float:
        """About so many, as one would write them in a problem file."""
        return float(f"{seconds:.2g}")

    def exact(self, *seconds: float) -> Fraction:
        """Their sum with no rounding, in the unit in which this time is counted."""
        return sum(map(Fraction, seconds), Fraction(0))

    def pieces(self, seconds: float, wanted: float) -> int:
        """Into how many this time is cut, for a method that would like so many."""
        return int(wanted)

    def advanced(self, field: Field, state: Value, seconds: Value, parts: int = 1) -> Value:
        """After one step between samples, by Runge and Kutta's classical rule in so many parts."""
        h = seconds / parts
        for k in range(parts):
            a = field(state, k / parts)
            b = field(state + h / 2 * a, (k + 0.5) / parts)
            c = field(state + h / 2 * b, (k + 0.5) / parts)
            state = state + h / 6 * (a + 2 * (b + c) + field(state + h * c, (k + 1) / parts))
        return state

    def halfway_and_whole(self, unit: Value, turn: Value, parts: int) -> tuple[Value, Value]:
        """About what a step leaves of a push within it, and of the state. `turn` is A times its length."""
        part = turn / parts / 2
        half = reduce(operator.matmul, [unit + part + part @ part / 2] * parts)
        return half, half @ half

    def hold(self, dynamics: Array, seconds: float) -> Array:
        """[Φ Γ] of x' = `dynamics` (x, v), for a v that is held so long."""
        n, size = dynamics.shape
        return self._transition(np.vstack([dynamics, np.zeros((size - n, size))]), seconds)[:n]

    def poles(self, eigenvalues: ArrayLike, least: float = 1e-12) -> Value:
        """In 1/s, from those of ∂x'/∂x. A step is taken to leave at `least` so much of any mode."""
        return eigenvalues

    def _transition(self, matrix: Array, seconds: float) -> Array:
        from scipy.linalg import expm

        return np.asarray(expm(matrix * seconds))


@dataclass(frozen=True)
class Steps(TimeBase):
    step: float

    def over_step(self, start: Value, end: Value) -> Value:
        return start

    def durations(self, logged: Array) -> Array:
        return np.full(len(logged), self.step)

    def rounded(self, seconds: Value) -> Value:
        return np.round(seconds / self.step) * self.step

    def typed(self, seconds: float) -> float:
        return float(f"{max(self.rounded(seconds), self.step):.12g}")

    def exact(self, *seconds: float) -> Fraction:
        return Fraction(round(sum(seconds) / self.step))

    def pieces(self, seconds: float, wanted: float) -> int:
        return round(seconds / self.step)

    def advanced(self, field: Field, state: Value, seconds: Value, parts: int = 1) -> Value:
        return state + seconds * field(state, 0.5)

    def halfway_and_whole(self, unit: Value, turn: Value, parts: int) -> tuple[Value, Value]:
        return unit, unit + turn

    def poles(self, eigenvalues: ArrayLike, least: float = 1e-12) -> Value:
        factors = 1 + self.step * np.asarray(eigenvalues)
        return (np.log(np.maximum(np.abs(factors), least)) + 1j * np.angle(factors)) / self.step

    def _transition(self, matrix: Array, seconds: float) -> Array:
        return np.linalg.matrix_power(np.eye(len(matrix)) + self.step * matrix, round(seconds / self.step))


def time_base_of(step: float | None) -> TimeBase:
    return Steps(step) if step else TimeBase()
