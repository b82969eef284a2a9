"""States inside the certified set and on its edge. The set may be thin, curved or in pieces."""

import itertools
from collections.abc import Callable

import numpy as np

from ddneural.algebra import Array
from ddneural.errors import InputError
from ddneural.problem import Problem
from ddneural.proof.filtering.part import filter_of
from ddneural.result import Result
from ddneural.sims.excitation import uniform
from ddneural.sims.integrate import Mask, within
from ddneural.system.design import Design
from ddneural.system.memory import MEMORY_NUMPY
from ddneural.system.safety_filter import SafetyFilter

_FEWEST_ORIGINS, _CANDIDATES, _MOST_CORNERS = 64, 1500, 4096


class NeverEngagesError(InputError):
    """No state was found at which the controller may take over."""


def certified_design(result: Result) -> Design:
    if result.design is None or not result.certificate.certified:
        raise InputError(f"this result has no certified set: {result.certificate.reason}")
    return result.design


def safety_filter(result: Result) -> SafetyFilter | None:
    return filter_of(result.design, result.certificate.witness)


def contains(result: Result, states: Array) -> Mask:
    below = certified_design(result).lyapunov(states) <= result.certificate.level
    if (guard := safety_filter(result)) is not None:  # only this set is cut by the constraints
        below = (guard.rows(MEMORY_NUMPY, states.T) <= 0).all(axis=0)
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


def start_corners(problem: Problem) -> Array:
    """Those of the box `start`, one a row, in a seeded order; none if the problem has no such box."""
    if (box := problem.start) is None:
        return np.empty((0, len(problem.states)))
    corners = np.array(list(itertools.islice(itertools.product(*box), _MOST_CORNERS)))
    return np.random.default_rng(0).permutation(corners)


def may_start(result: Result, states: Array) -> Mask:
    """In the certified set, or where a manoeuvre begins."""
    law = certified_design(result).law
    if law is None or (test := law.also_inside(MEMORY_NUMPY, states.T)) is None:
        return contains(result, states)
    # The rows are not the edge of what is proved: they leave room for the float32 rounding of this test.
    rounding = 2.0**-20 * np.abs(result.problem.ranges).max(axis=1)
    return contains(result, states) | within(test[1] + np.outer(rounding, (-1.0, 1.0)), test[0].T)


def may_take_over(result: Result, states: Array, last_actions: Array) -> Mask:
    """certified_set.onnx in float64, on one state and its last actions a row."""
    inside = may_start(result, states) & law_takes_over(certified_design(result), states, last_actions)
    if (guard := safety_filter(result)) is not None:
        inside &= (guard.entry(MEMORY_NUMPY, states.T) <= 0).all(axis=0)
    return inside


def law_takes_over(design: Design, states: Array, last_actions: Array) -> Mask:
    test = design.law and design.law.takes_over(MEMORY_NUMPY, states.T, last_actions.T)
    return within(test[1], test[0].T) if test else np.ones(len(states), dtype=bool)


def hand_overs(
    result: Result,
    inside: Callable[[Array, Array], Mask],
    count: int,
    random: np.random.Generator,
    edge_share: float = 0.75,
) -> list[Array]:
    """States and last actions that `inside` accepts, one pair a row.

    The first are corners of `start`. Of the others, `edge_share` lie on the edge of all such pairs.
    """
    problem, model, design = result.problem, result.model, certified_design(result)
    n, corners = len(problem.states), start_corners(problem)[: count // 4]
    box = np.vstack(
        [problem.ranges, problem.limits + np.outer(np.ptp(problem.limits, axis=1), (1e-6, -1e-6))]
    )

    def accepted(pairs: Array) -> Mask:
        return within(box, pairs) & inside(pairs[:, :n], pairs[:, n:])

    def paired(states: Array) -> Array:
        """The test may want the last actions near the feedback, near the rest or near zero."""
        anywhere = uniform(box[n:], len(states), random)
        usual = design.controller(states), 0 * anywhere + model.input_equilibrium, 0 * anywhere, anywhere
        pairs = np.vstack([np.hstack([states, np.clip(last, *box[n:].T)]) for last in usual])
        pairs[:, n:] = pairs[:, n:].astype(np.float32)
        return random.permutation(pairs)

    states = inside_states(result, _CANDIDATES // 4, random)
    states[::2] = design.centre + (states[::2] - design.centre) * random.random((len(states[::2]), 1)) ** 2
    if problem.start is not None:
        states[::3] = uniform(problem.start, len(states[::3]), random)
    first, pairs = (found[accepted(found)] for found in (paired(corners), paired(states)))
    if not len(pairs := np.vstack([pairs, first])):
        raise NeverEngagesError(
            "no state was found at which certified_set.onnx lets the controller take over"
        )
    inner = np.resize(pairs, (count, len(box)))
    outer = inner + _rays(np.ptp(box, axis=1), inner, random) * (random.random((count, 1)) < edge_share)
    # The exported test also accepts an angle whole turns away, of which the ranges do not speak.
    turns = np.abs(outer - inner)[:, :n] * [state.angle for state in problem.states.values()]
    outer = inner + (outer - inner) / np.maximum(turns.max(axis=1, keepdims=True) / (np.pi / 2), 1)
    for _ in range(20):
        middle = (inner + outer) / 2
        middle[:, n:] = middle[:, n:].astype(np.float32)
        good = accepted(middle)[:, None]
        inner, outer = np.where(good, middle, inner), np.where(good, outer, middle)
    return np.hsplit(np.vstack([first[: count // 4], inner])[:count], [n])


def _rays(width: Array, states: Array, random: np.random.Generator) -> Array:
    """Long enough to cross the ranges, and spread like the states, so as to reach the ends of a thin set."""
    spread = np.atleast_2d(np.cov((states / width).T)) + 1e-14 * np.eye(len(width))
    directions = random.normal(size=states.shape) @ np.linalg.cholesky(spread).T
    return np.asarray(1.01 * width * directions / np.abs(directions).max(axis=1, keepdims=True))
