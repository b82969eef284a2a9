"""Sets that keep track of how their coordinates depend on each other, and affine enclosures of functions."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ddneural.algebra import Array
from ddneural.proof.inequalities.graph import Node
from ddneural.proof.matrices.balls import Ball
from ddneural.proof.native.program import affine_bounds, compile_program

_KEPT, _MOST = 80, 120  # generators after a reduction, and before one
_HALF = Ball.exactly(0.5)


def spread(radius: Array) -> Ball:
    """Any numbers of at most this size."""
    return Ball(np.zeros_like(radius), radius)


def between(rows: Array) -> Ball:
    """Holds the intervals (low, high) along the last axis."""
    low, high = Ball.exactly(rows[..., 0]), Ball.exactly(rows[..., 1])
    return (low + high) * _HALF + spread(((high - low) * _HALF).size)


def ends(ball: Ball) -> Array:
    """(low, high) along a new last axis, rounded outward."""
    sides = np.stack([ball.middle - ball.radius, ball.middle + ball.radius], axis=-1)
    return np.asarray(np.nextafter(sides, (-np.inf, np.inf)))


def joined(balls: Sequence[Ball], axis: int) -> Ball:
    return Ball(*(np.concatenate([getattr(b, key) for b in balls], axis) for key in ("middle", "radius")))


def times(matrix: Ball, vector: Ball) -> Ball:
    """For each cell, its matrix times its vector."""
    return (matrix @ vector[..., None])[..., 0]


class Enclosure:
    """Some functions of the first `dimension` variables of a graph."""

    def __init__(self, outputs: Sequence[Node], dimension: int) -> None:
        self._program = compile_program(outputs, dimension)

    def __call__(self, boxes: Ball) -> tuple[Ball, Ball, Ball]:
        """(A, b, range) for each box: at every v in it the functions lie in A v + b, and in the range.

        A is exact. Where a function may be undefined, its b and its range are not finite.
        """
        sides = ends(boxes)
        centres, slopes, errors, _ = affine_bounds(self._program, sides)
        low, high, slopes = Ball.exactly(sides[..., 0]), Ball.exactly(sides[..., 1]), slopes.swapaxes(1, 2)
        middle, half = (low + high) * _HALF, (high - low) * _HALF
        matrix, value = Ball.exactly(slopes / half.middle[:, None]), Ball(centres, errors)
        # With v = middle + half · δ: slopes δ = A (v − middle) + (slopes − A half) δ.
        rounding = spread((Ball.exactly(slopes) - matrix * half[:, None]).size).sum(2)
        return matrix, value + rounding - times(matrix, middle), value + spread(np.abs(slopes)).sum(2)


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
        return Zonotopes(joined([part.columns for part in parts], 1))

    def constant(self, boxes: Ball) -> "Zonotopes":
        """Coordinates that do not depend on s."""
        cells, _, count = self.columns.middle.shape
        return Zonotopes(Ball.exactly(np.zeros((cells, boxes.middle.shape[-1], count)))).shifted(boxes)

    def hull(self) -> Ball:
        return self.columns[..., 0] + spread(self.columns[..., 1:].size).sum(2)

    def shifted(self, offset: Ball) -> "Zonotopes":
        return Zonotopes(joined([(self.columns[..., 0] + offset)[..., None], self.columns[..., 1:]], 2))

    def mapped(self, matrix: Ball, offset: Ball) -> "Zonotopes":
        return Zonotopes(matrix @ self.columns).shifted(offset)

    def tied(self, rows: slice) -> "Zonotopes":
        """What is unknown of these coordinates becomes one new generator each, so that it can cancel."""
        middle, radius = self.columns.middle, self.columns.radius.copy()
        sizes = spread(radius[:, rows]).sum(2).size
        radius[:, rows] = 0.0
        fresh = np.eye(middle.shape[1])[:, rows] * sizes[:, None]
        return Zonotopes(joined([Ball(middle, radius), Ball.exactly(fresh)], 2))

    def reduced(self) -> "Zonotopes":
        """The smallest generators, G = F C + E, give way to the columns of F times the row sums of |C|.

        That holds for any F and C, since E is enclosed. F is along their principal axes.
        """
        centre, generators = self.columns[..., :1], self.columns[..., 1:]
        if generators.middle.shape[2] <= _MOST:
            return self
        scales = np.abs(generators.middle).sum(axis=2, keepdims=True) + 1e-100
        order = np.argsort(-((generators.middle / scales) ** 2).sum(axis=1, keepdims=True), axis=2)
        ordered = Ball(
            *(np.take_along_axis(part, order, 2) for part in (generators.middle, generators.radius))
        )
        small = ordered[..., _KEPT:]
        scaled = small.middle / scales
        axes = np.linalg.eigh(scaled @ scaled.swapaxes(1, 2))[1]
        frame, weights = Ball.exactly(scales * axes), axes.swapaxes(1, 2) @ scaled
        missed = spread((small - frame @ Ball.exactly(weights)).size).sum(2)
        merged = frame * Ball.exactly(spread(np.abs(weights)).sum(2).size[:, None])
        return Zonotopes(joined([centre, ordered[..., :_KEPT], merged], 2)).shifted(missed)
