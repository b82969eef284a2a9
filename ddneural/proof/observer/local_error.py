"""The observer's error near a state: the forces of its window, each bounded where the plant then was."""

import math
from collections.abc import Callable

import numpy as np

from ddneural.algebra import Algebra, Array, Value, exact_inverse
from ddneural.proof.observer.observer_error import SLACK, ErrorBound
from ddneural.system.observer import Observer
from ddneural.system.timing import Holds, Timing

_AGES, _TICKS = 6, 512  # in a window

OfSizes = Callable[[Algebra, Value], Value]
"""A function of the sizes |x − x*|."""


def local_seconds(timing: Timing, holds: Holds | None) -> float:
    """How far in time an estimate's instant can be from the state at which the proof takes its error.

    That is the present state or, in a proof step by step with these `holds`, the one at which a hold starts.
    """
    if holds is None:
        return timing.oldest_sample
    if not holds.depth:
        return holds.slip
    return (max(holds.period + holds.spread, holds.wait + holds.wait_spread) + holds.slip) * (1 + SLACK)


@np.errstate(all="ignore")
def sizes_at(speeds: Array, times: Array, step: float | None) -> tuple[Array, Callable[[int], Array]]:
    """The times in whole ticks, and the matrix that bounds the sizes so many ticks away, from (1, sizes).

    Raises `OverflowError` if there is no such bound.
    """
    tick, size = step or float(times.max()) / _TICKS, len(speeds) + 1
    growth = np.vstack([np.zeros(size), speeds]) * tick * (1 + SLACK)
    try:
        # Without a negative entry it is Σ growthᵏ, which is no less than exp(growth).
        one_tick = exact_inverse(np.eye(size) * (1 - 2.0**-50) - growth)
    except ZeroDivisionError:
        raise OverflowError from None
    if (one_tick < 0).any():
        raise OverflowError
    ticks = np.ceil(times / tick + (-1e-6 if step else 1e-6)).astype(int)
    return ticks, lambda count: np.linalg.matrix_power(one_tick.astype(float), count)[1:] * (1 + SLACK)


def reckoned_error(timing: Timing, observer: Observer, bound: ErrorBound) -> OfSizes:
    """`bound`, with the local forces and speeds in place of those that hold all over the ranges."""
    local, everywhere = observer.local, bound(observer.residuals)
    try:
        ticks, spread = sizes_at(local.speeds, local.seconds + bound.ages, timing.step)
    except OverflowError:
        return lambda algebra, sizes: algebra.column(everywhere)
    # The bound on a force is convex in its age, so it lies below its chords.
    nodes = np.unique(np.linspace(ticks.min(), ticks.max(), _AGES + 1).round().astype(int))
    shares = np.array([np.interp(ticks, nodes, hat) for hat in np.eye(len(nodes))])
    weights = np.tensordot(shares, bound.by_age, 1) * (1 + SLACK)
    constant, by_speed = bound.constant * (1 + SLACK), bound.by_speed * (1 + SLACK)
    matrices = [spread(int(node)) for node in nodes]
    # A reading is off its usual time by at most the window's jitters, so it may be that much older.
    oldest = (local.seconds + bound.ages[-1] + observer.warm_up * timing.jitter) * (1 + SLACK)
    farthest = spread(math.ceil(oldest / (local.seconds + bound.ages[-1]) * ticks.max()))
    speeds = (local.speeds[:, 1:] @ farthest + local.speeds * np.eye(len(farthest) + 1)[0]) * (1 + SLACK)

    def error(algebra: Algebra, sizes: Value) -> Value:
        total = algebra.column(constant)
        for weight, matrix in zip(weights, matrices, strict=True):
            then = algebra.column(matrix[:, 0]) + algebra.matmul(matrix[:, 1:], sizes)
            total = total + algebra.matmul(weight, local.forces(algebra, then))
        if by_speed.any():
            near = algebra.column(speeds[:, 0]) + algebra.matmul(speeds[:, 1:], sizes)
            total = total + algebra.matmul(by_speed, _lesser(algebra, near, observer.residuals.speeds))
        return _lesser(algebra, total, everywhere)

    return error


def _lesser(algebra: Algebra, value: Value, most: Array) -> Value:
    return algebra.column(most) - algebra.apply("relu", algebra.column(most) - value)
