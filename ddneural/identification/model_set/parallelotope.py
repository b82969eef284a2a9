"""A parallelotope around all the coefficients that satisfy the constraints.

A crude one comes from least squares. Each pass takes the last as its unit cube, bounds the polytope
along many directions, and keeps those that enclose the least volume. Any pass may be the last.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ddneural.algebra import Array
from ddneural.budget import Budget
from ddneural.identification.model_set.constraints import Constraints
from ddneural.identification.model_set.linear_programs import Maxima, maximise
from ddneural.identification.regression import solve
from ddneural.identification.samples import Indices, chunks

_PASSES = 12
_SAMPLE = 4000  # constraints that suffice to rule out most of the others
# Every constraint is eased by this share of its numbers. That covers the rounding of the constraint itself,
# and leaves room around each true solution for the rounding of the centre and the generators.
_EASE = 1e-12


class InconsistentError(Exception):
    """No coefficients satisfy the constraints."""


class UnboundedError(Exception):
    """The terms are too uncertain for the constraints to confine the coefficients."""


@dataclass(frozen=True, eq=False)
class Enclosure:
    """Every solution is `centre + generators @ s` with |s| ≤ 1, and lies between `low` and `high`.

    `inside` is a point well within the polytope, as far as floating point can tell.
    """

    centre: Array
    generators: Array
    low: Array
    high: Array
    inside: Array

    @property
    def largest(self) -> Array:
        return np.maximum(np.abs(self.low), np.abs(self.high))


def enclose(constraints: Constraints, guess: Array, budget: Budget) -> Enclosure:
    enclosure = _first_enclosure(constraints, guess)
    if len(constraints) > _SAMPLE:
        enclosure, _ = _tighten(
            enclosure, *_half_spaces(constraints.select(_thinned(constraints)), enclosure)
        )
    previous = math.inf
    for _ in range(_PASSES):
        budget.require()
        normals, offsets = _half_spaces(constraints, enclosure)
        skip = math.ceil(len(offsets) / _SAMPLE) if _SAMPLE < len(offsets) < previous / 2 else 1
        previous = len(offsets) if skip > 1 else 0
        enclosure, shrinkage = _tighten(enclosure, normals[::skip], offsets[::skip])
        if skip == 1 and shrinkage > 0.9:
            break
    return enclosure


def _thinned(constraints: Constraints) -> slice:
    return slice(None, None, math.ceil(len(constraints) / _SAMPLE))


def whitening(constraints: Constraints, weight: Array) -> Array:
    """Coordinates for the coefficients in which the weighted terms are orthonormal."""
    solution = solve(constraints.as_rows(weight))
    if not solution.determined:
        raise UnboundedError
    return solution.frame


def _first_enclosure(constraints: Constraints, guess: Array) -> Enclosure:
    """With L Zᵀ = I, |a − guess| ≤ |L| (misfit + bound + |a| doubt); solve that for |a − guess|."""
    if len(constraints) < len(guess):
        raise UnboundedError
    for chosen in _promising_rows(constraints, guess):
        rows = constraints.select(chosen)
        weight = 1 / rows.allowance(guess)
        try:
            frame = whitening(rows, weight)
        except UnboundedError:
            continue
        inverse = frame.T @ rows.terms
        inverse *= weight**2
        defect = np.abs(np.eye(len(guess)) - inverse @ (frame.T @ rows.terms).T) + 1e-9
        np.abs(inverse, out=inverse)
        feedback = inverse @ rows.doubt.T @ np.abs(frame) + defect
        if np.isfinite(feedback).all() and np.abs(np.linalg.eigvals(feedback)).max() < 0.98:
            reach = inverse @ (rows.misfit(guess) + rows.allowance(guess))
            generators = frame * (1.01 * np.linalg.solve(np.eye(len(guess)) - feedback, reach))
            radius = np.abs(generators).sum(axis=1)
            return Enclosure(guess, generators, guess - radius, guess + radius, guess)
    raise UnboundedError


def _promising_rows(constraints: Constraints, guess: Array) -> Iterator[slice | Indices]:
    """A sample or all of the rows; failing that, those in which the terms stand out most from their doubt."""
    yield _thinned(constraints)
    yield slice(None)
    from scipy.linalg import qr

    weight = 1 / (np.abs(constraints.terms).mean(axis=1) ** -1 @ constraints.doubt)
    for scale in (weight, 1 / constraints.allowance(guess)):
        _, order = qr(whitening(constraints, scale).T @ constraints.terms * scale, mode="r", pivoting=True)
        yield order[: len(guess)]


def _half_spaces(constraints: Constraints, enclosure: Enclosure) -> tuple[Array, Array]:
    """Those that cut the enclosure, in its own coordinates."""
    low, high = enclosure.low, enclosure.high
    # |a| is convex, so it lies below its linear interpolant from low to high, and on it where the sign is
    # known.
    straddles = (low < 0) & (high > 0)
    slope = np.where(straddles, (high + low) / (high - low), np.sign(low + high))
    intercept = np.where(straddles, -2 * low * high / (high - low), 0.0)
    size = np.abs(enclosure.centre) + np.abs(enclosure.generators).sum(axis=1)
    all_normals, all_offsets = [], []
    for part in chunks(len(constraints)):
        rows = constraints.select(part)
        ease = _EASE * (size @ (np.abs(rows.terms) + rows.doubt) + np.abs(rows.target) + rows.bound)
        for sign in (1.0, -1.0):
            normal = sign * rows.terms - slope[:, None] * rows.doubt
            offset = (
                sign * rows.target + rows.bound + intercept @ rows.doubt + ease - enclosure.centre @ normal
            )
            normal = enclosure.generators.T @ normal
            reach = np.abs(normal).sum(axis=0)
            if np.any(offset < -reach):
                raise InconsistentError
            cuts = offset < reach
            all_normals.append((normal[:, cuts] / reach[cuts]).T)
            all_offsets.append(offset[cuts] / reach[cuts])
    return np.concatenate(all_normals), np.concatenate(all_offsets)


def _extent(directions: Array, normals: Array, offsets: Array) -> tuple[Array, Array, Maxima]:
    maxima = maximise(np.vstack([-directions, directions]), normals, offsets)
    low, high = -maxima.bounds[: len(directions)], maxima.bounds[len(directions) :]
    if np.any(low > high):
        raise InconsistentError
    return low, high, maxima


def _tighten(old: Enclosure, normals: Array, offsets: Array) -> tuple[Enclosure, float]:
    """A smaller enclosure, and the mean factor by which its sides shrank."""
    size = len(old.centre)
    radius = np.abs(old.generators).sum(axis=1)
    known = np.vstack([old.generators / radius[:, None], np.eye(size)])
    low, high, maxima = _extent(known, normals, offsets)
    vertices = maxima.vertices.clip(-1, 1)
    inside = vertices.mean(axis=0)
    box_low, box_high = old.centre + radius * low[:size], old.centre + radius * high[:size]

    principal = np.linalg.svd(vertices - inside, full_matrices=False)[2]
    facets, index = np.unique(maxima.facets.reshape(-1, size), axis=0, return_inverse=True)
    popular = np.argsort(-np.bincount(index.ravel(), maxima.multipliers.ravel()))[: min(3 * size, size + 12)]
    fresh = np.vstack([principal, facets[popular]])
    fresh_low, fresh_high, _ = _extent(fresh, normals, offsets)
    low, high = np.append(low, fresh_low), np.append(high, fresh_high)
    half = (high - low) / 2 + 1e-9
    slabs, middles = np.vstack([known, fresh]) / half[:, None], (high + low) / 2 / half

    chosen = _least_volume(slabs, np.arange(size, 2 * size))
    frame = np.linalg.inv(slabs[chosen])
    # s = F S s + (I − F S) s with |s| ≤ 1, so widening by |S| |I − F S| 1, doubled, makes up for inverting.
    defect = np.abs(np.eye(size) - frame @ slabs[chosen]).sum(axis=1) + 1e-15
    widening = 1 + 2 * np.abs(slabs[chosen]) @ defect
    pad = _EASE * (np.abs(old.centre) + radius)
    new = Enclosure(
        centre=old.centre + old.generators @ (frame @ middles[chosen]),
        generators=old.generators @ frame * widening,
        low=np.maximum(old.low, box_low - pad),
        high=np.minimum(old.high, box_high + pad),
        inside=old.centre + old.generators @ inside,
    )
    return new, math.exp(np.linalg.slogdet(frame)[1] / size)


def _least_volume(slabs: Array, chosen: Indices) -> Indices:
    """Swap one slab at a time while the determinant grows; by Cramer's rule it grows by `gains`."""
    for _ in range(10 * len(chosen)):
        gains = np.abs(np.linalg.solve(slabs[chosen].T, slabs.T))
        leaving, entering = np.unravel_index(gains.argmax(), gains.shape)
        if gains[leaving, entering] < 1.001:
            break
        chosen[leaving] = entering
    return chosen
