"""A part of the logs, on which bounds are tried."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ddneural.algebra import Array
from ddneural.identification.estimate.cheapest_tube import cheapest_scales
from ddneural.identification.estimate.paths import Path, follow
from ddneural.identification.estimate.trace import Trace
from ddneural.problem import Problem
from ddneural.system.model import Model

_QUANTILE, _CALM_QUANTILE = 0.999, 0.995
_LEAST_COST = 1e-4  # of the whole, so that no bound grows for nothing


class Bounds(NamedTuple):
    """The force in each row, and the error of each sensor."""

    forces: Array
    noise: Array

    def times(self, forces: Array | float, noise: Array | float) -> "Bounds":
        return Bounds(self.forces * forces, self.noise * noise)

    def at_least(self, other: "Bounds") -> "Bounds":
        return Bounds(np.fmax(self.forces, other.forces), np.fmax(self.noise, other.noise))

    def beyond(self, other: "Bounds") -> float:
        """The largest ratio to a bound of the other."""
        own, others = np.concatenate(self), np.concatenate(other)
        return float(np.max(own[others > 0] / others[others > 0]))


class Trial:
    """`model` has the intervals and no force. It is linearised along its likeliest path under `rough`."""

    def __init__(self, problem: Problem, model: Model, part: Trace, rough: Bounds) -> None:
        pushed = replace(model, uncertainty=replace(model.bounds, forces=rough.forces))
        self.course, self.samples = follow(problem, pushed, part, rough.noise), part.samples
        self.alone, self.together = self.course.points.freedom(model)

    def misses(self, bounds: Bounds, share: float) -> Array:
        """At each instant. The search ends early at a path that misses at most this share of the samples."""
        alone = self.alone + bounds.forces[:, None]
        return self.course.path(bounds.noise, alone, self.together, share * self.samples).misses

    def likeliest(self, weights: Bounds, quantile: float = _QUANTILE) -> tuple[Path, Bounds]:
        """The path of least squares, with what intervals and friction allow it; and what more it needs."""
        course, free = self.course, self.alone + np.abs(self.together).sum(axis=0)
        path = course.path(weights.noise, free + weights.forces[:, None], self.together[:0])
        path = replace(path, allowed=free + course.friction)
        errors = np.abs(course.line.states - path.states)
        noise = [_peak(own[seen], quantile) for own, seen in zip(errors, course.seen, strict=True)]
        return path, Bounds(needed_forces(path, 0.0, quantile) * (weights.forces > 0), np.array(noise))

    def cheapest(self, near: Bounds, costs: Bounds, least: Bounds, most: Bounds, share: float) -> Bounds:
        """The bounds of least linear cost, each of which fails at about this share of the samples.

        They lie between `least` and `most`. `near` has their rough sizes, and zero where one is not sought.
        """
        alone, n = self.alone + near.forces[:, None], len(near.noise)
        tube, allowed, _ = self.course.tube(near.noise, alone, self.together)
        rows = np.flatnonzero(allowed.any(axis=1))

        def by_columns(bounds: Bounds) -> Array:
            return np.concatenate([bounds.noise, bounds.forces[rows], np.zeros(len(self.together))])

        units = by_columns(near)
        sought, shares = units > 0, np.ones((len(tube.seen), len(units)))
        shares[:, n : n + len(rows)] = near.forces[rows] / np.where(allowed > 0, allowed, alone)[rows].T
        ends = np.where(
            sought, [by_columns(least), by_columns(most)] / np.where(sought, units, 1), [[0], [2]]
        )
        weights = by_columns(costs) * units
        weights = np.maximum(weights / weights.sum(), _LEAST_COST)
        found = units * cheapest_scales(tube, shares * sought, weights, ends, max(share * self.samples, 0.5))
        forces = np.zeros(n)
        forces[rows] = found[n : n + len(rows)]
        return Bounds(forces, found[:n])

    def calm_forces(self, weights: Bounds) -> Array:
        """What the path of least squares needs without the intervals, in the half where they do least."""
        course, free = self.course, self.alone + np.abs(self.together).sum(axis=0)
        path = course.path(weights.noise, weights.forces[:, None] + 0 * free, self.together[:0])
        rows = zip(
            (np.abs(path.forces) - course.friction)[:, course.linked], free[:, course.linked], strict=True
        )
        return np.array([_peak(own[reach <= np.median(reach)], _CALM_QUANTILE) for own, reach in rows])


def needed_forces(path: Path, more: Array | float, quantile: float = _QUANTILE) -> Array:
    """By how much each row's force exceeds what is allowed, and `more`."""
    return np.array([_peak(row, quantile) for row in np.abs(path.forces) - path.allowed - more])


def _peak(values: Array, quantile: float) -> float:
    return max(float(np.quantile(values, quantile)), 0.0) if len(values) else 0.0
