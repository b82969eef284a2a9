"""Proposes the bounds that a sampled loop needs: on its inputs, its speed, and its start."""

import math
from collections.abc import Callable
from functools import cache, partial

import numpy as np

from ddneural.algebra import Array
from ddneural.proof import conditions
from ddneural.proof.certificate import Stage
from ddneural.proof.sampling import SAMPLING, lyapunov_at
from ddneural.synthesis.level_search.levels import LevelSampler
from ddneural.synthesis.level_search.worst_points import NoProposal
from ddneural.system.design import Design
from ddneural.system.sensing import affine_velocity, any_input

_SIGNS = (-1.0, 1.0)
_SHORT_CLIMB = 32  # steps, after which a bound on the motion rises by far less than its margin
Greatest = Callable[[Callable[[Array], Array], int], float]
"""The greatest value of a function of points that have so many unknowns after the state."""


def input_bounds(sampler: LevelSampler, top: float, slack: float) -> Array:
    """Rows (low, high) that hold every input computed from a noisy sample of {V ≤ top}."""
    design, n = sampler.design, sampler.n
    sensing, rest, limits = design.loop.sensing(), design.model.input_equilibrium, design.problem.limits
    points, rounding = sampler.points(top, n), conditions.arithmetic_error(design)

    def push(k: int, sign: float, trial: Array) -> Array:
        seen = sensing.reading(SAMPLING, design.model, trial.T[:n], trial.T[n:])
        pushed: Array = sign * (design.controller(seen.T)[:, k] - rest[k])
        return pushed

    reach = [
        [sampler.greatest(partial(push, k, sign), points, top) for sign in _SIGNS] for k in range(len(rest))
    ]
    bounds = rest[:, None] + (np.array(reach) + 2 * rounding[:, None]) * (1.03 + slack) * _SIGNS
    return np.asarray(np.clip(bounds, limits[:, :1], limits[:, 1:]))


def motion(design: Design, age: float, inputs: Array, greatest: Greatest, slack: float) -> Stage:
    """A stage, as yet without its floor, for samples up to `age` old and these inputs."""
    n, m = len(design.model.states), len(inputs) + design.model.unknowns
    axes = [[sign * np.eye(n)[:, [i]] for sign in _SIGNS] for i in range(n)]
    speeds = np.array(
        [max(greatest(partial(_open_rate, design, inputs, a), m) for a in pair) for pair in axes]
    )
    speeds *= 1.1 + slack

    def stray(axis: Array, points: Array) -> Array:
        states, choice, shift = np.split(points.T, [n, n + m])
        push = any_input(SAMPLING, design.model, inputs, choice[: len(inputs)])
        plant = choice[len(inputs) :] if design.loop.timing.acts_at_once else None
        later = states + age * speeds[:, None] * shift
        heading = affine_velocity(SAMPLING, design.model, inputs, later, plant)(push)
        strayed: Array = _open_rate(design, inputs, axis, points[:, : n + m]) - (axis * heading).sum(axis=0)
        return strayed

    rows = design.loop.estimator.axes
    strays = np.array(
        [max(greatest(partial(stray, s * row[:, None]), m + n) for s in _SIGNS) for row in rows]
    )
    # A bound that is tiny beside the speed would be costly to prove, and gain nothing.
    strays = (
        strays * (1.1 + slack) + (0.04 if design.model.observer is None else 0.01) * np.abs(rows) @ speeds
    )
    if not (np.isfinite(speeds) & np.isfinite(strays)).all():
        raise NoProposal("the model is undefined for some state of the region and input within the limits")
    return Stage(0.0, inputs, speeds, strays)


def searched(sampler: LevelSampler, top: float) -> Greatest:
    """Finds the greatest values over {V ≤ top} by climbing."""
    points = cache(partial(sampler.points, top))
    return lambda function, unknowns: sampler.greatest(function, points(unknowns), top, _SHORT_CLIMB)


def start_level(sampler: LevelSampler, guard: float, slack: float) -> float:
    """The level from which no input can take V past `guard` before the first update acts."""
    design = sampler.design
    if not (delay := design.loop.timing.longest_delay):
        return guard
    limits, points = (
        design.problem.limits,
        sampler.points(guard, len(design.model.inputs) + design.model.unknowns),
    )

    def growth(lowest: float, trial: Array) -> Array:
        value = lyapunov_at(design, trial[:, : sampler.n])
        # Fading below the band lets a search move along its edge, where the worst points lie.
        fading = np.minimum(value / lowest, 1.0) ** 3
        return np.asarray(fading * _open_rate(design, limits, None, trial) / np.maximum(value, lowest))

    level = 0.95 * guard
    for _ in range(12):
        # The band in which the growth must be bounded reaches down to the level that is being sought.
        rise = delay * sampler.greatest(partial(growth, level), points, guard)
        enough = guard * math.exp(-max(min(rise, 50.0) * (1.02 + (2 if sampler.n <= 2 else 1) * slack), 1e-3))
        if enough >= level:
            return enough if level == 0.95 * guard else level
        level = enough * 0.995
    raise NoProposal(
        "during the delay before the first update, the input can take the state out of the region"
    )


def _open_rate(design: Design, inputs: Array, gradient: Array | None, points: Array) -> Array:
    """The worst rate of V, or along `gradient`, where the unknowns of each point choose the input and the
    plant.
    """
    states, choice, plant = np.split(points.T, np.cumsum([len(design.model.states), len(inputs)]))
    control = design.model.input_equilibrium[:, None] + any_input(SAMPLING, design.model, inputs, choice)
    if gradient is None:
        gradient = design.lyapunov.with_gradient(SAMPLING, states)[1]
    rate: Array = design.worst_rate(SAMPLING, states, gradient, control, choice=plant if len(plant) else None)
    return rate
