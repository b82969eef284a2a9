"""Checked upper bounds for many linear programs over one polytope inside the unit cube.

The dual simplex method suits them: it holds only as many constraints as there are unknowns, brings in
the most violated of the rest, and has multipliers that prove a bound at every step. All the programs
advance together, which a general solver, called once for each, cannot offer.
"""

from dataclasses import dataclass

import numpy as np

from ddneural.algebra import Array
from ddneural.identification.samples import Indices, chunks

_TOLERANCE = 1e-9
_STEPS_PER_UNKNOWN = 40
_WORKING_SET = 1000  # constraints to start with; others join when a vertex violates them
_ROUNDS = 20


@dataclass(frozen=True, eq=False)
class Maxima:
    """For each direction: a proved bound, the vertex found, and the normals that meet there."""

    bounds: Array
    vertices: Array
    facets: Array
    multipliers: Array


def maximise(directions: Array, normals: Array, offsets: Array) -> Maxima:
    """Bound d @ s for each row d, over |s| ≤ 1 with `normals` @ s ≤ `offsets`; rows are of size near 1.

    Where there is no such s, bounds come out lower than the cube allows.
    """
    working_set = np.arange(len(offsets))
    if len(working_set) > _WORKING_SET:
        working_set = np.argpartition(offsets, _WORKING_SET)[:_WORKING_SET]
    for _ in range(_ROUNDS):
        maxima = _maximise(directions, normals[working_set], offsets[working_set])
        if len(working_set) == len(offsets) or np.isinf(maxima.bounds).any():
            break
        missed = np.setdiff1d(_violated(maxima.vertices, normals, offsets), working_set)
        if not len(missed):
            break
        working_set = np.append(working_set, missed)
    return maxima


def _violated(points: Array, normals: Array, offsets: Array) -> Indices:
    """For each point, the most violated constraint of each small block."""
    found = []
    for start in range(0, len(offsets), _WORKING_SET):
        violations = points @ normals[start : start + _WORKING_SET].T - offsets[start : start + _WORKING_SET]
        found.append(start + violations.argmax(axis=1)[violations.max(axis=1) > _TOLERANCE])
    return np.concatenate(found)


def _maximise(directions: Array, normals: Array, offsets: Array) -> Maxima:
    count, size = directions.shape
    normals = np.vstack([np.eye(size), -np.eye(size), normals])
    offsets = np.concatenate([np.ones(2 * size), offsets])
    aims = directions + 1e-11 * np.random.default_rng(0).standard_normal(directions.shape)  # breaks ties
    basis = np.arange(size) + size * (aims < 0)
    multipliers, vertices = np.abs(aims), np.sign(aims)
    moving = np.arange(count)
    for _ in range(_STEPS_PER_UNKNOWN * size):
        inverse = np.linalg.inv(normals[basis[moving]])
        vertices[moving] = np.einsum("kij,kj->ki", inverse, offsets[basis[moving]])
        multipliers[moving] = np.maximum(np.einsum("ki,kij->kj", aims[moving], inverse), 0.0)
        entering, violation = _most_violated(vertices[moving], normals, offsets)
        shares = np.einsum("ki,kij->kj", normals[entering], inverse)
        usable = shares > 1e-10 * np.abs(shares).max(axis=1, keepdims=True)
        ratios = np.divide(multipliers[moving], shares, out=np.full_like(shares, np.inf), where=usable)
        violated, blocked = violation > _TOLERANCE, ~usable.any(axis=1)
        if (violated & blocked).any():
            k = int(np.flatnonzero(violated & blocked)[0])
            rows, weights = np.append(basis[moving[k]], entering[k]), np.append(-shares[k].clip(max=0), 1.0)
            if _proved_bound(np.zeros(size), normals[rows], offsets[rows], weights) < 0:
                return Maxima(np.full(count, -np.inf), vertices, normals[basis], multipliers)
        going = violated & ~blocked
        moving = moving[going]
        if not len(moving):
            break
        basis[moving, ratios[going].argmin(axis=1)] = entering[going]
    bounds = _proved_bound(directions, normals[basis], offsets[basis], multipliers)
    return Maxima(np.fmin(bounds, np.abs(directions).sum(axis=1)), vertices, normals[basis], multipliers)


def _proved_bound(direction: Array, normals: Array, offsets: Array, multipliers: Array) -> Array:
    """For any λ ≥ 0, d s = λ G s + (d − λ G) s ≤ λ h + ‖d − λ G‖₁, however λ was found."""
    leftover = np.abs(direction - np.einsum("...i,...ij->...j", multipliers, normals)).sum(axis=-1)
    size = (multipliers * (np.abs(offsets) + np.abs(normals).sum(axis=-1))).sum(axis=-1)
    rounding = 4 * np.finfo(float).eps * (offsets.shape[-1] + 2) * (size + np.abs(direction).sum(axis=-1))
    bound: Array = (multipliers * offsets).sum(axis=-1) + leftover + rounding
    return bound


def _most_violated(points: Array, normals: Array, offsets: Array) -> tuple[Indices, Array]:
    worst, amount = np.zeros(len(points), dtype=np.intp), np.full(len(points), -np.inf)
    for part in chunks(len(offsets)):
        violations = points @ normals[part].T
        violations -= offsets[part]
        index = violations.argmax(axis=1)
        largest = violations[np.arange(len(points)), index]
        worst, amount = np.where(largest > amount, index + part.start, worst), np.maximum(largest, amount)
    return worst, amount
