"""States inside the certified set and on its edge. The set may be thin, curved or in pieces."""

import numpy as np

from ddneural.algebra import Array
from ddneural.errors import InputError
from ddneural.result import Result
from ddneural.sims.integrate import Mask, within
from ddneural.system.design import Design

_FEWEST_ORIGINS = 64


def certified_design(result: Result) -> Design:
    if result.design is None or not result.certificate.certified:
        raise InputError(f"this result has no certified set: {result.certificate.reason}")
    return result.design


def contains(result: Result, states: Array) -> Mask:
    below = certified_design(result).lyapunov(states) <= result.certificate.level
    return within(result.problem.ranges, states) & below


def inside_states(result: Result, count: int, random: np.random.Generator) -> Array:
    """States spread evenly over the certified set, one a row."""
    from ddneural.proof.region import Region

    states = Region(certified_design(result), result.certificate.level).sample(2 * count + 100, random)
    away = (states != result.model.state_equilibrium).any(axis=1)  # a start at rest would always settle
    return np.resize(states[away] if away.any() else states, (count, states.shape[1]))


def edge_states(result: Result, count: int, seed: int = 0) -> Array:
    """States of the certified set, one a row, at which V equals the level up to rounding.

    Rays start all over the set, so they also reach the edge that the equilibrium cannot see.

    Args:
        result: A certified `Result`.
        count: The answer has shape (count, states), in the problem's order and units.
        seed: Of the random numbers; the same seed gives the same answer.
    """
    random = np.random.default_rng(seed)
    inner = inside_states(result, max(count, _FEWEST_ORIGINS), random)
    outer = inner + _rays(np.ptp(result.problem.ranges, axis=1), inner, random)
    for _ in range(48):
        middle = (inner + outer) / 2
        inside = contains(result, middle)[:, None]
        inner, outer = np.where(inside, middle, inner), np.where(inside, outer, middle)
    return inner[:count]


def _rays(width: Array, states: Array, random: np.random.Generator) -> Array:
    """Long enough to cross the ranges, and spread like the states, so as to reach the ends of a thin set."""
    spread = np.atleast_2d(np.cov((states / width).T)) + 1e-14 * np.eye(len(width))
    directions = random.normal(size=states.shape) @ np.linalg.cholesky(spread).T
    return np.asarray(1.01 * width * directions / np.abs(directions).max(axis=1, keepdims=True))
