"""Two sets of hard points, in the region and on the faces, kept hard by PGD and by random challengers."""

import math
from collections.abc import Callable

import numpy as np

from ddneural.algebra import Value
from ddneural.synthesis.training.region_samples import RegionSamples

Score = Callable[[Value], Value]

_FIRST_STRIDE, _QUICKER_OR_SLOWER = 0.02, np.array([1.4, 0.5], np.float32)


class Adversary:
    """The first `pending` of a point's unknowns stand for η, whose worst values do not lie at the corners."""

    def __init__(self, samples: RegionSamples, size: int, unknowns: int, pending: int = 0) -> None:
        self.pending = pending
        self.samples, self.unknowns, self.n = samples, unknowns, len(samples.low)
        self.hard = self.points(samples.probes(2 * size))
        self.faces, self._free = samples.on_faces(size)
        self._headings = np.zeros_like(self.hard[: self.n])
        self._strides = np.full_like(self._headings[0], _FIRST_STRIDE)
        self._shape = self._unshape = np.eye(self.n, dtype=self.hard.dtype)

    def points(self, offsets: Value) -> Value:
        """The offsets, each with a random corner of the unknowns."""
        if not self.unknowns:
            return offsets
        count = offsets.shape[1]
        drawn = 2 * self.samples.uniform(self.pending, count) - 1
        pending = np.copysign(np.maximum(1.3 * np.abs(drawn) - 0.3, 0) ** 2, drawn)
        return np.concatenate([offsets, pending, self.samples.signs(self.unknowns - self.pending, count)])

    def climb(self, uphill: Value, ridge_points: float) -> None:
        """One projected step along the loss's gradient, which the training step has already paid for.

        Under a fast controller the faults lie on a thin ridge. The fraction `ridge_points` follow it,
        by slowing down whenever they turn back; the others take strides of random lengths.
        """
        samples, n, count = self.samples, self.n, self.hard.shape[1]
        uphill = uphill[:, : count + self.faces.shape[1]]
        uphill = np.where(np.isfinite(uphill), uphill, 0)
        pull = uphill[:n]
        pull[:, count:] *= self._free
        white = self._shape.T @ (pull / (np.abs(pull).max(0) + 1e-36))
        white /= _lengths(white) + 1e-30
        strides = 0.1 * np.exp(math.log(0.02) * samples.uniform(pull.shape[1]))
        onward = (white[:, :count] * self._headings).sum(0) >= 0
        self._strides = (self._strides * np.where(onward, *_QUICKER_OR_SLOWER)).clip(0.001, 0.1)
        self._headings, trackers = white[:, :count], int(ridge_points * count)
        strides[:trackers] = self._strides[:trackers]
        moves = self._shape @ (white * strides)
        reach = _lengths(self._unshape @ self.hard[:n])
        moved = self.hard[:n] + moves[:, :count] * np.minimum(reach, 1.0)
        # Too near the equilibrium, V'/V is only rounding.
        self.hard[:n] = samples.confined(moved * (0.004 / (reach + 1e-12)).clip(1.0, 2.0))
        self.faces = samples.confined(self.faces + moves[:, count:] * self._free)
        if self.unknowns:
            moves = 0.5 * np.sign(uphill[n:, :count])
            moves[: self.pending] *= 0.3 * samples.uniform(self.pending, count) ** 2
            self.hard[n:] = (self.hard[n:] + moves).clip(-1.0, 1.0)

    def challenge(self, violation: Score, value: Score, further: Value = None) -> None:
        """Each kept point meets a few fresh ones, the `further` offsets among them, and the hardest stays."""
        samples, count = self.samples, self.faces.shape[1]
        self._shape = samples.shape()
        self._unshape = np.linalg.inv(self._shape)
        fresh = samples.probes(8 * count).take(samples.rng.permutation(8 * count), 1)
        if further is not None:
            fresh[:, : further.shape[1]] = further
        rivals = np.concatenate([self.hard, self.points(fresh)], 1)
        winners = self._winners(violation(rivals), 2 * count)
        self.hard, new = rivals.take(winners, 1), winners >= 2 * count
        self._headings[:, new], self._strides[new] = 0.0, _FIRST_STRIDE
        faces, free = (
            np.concatenate(pair, 1)
            for pair in zip((self.faces, self._free), samples.on_faces(3 * count), strict=True)
        )
        winners = self._winners(-value(faces), count)
        self.faces, self._free = faces.take(winners, 1), free.take(winners, 1)

    def _winners(self, scores: Value, count: int) -> Value:
        scores = scores.reshape(-1, count)
        scores[0, self.samples.uniform(count) < 0.04] = -np.inf  # Turnover keeps the set varied.
        return scores.argmax(0) * count + np.arange(count)


def _lengths(columns: Value) -> Value:
    return np.sqrt((columns * columns).sum(0))
