"""The arithmetic over which models, networks and conditions are written once.

Passing another algebra turns the same code into a training loss, a proof obligation or an export.
A *vector* is indexed by component first: `v[i]` is a *scalar*. Both support `+`, `-` and `*`,
element by element. In NumPy a vector has the shape (components, points).
"""

from collections.abc import Callable, Sequence
from fractions import Fraction
from functools import lru_cache
from typing import Any, Protocol, TypeAlias

import numpy as np
from numpy.typing import NDArray

from ddneural.elementary import ELEMENTARY

Array: TypeAlias = NDArray[np.float64]
Value: TypeAlias = Any
"""A scalar or a vector of the algebra in use."""
Weights: TypeAlias = Any
"""A NumPy array; a stand-in for one, or a torch tensor, while it is being trained."""

ROUND_UP = 1 + 2.0**-48
"""A factor on a positive bound that outweighs the few roundings before it."""


class Algebra(Protocol):
    def number(self, value: float) -> Value:
        """A constant scalar."""

    def column(self, values: Weights) -> Value:
        """A constant vector."""

    def stack(self, scalars: Sequence[Value]) -> Value:
        """The vector with these components."""

    def matmul(self, matrix: Weights, vector: Value) -> Value:
        """A constant matrix times a vector."""

    def total(self, vector: Value) -> Value:
        """The sum of the components."""

    def apply(self, function: str, value: Value) -> Value:
        """One of `FUNCTIONS`, element by element."""

    def larger(self, first: Value, second: Value) -> Value:
        """The larger of two scalars."""


FUNCTIONS: dict[str, Callable[[Array], Array]] = {name: entry.evaluate for name, entry in ELEMENTARY.items()}


class NumpyAlgebra:
    """Float64 on many points at once. Outside a function's domain the answer is NaN or infinite."""

    def number(self, value: float) -> Value:
        return np.array([value], dtype=float)

    def column(self, values: Weights) -> Value:
        return np.asarray(values, dtype=float)[:, None]

    def stack(self, scalars: Sequence[Value]) -> Value:
        return np.stack(np.broadcast_arrays(*scalars))

    def matmul(self, matrix: Weights, vector: Value) -> Value:
        return matrix @ vector

    def total(self, vector: Value) -> Value:
        return vector.sum(axis=0)

    def apply(self, function: str, value: Value) -> Value:
        with np.errstate(all="ignore"):
            return FUNCTIONS[function](value)

    def larger(self, first: Value, second: Value) -> Value:
        return np.maximum(first, second)


NUMPY = NumpyAlgebra()


def on_rows(function: Callable[..., Value], *points: Any) -> Array:
    """Evaluate `function(NUMPY, *vectors)` on one point, or on an array with one point a row."""
    arrays = [np.asarray(point, dtype=float) for point in points]
    values = np.asarray(function(NUMPY, *(np.atleast_2d(array).T for array in arrays))).T
    result: Array = values if any(array.ndim > 1 for array in arrays) else values[0]
    return result


def exact_inverse(matrix: Array) -> Array:
    """The inverse as an array of fractions. Raises `ZeroDivisionError` for a singular matrix."""
    return np.array(_inverse(tuple(map(tuple, np.asarray(matrix, dtype=float)))), dtype=object)


@lru_cache(maxsize=32)
def _inverse(matrix: tuple[tuple[float, ...], ...]) -> list[list[Fraction]]:
    n = len(matrix)
    rows = [[Fraction(v) for v in row] for row in np.hstack([matrix, np.eye(n)])]
    for i in range(n):
        pivot = max(range(i, n), key=lambda k: abs(rows[k][i]))
        rows[i], rows[pivot] = rows[pivot], rows[i]
        rows[i] = [value / rows[i][i] for value in rows[i]]
        rows = [
            r if k == i else [a - r[i] * b for a, b in zip(r, rows[i], strict=True)]
            for k, r in enumerate(rows)
        ]
    return [row[n:] for row in rows]
