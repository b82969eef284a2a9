"""Matrices enclosed by a middle and a radius, and the test that all of them are positive definite."""

import itertools
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ddneural.algebra import Array

# A sum of k products errs by at most about k · 2⁻⁵³ of its terms' sizes, in any order. This is eight times
# that for the longest sum allowed, which also pays for the rounding of the radius itself.
_LONGEST_SUM = 2**10
_SLACK = 2.0**-40
_TINY = 2.0**-200  # covers underflow


@dataclass(frozen=True, eq=False)
class Ball:
    """Every real array within `radius` of `middle`, entry by entry. Operators follow NumPy's."""

    middle: Array
    radius: Array

    @classmethod
    def exactly(cls, values: ArrayLike) -> "Ball":
        middle = np.asarray(values, dtype=float)
        return cls(middle, np.zeros_like(middle))

    @property
    def size(self) -> Array:
        """At least the absolute value of each entry."""
        return _up(np.abs(self.middle) + self.radius)

    @property
    def mT(self) -> "Ball":
        return Ball(self.middle.swapaxes(-1, -2), self.radius.swapaxes(-1, -2))

    def is_negative(self) -> bool:
        """Whether every entry surely is. Rounding never changes the sign of a sum of two numbers."""
        return bool((self.middle + self.radius < 0).all())

    def sum(self, axis: int) -> "Ball":
        assert self.middle.shape[axis] <= _LONGEST_SUM
        return Ball(self.middle.sum(axis), _up((self.radius + _SLACK * np.abs(self.middle)).sum(axis)))

    def __getitem__(self, index: Any) -> "Ball":
        return Ball(self.middle[index], self.radius[index])

    def __abs__(self) -> "Ball":
        return Ball(np.abs(self.middle), self.radius)

    def __neg__(self) -> "Ball":
        return Ball(-self.middle, self.radius)

    def __add__(self, other: "Ball") -> "Ball":
        middle = self.middle + other.middle
        return Ball(middle, _up(self.radius + other.radius + _SLACK * np.abs(middle)))

    def __sub__(self, other: "Ball") -> "Ball":
        return self + -other

    def __mul__(self, other: "Ball") -> "Ball":
        return self._product(np.multiply, other)

    def __truediv__(self, other: "Ball") -> "Ball":
        """Only by exact numbers."""
        assert not other.radius.any()
        middle = self.middle / other.middle
        return Ball(middle, _up(self.radius / np.abs(other.middle) + _SLACK * np.abs(middle)))

    def __matmul__(self, other: "Ball") -> "Ball":
        assert self.middle.shape[-1] <= _LONGEST_SUM
        return self._product(np.matmul, other)

    def _product(self, times: np.ufunc, other: "Ball") -> "Ball":
        # (a + α)(b + β) − a b = a β + α (b + β).
        size = np.abs(other.middle)
        radius = times(np.abs(self.middle), other.radius + _SLACK * size)
        return Ball(times(self.middle, other.middle), _up(radius + times(self.radius, size + other.radius)))


@np.errstate(all="ignore")
def positive_definite(centres: Ball, slopes: Ball | None = None) -> NDArray[np.bool_]:
    """For each centre, whether centre + Σ δ_k slopes[k] is positive definite for all |δ_k| ≤ 1.

    The shapes are (cells, n, n) and (cells, k, n, n), and the enclosed matrices must be symmetric.
    The least eigenvalue is concave in δ, so the corners decide.
    """
    cells, n, _ = centres.middle.shape
    slopes = Ball.exactly(np.zeros((cells, 0, n, n))) if slopes is None else slopes
    parts = np.concatenate([centres.middle[:, None], slopes.middle], axis=1)
    sizes = np.abs(parts).sum(axis=1)
    errors = centres.radius + slopes.radius.sum(axis=1) + _SLACK * sizes
    errors = np.maximum(errors, errors.swapaxes(1, 2))
    # 2 |x_i x_j| ≤ x_i² s_i / s_j + x_j² s_j / s_i moves the errors to the diagonal.
    diagonal = np.diagonal(sizes, axis1=1, axis2=2)
    scales = np.sqrt(diagonal)
    shifts = scales * (errors / scales[:, None]).sum(axis=2)
    # Cholesky's rounded factor is the exact one of a matrix within (n + 2) 2⁻⁵³ √(a_ii a_jj) of the given.
    assert n <= _LONGEST_SUM
    parts[:, 0, range(n), range(n)] -= _up(shifts + n * _SLACK * diagonal)
    corners = np.array([(1.0, *c) for c in itertools.product((-1.0, 1.0), repeat=parts.shape[1] - 1)])
    matrices = (parts.transpose(2, 3, 0, 1).reshape(-1, parts.shape[1]) @ corners.T).reshape(n, n, -1)
    return np.asarray(_has_cholesky_factor(matrices).reshape(cells, -1).all(axis=1))


def _has_cholesky_factor(matrices: Array) -> NDArray[np.bool_]:
    """Factors (n, n, count) in place. A NaN or an overflow anywhere reaches a pivot."""
    for j in range(len(matrices)):
        matrices[j:, j] -= np.einsum("ikc,kc->ic", matrices[j:, :j], matrices[j, :j])
        matrices[j, j] = np.sqrt(matrices[j, j])
        matrices[j + 1 :, j] /= matrices[j, j]
    pivots = np.diagonal(matrices)
    return np.asarray(((pivots > 0) & (pivots < np.inf)).all(axis=1))


def _up(value: Array) -> Array:
    return value * (1 + _SLACK) + _TINY
