"""States inside the certified set and on its edge. The set may be thin, curved or in pieces."""

import numpy as np

from ddneural.algebra import Array
from ddneural.certificate import Result
from ddneural.design import Design
from ddneural.errors import InputError
from ddneural.sims.excitation import uniform
from ddneural.sims.integrate import Mask, within

_DRAWS = 10_000
_WALKERS = 64
_SWEEPS = 30


def certified_design(result: Result) -> Design:
    if result.design is None or not result.certificate.certified:
        raise InputError(f"this result has no certified set: {result.certificate.reason}")
    return result.design


def contains(result: Result, states: Array) -> Mask:
    below = certified_design(result).lyapunov(states) <= result.certificate.level
    return within(result.problem.ranges, states) & below


def inside_states(result: Result, count: int, random: np.random.Generator) -> Array:
    """Uniform over the certified set; nearly so where it is too small a share of the ranges to hit."""
    ranges, walkers = result.problem.ranges, max(count, _WALKERS)
    draws = uniform(ranges, max(_DRAWS, 10 * count), random)
    hits = draws[contains(result, draws)]
    if len(hits) >= count:
        return hits[:count]
    seeds = np.vstack([hits, result.model.state_equilibrium])
    states = seeds[random.integers(len(seeds), size=walkers)]
    for sweep in range(_SWEEPS):
        _slide(result, states, _directions(ranges, states, random, shaped=sweep > 3), random)
    return states[:count]


def edge_states(result: Result, count: int, seed: int = 0) -> Array:
    """States of the certified set, one a row, at which V equals the level up to rounding.

    Rays start all over the set, so they also reach the edge that the equilibrium cannot see.
    """
    random = np.random.default_rng(seed)
    inner = inside_states(result, max(count, _WALKERS), random)
    outer = inner + _directions(result.problem.ranges, inner, random, shaped=True)
    for _ in range(48):
        middle = (inner + outer) / 2
        inside = contains(result, middle)[:, None]
        inner, outer = np.where(inside, middle, inner), np.where(inside, outer, middle)
    return inner[:count]


def _directions(ranges: Array, states: Array, random: np.random.Generator, shaped: bool) -> Array:
    """Long enough to cross the ranges; if `shaped`, spread like the states, to follow a thin set."""
    width = ranges[:, 1] - ranges[:, 0]
    directions = random.normal(size=states.shape)
    if shaped:
        spread = np.atleast_2d(np.cov((states / width).T)) + 1e-14 * np.eye(len(width))
        directions = directions @ np.linalg.cholesky(spread).T
    return np.asarray(1.01 * width * directions / np.abs(directions).max(axis=1, keepdims=True))


def _slide(result: Result, states: Array, directions: Array, random: np.random.Generator) -> None:
    """Slice sampling along a line: each miss shrinks the bracket towards the state."""
    rows = np.arange(len(states))
    low = -random.random(len(rows))
    high = low + 1
    for _ in range(60):
        along = random.uniform(low, high)
        proposal = states[rows] + along[:, None] * directions[rows]
        hit = contains(result, proposal)
        states[rows[hit]] = proposal[hit]
        low, high = np.where(along < 0, along, low)[~hit], np.where(along > 0, along, high)[~hit]
        rows = rows[~hit]
        if not rows.size:
            return
