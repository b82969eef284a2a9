"""Test vectors of the observer: a run of updates from an empty memory, with the float64 estimates."""

import math
import random

import numpy as np

from ddneural.algebra import Array
from ddneural.export.embedded.routines import LARGEST, Vector, rounded_inward, wrap_error
from ddneural.export.estimation import Estimation, ExactObserver
from ddneural.proof.angle_windows import TURN
from ddneural.proof.float32 import evaluation_error
from ddneural.proof.observer.observer_error import shift_error

_WARM = 6  # updates after the first warm-up


def observer_vectors(estimation: Estimation) -> list[Vector]:
    """A warm-up and a few estimates, two invalid updates, a new warm-up, and then the largest readings.

    An angle that can cross its cut does so among those first estimates. NaN bounds ask for NaN.
    """
    observer, ranges, n = estimation.observer, estimation.block_ranges, len(estimation.model.states)
    p, warm_up, exact = len(observer.measured), observer.warm_up, ExactObserver(estimation)
    generator = random.Random(0)
    shares = np.array([[generator.random() for _ in ranges] for _ in range(2 * warm_up + _WARM + 5)])
    blocks = ranges[:, 0] + (0.05 + 0.9 * shares) * np.diff(ranges).T
    angles = [observer.measured.index(i) for i in estimation.angles]
    before = np.arange(len(blocks))[:, None] < warm_up + _WARM // 2
    inset = 1e-3 * (1 + shares[:, angles])
    blocks[:, angles] = np.where(before, ranges[angles, 1] - inset, ranges[angles, 0] + inset)
    blocks[1::3, :p] += TURN * np.array(estimation.wrap.wrapped)
    blocks[warm_up + _WARM, 0], blocks[warm_up + _WARM + 1, -1] = math.nan, -math.inf
    blocks[-1] = np.resize([LARGEST, -LARGEST], len(ranges))
    blocks[-1, angles] = blocks[-2, angles]
    blocks = blocks.astype(np.float32).astype(float)

    cast = np.concatenate([wrap_error(ranges[:p], estimation.wrap, 1), np.zeros(len(ranges) - p)])
    with_zero = np.column_stack([np.minimum(ranges[:, 0], 0), np.maximum(ranges[:, 1], 0)])
    with_zero[[observer.measured.index(i) for i in estimation.followed]] += (-2 * TURN, 2 * TURN)
    cast = np.tile(cast, warm_up + 1) + shift_error(observer, with_zero)
    error = evaluation_error(estimation.estimate, np.tile(with_zero, (warm_up + 1, 1)), cast)

    def vector(block: Array, bounds: Array, status: str) -> Vector:
        return Vector({"sensors": block[:p], "last_actions": block[p:]}, bounds, {"status": status})

    updates, memory, seen = [], np.zeros((1, estimation.memory_size)), 0
    for block in blocks[:-1]:
        (estimate,), memory = exact(block[None, :p], block[None, p:], memory)
        if np.isfinite(estimate).all():
            bounds, seen = rounded_inward(estimate[:, None] + np.outer(error, (-1.0, 1.0))), seen + 1
            updates.append(vector(block, bounds, "ok" if seen > warm_up else "warming_up"))
        else:
            seen = 0
            updates.append(vector(block, np.full((n, 2), math.nan), "not_finite"))
    any_number = np.tile((-LARGEST, LARGEST), (n, 1))
    return [*updates, vector(blocks[-1], any_number, "warming_up")]
