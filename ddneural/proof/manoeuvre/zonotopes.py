"""Sets that keep track of how their coordinates depend on each other, and affine enclosures of functions."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ddneural.algebra import Array
from ddneural.proof.inequalities.graph import Node
from ddneural.proof.matrices.balls import Ball
from ddneural.proof.matrices.spans import around_zero, as_rows, joined
from ddneural.proof.native.program import compile_program, quadratic_bounds

_KEPT, _MOST = 100, 160  # generators after a reduction, and before one
_MATCHES, _THINNEST = 4, 1e-8
_HALF = Ball.exactly(0.5)


def times(matrix: Ball, vector: Ball) -> Ball:
    """For each cell, its matrix times its vector."""
    return (matrix @ vector[..., None])[..., 0]


def reach(generators: Ball) -> Ball:
    """Holds G s for every |s| ≤ 1."""
    return around_zero(generators.size).sum(2)


def merged(generators: Ball) -> tuple[Ball, Ball]:
    """As many generators as coordinates, and a box, which together hold G s for every |s| ≤ 1.

    With G = F C + E they are the columns of F times the row sums of |C|, and the box is that of E. This
    holds for any F and C. F is along the principal axes of G, with each coordinate in units of its reach.
    """
    scales = _scales(generators)
    scaled = generators.middle / scales
    axes = np.linalg.eigh(scaled @ scaled.swapaxes(1, 2))[1]
    frame, weights = Ball.exactly(scales * axes), Ball.exactly(axes.swapaxes(1, 2) @ scaled)
    return frame * Ball.exactly(reach(weights).size[:, None]), reach(generators - frame @ weights)


def _scales(generators: Ball) -> Array:
    return np.asarray(np.abs(generators.middle).sum(axis=2, keepdims=True) + 1e-100)


class Affine(NamedTuple):
    """At every v of a cell's box, the values lie in matrix v + offset + curves β for some |β| ≤ 1.

    They also lie in `values`. The matrix is exact. Where a value may be undefined, its offset is not finite.
    """

    matrix: Ball
    offset: Ball
    curves: Ball
    values: Ball


class Enclosure:
    """Some functions of the first `dimension` variables of a graph."""

    def __init__(self, outputs: Sequence[Node], dimension: int) -> None:
        self._program = compile_program(outputs, dimension)

    def __call__(self, boxes: Ball) -> Affine:
        sides = as_rows(boxes)
        centres, linear, quadratic, errors = quadratic_bounds(self._program, sides)
        low, high = Ball.exactly(sides[..., 0]), Ball.exactly(sides[..., 1])
        middle, half, value = (low + high) * _HALF, (high - low) * _HALF, Ball(centres, errors)
        slopes, curves = Ball.exactly(linear).mT, Ball.exactly(quadratic).mT
        matrix = Ball.exactly(slopes.middle / half.middle[:, None])
        # With v = middle + half · δ: slopes δ = matrix (v − middle) + (slopes − matrix half) δ.
        offset = value + reach(slopes - matrix * half[:, None]) - times(matrix, middle)
        return Affine(matrix, offset, curves, value + reach(slopes) + reach(curves))


@dataclass(frozen=True, eq=False)
class Zonotopes:
    """For each cell, the points c + G s with |s| ≤ 1, where (c, G) is any matrix of `columns`.

    `columns` has the shape (cells, coordinates, 1 + generators). Sets that are made from one another by
    `mapped` and by slicing share their s, and so may be joined.
    """

    columns: Ball

    @classmethod
    def of(cls, boxes: Ball) -> "Zonotopes":
        return cls(boxes[..., None]).tied(slice(None))

    def __getitem__(self, rows: slice) -> "Zonotopes":
        return Zonotopes(self.columns[:, rows])

    @staticmethod
    def join(*parts: "Zonotopes") -> "Zonotopes":
        return Zonotopes(joined(*(part.columns for part in parts), axis=1))

    def constant(self, boxes: Ball) -> "Zonotopes":
        """Coordinates that do not depend on s."""
        cells, _, count = self.columns.middle.shape
        return Zonotopes(Ball.exactly(np.zeros((cells, boxes.middle.shape[-1], count)))).shifted(boxes)

    def hull(self) -> Ball:
        return self.columns[..., 0] + reach(self.columns[..., 1:])

    def shifted(self, offset: Ball) -> "Zonotopes":
        return Zonotopes(joined((self.columns[..., 0] + offset)[..., None], self.columns[..., 1:], axis=2))

    def mapped(self, matrix: Ball, offset: Ball) -> "Zonotopes":
        return Zonotopes(matrix @ self.columns).shifted(offset)

    def tied(self, rows: slice) -> "Zonotopes":
        """What is unknown of these coordinates becomes one new generator each, so that it can cancel."""
        middle, radius = self.columns.middle, self.columns.radius.copy()
        sizes = around_zero(radius[:, rows]).sum(2).size
        radius[:, rows] = 0.0
        fresh = np.eye(middle.shape[1])[:, rows] * sizes[:, None]
        return Zonotopes(joined(Ball(middle, radius), Ball.exactly(fresh), axis=2))

    def widened(self, generators: Ball) -> "Zonotopes":
        """With further generators in the first coordinates."""
        rows = ((0, 0), (0, self.columns.middle.shape[1] - generators.middle.shape[1]), (0, 0))
        fresh = Ball(np.pad(generators.middle, rows), np.pad(generators.radius, rows))
        return Zonotopes(joined(self.columns, fresh, axis=2))

    def reduced(self) -> "Zonotopes":
        """If there are too many generators, the smallest, G = K C + E, go into the kept ones, K.

        Each of K grows by its row sum of |C|, and E is `merged`. That holds for any C.
        """
        centre, generators = self.columns[..., :1], self.columns[..., 1:]
        if generators.middle.shape[2] <= _MOST:
            return self
        round_ = _whitened(generators.middle / _scales(generators))
        order = np.argsort(-(round_**2).sum(axis=1, keepdims=True), axis=2)
        middle, radius, round_ = (
            np.take_along_axis(part, order, 2) for part in (generators.middle, generators.radius, round_)
        )
        kept, small = Ball(middle, radius)[..., :_KEPT], Ball(middle, radius)[..., _KEPT:]
        weights = Ball.exactly(_matched(round_[..., :_KEPT], round_[..., _KEPT:]))
        grown = kept * Ball.exactly((Ball.exactly(1.0) + reach(weights)).size[:, None])
        few, missed = merged(small - kept @ weights)
        return Zonotopes(joined(centre, grown, few, axis=2)).shifted(missed)


def _whitened(generators: Array) -> Array:
    """In coordinates in which the set is about round, so that its thin directions count as much as any."""
    variances, axes = np.linalg.eigh(generators @ generators.swapaxes(1, 2))
    return np.asarray(axes.swapaxes(1, 2) @ generators / np.sqrt(np.abs(variances) + _THINNEST)[..., None])


def _matched(kept: Array, small: Array) -> Array:
    """A sparse C with small ≈ kept C, by matching pursuit: each goes to the most nearly parallel."""
    lengths = np.linalg.norm(kept, axis=1)[..., None] + 1e-100
    units, weights = kept.swapaxes(1, 2) / lengths, np.zeros((len(kept), kept.shape[2], small.shape[2]))
    for _ in range(_MATCHES):
        along = units @ (small - units.swapaxes(1, 2) @ weights)
        best = np.abs(along).argmax(axis=1, keepdims=True)
        np.put_along_axis(weights, best, np.take_along_axis(weights + along, best, 1), 1)
    return np.asarray(weights / lengths)
