"""Balls as intervals. Vectors lie along the last axis, with one row for each cell."""

from collections.abc import Iterator, Mapping

import numpy as np
from numpy.typing import ArrayLike

from ddneural.algebra import Array
from ddneural.proof.matrices.balls import Ball
from ddneural.proof.rounding.accuracy import up

_UNDERFLOW = 2.0**-200


def between(low: ArrayLike, high: ArrayLike) -> Ball:
    low, high = np.asarray(low, dtype=float), np.asarray(high, dtype=float)
    middle = (low + high) / 2
    return Ball(middle, up(np.maximum(high - middle, middle - low)) + _UNDERFLOW)


def of_rows(rows: Array) -> Ball:
    """From pairs (low, high) along the last axis."""
    return between(rows[..., 0], rows[..., 1])


def around_zero(radius: ArrayLike) -> Ball:
    size = up(np.asarray(radius, dtype=float))
    return Ball(np.zeros_like(size), size)


def ends(ball: Ball) -> tuple[Array, Array]:
    return np.nextafter(ball.middle - ball.radius, -np.inf), np.nextafter(ball.middle + ball.radius, np.inf)


def as_rows(ball: Ball) -> Array:
    """Pairs (low, high) along a new last axis."""
    return np.stack(ends(ball), axis=-1)


def joined(*balls: Ball, axis: int = -1) -> Ball:
    """End to end. Along the last axis, one without cells is repeated for each cell of the others."""
    if axis == -1:
        cells = np.broadcast_shapes(*(ball.middle.shape[:-1] for ball in balls))
        balls = tuple(repeated(ball, cells) for ball in balls)
    return Ball(
        np.concatenate([ball.middle for ball in balls], axis), np.concatenate([b.radius for b in balls], axis)
    )


def repeated(ball: Ball, cells: tuple[int, ...]) -> Ball:
    shape = (*cells, ball.middle.shape[-1])
    if ball.middle.shape == ball.radius.shape == shape:
        return ball
    return Ball(np.broadcast_to(ball.middle, shape), np.broadcast_to(ball.radius, shape))


def hull(first: Ball, second: Ball) -> Ball:
    (a, b), (c, d) = ends(first), ends(second)
    return between(np.minimum(a, c), np.maximum(b, d))


def hull_of_cells(ball: Ball, axis: int = 0) -> Ball:
    low, high = ends(ball)
    return between(low.min(axis), high.max(axis))


def common(first: Ball, second: Ball) -> Ball:
    """Of two balls that hold the same value. Where one has no bound, the other counts."""
    (a, b), (c, d) = ends(first), ends(second)
    return between(np.fmax(a, c), np.fmin(b, d))


def holds_strictly(outer: Ball, inner: Ball) -> bool:
    """False for NaN."""
    return bool((up(np.abs(outer.middle - inner.middle) + inner.radius) < outer.radius).all())


def times(matrix: Array, vectors: Ball) -> Ball:
    return vectors @ Ball.exactly(matrix.T)


class Blocks(Mapping[str, slice]):
    """The named parts of a vector."""

    def __init__(self, **sizes: int) -> None:
        stops = np.cumsum(list(sizes.values())).tolist()
        self._slices = {
            name: slice(stop - sizes[name], stop) for name, stop in zip(sizes, stops, strict=True)
        }
        self.size: int = stops[-1]

    def __getitem__(self, name: str) -> slice:
        return self._slices[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._slices)

    def __len__(self) -> int:
        return len(self._slices)

    def split(self, vectors: Ball) -> dict[str, Ball]:
        return {name: vectors[..., part] for name, part in self.items()}

    def join(self, parts: Mapping[str, Ball]) -> Ball:
        return joined(*(parts[name] for name in self))
