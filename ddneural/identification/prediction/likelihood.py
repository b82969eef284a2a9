"""The likeliest parameters, lags and noise levels, by Fisher's scoring with Marquardt's damping."""

import math
from dataclasses import dataclass

import numpy as np

from ddneural.algebra import Array
from ddneural.budget import Budget
from ddneural.identification.prediction.kalman import Innovations, Predictor
from ddneural.identification.samples import Indices, Mask

QUIETEST, _LOUDEST = math.log(1e-8), math.log(10.0)

_LEVEL_STRIDE = 2.0
_LAG_STRIDE = 8.0  # steps
_BLOCKS = 20
_SETTLED = 0.2  # of log-likelihood; one standard error is worth 0.5


@dataclass(frozen=True, eq=False)
class Point:
    """All that a predictor depends on."""

    values: Array
    lag: Array
    levels: Array

    @property
    def vector(self) -> Array:
        return np.concatenate([self.values, self.lag, self.levels])

    def at(self, vector: Array) -> "Point":
        return Point(*np.split(vector, np.cumsum([len(self.values), len(self.lag)])))


@dataclass(frozen=True, eq=False)
class Likelihood:
    """That of the readings `counted`. `free` marks the entries of a point's vector that may move."""

    predictor: Predictor
    restarts: Mask
    counted: Mask
    free: Mask

    def arguments(self, point: Point) -> tuple[Array, Array, Array, Mask]:
        """Those that the predictor's sweeps take."""
        return point.values, point.levels, self.predictor.excerpt.inputs(point.lag), self.restarts

    def innovations(self, point: Point, inputs: Array | None = None) -> Innovations:
        inputs = self.predictor.excerpt.inputs(point.lag) if inputs is None else inputs
        return self.predictor.innovations(point.values, point.levels, inputs, self.restarts)

    def cost(self, point: Point, inputs: Array | None = None) -> float:
        cost = float(self.innovations(point, inputs).surprise[self.counted].sum())
        return cost if math.isfinite(cost) else math.inf

    def maximise(self, point: Point, rounds: int, budget: Budget, by_factors: bool = False) -> Point:
        """`by_factors`, the values keep their signs. That finds their sizes from a guess that knows none."""
        cost, damping = self.cost(point), 1e-4
        low, high = self._bounds(point)
        for _ in range(rounds if math.isfinite(cost) else 0):
            budget.require()
            vector = point.vector
            scores, information = self._scores(point, np.flatnonzero(self.free))
            gradient = np.zeros(len(vector))
            gradient[self.free] = scores.sum(axis=1)
            pinned = ((vector <= low) & (gradient > 0)) | ((vector >= high) & (gradient < 0))
            moving = self.free & ~pinned
            information = information[np.ix_(moving[self.free], moving[self.free])]
            # A level or a lag that has no effect would otherwise leap, and the damping would stall the rest.
            values = np.abs(point.values) if by_factors else np.zeros(len(point.values))
            lags = np.full(len(point.lag), _LAG_STRIDE * self.predictor.excerpt.usual_step)
            stride = Point(values, lags, np.full(len(point.levels), _LEVEL_STRIDE)).vector
            stride[stride == 0] = np.inf
            information += np.diag((np.abs(gradient) / stride)[moving])
            for _ in range(8):
                change = np.zeros(len(vector))
                change[moving] = -_inverse(information, damping) @ gradient[moving]
                change = np.clip(change, -stride, stride)
                scaled = np.flatnonzero(values)
                change[scaled] = vector[scaled] * np.expm1(change[scaled] / vector[scaled])
                trial = point.at(np.clip(vector + change, low, high))
                if (gain := cost - self.cost(trial)) > 0:
                    break
                damping = max(10 * damping, 1e-5)
            else:
                break
            point, cost, damping = trial, cost - gain, max(damping / 30, 1e-10)
            if gain < _SETTLED and damping < 1e-4:
                break
        return point

    def covariance(self, point: Point) -> Array:
        """Of the values and the lags: the larger, direction by direction, of Fisher's and one from blocks."""
        count = len(point.values) + len(point.lag)
        result, free = np.zeros((count, count)), np.flatnonzero(self.free[:count])
        if len(free):
            scores, information = self._scores(point, free)
            frame = _root_of_inverse(information, 1e-14)
            edges = np.unique(np.linspace(0, scores.shape[1], _BLOCKS, endpoint=False).astype(int))
            blocks = frame.T @ np.add.reduceat(scores, edges, axis=1)
            variances, axes = np.linalg.eigh(blocks @ blocks.T)
            spread = frame @ axes * np.sqrt(np.maximum(variances, 1.0))
            result[np.ix_(free, free)] = spread @ spread.T
        return result

    def _scores(self, point: Point, entries: Indices) -> tuple[Array, Array]:
        """Each reading's part of the cost's gradient, in the order of time, and Fisher's information."""
        predictor, counted = self.predictor, self.counted.T
        inputs = predictor.excerpt.inputs(point.lag)
        here = self.innovations(point, inputs)
        errors, variances = here.errors.T[counted], here.variances.T[counted]
        nudges = Point(
            1e-6 * np.maximum(np.abs(point.values), 0.01 * predictor.plant.parameter_scale),
            np.full(len(point.lag), 0.01 * predictor.excerpt.usual_step),
            np.full(len(point.levels), 1e-3),
        ).vector
        shifts, growths = np.zeros((2, len(entries), len(errors)))
        for row, k in enumerate(entries):
            near = point.at(point.vector + nudges * (np.arange(len(nudges)) == k))
            there = self.innovations(near, inputs if np.array_equal(near.lag, point.lag) else None)
            shifts[row] = (there.errors.T[counted] - errors) / np.sqrt(variances) / nudges[k]
            growths[row] = np.log(there.variances.T[counted] / variances) / nudges[k]
        shifts, growths = (np.where(np.abs(table) < 1e100, table, 0.0) for table in (shifts, growths))
        scores = shifts * (errors / np.sqrt(variances)) + growths * (1 - errors**2 / variances) / 2
        return scores, shifts @ shifts.T + growths @ growths.T / 2

    def _bounds(self, point: Point) -> tuple[Array, Array]:
        lags, levels = np.ones(len(point.lag)), np.ones(len(point.levels))
        # The limits themselves stay out of reach, since a mass or a divisor may vanish there.
        least, most = point.values + 0.999 * (self.predictor.plant.limits - point.values)
        low = Point(least, 0 * lags, QUIETEST * levels)
        high = Point(most, np.inf * lags, _LOUDEST * levels)
        if self.predictor.wandering:
            low.levels[-1], high.levels[-1] = -math.log(len(self.restarts)), math.log(0.5)
        return low.vector, high.vector


def _root_of_inverse(information: Array, damping: float) -> Array:
    scale = np.sqrt(np.diag(information))
    scale = np.where(scale > 0, scale, 1.0)
    strengths, axes = np.linalg.eigh(information / scale / scale[:, None])
    root: Array = axes / np.sqrt(np.maximum(strengths, 0.0) + damping) / scale[:, None]
    return root


def _inverse(information: Array, damping: float) -> Array:
    root = _root_of_inverse(information, damping)
    return root @ root.T
