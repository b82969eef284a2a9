"""Test vectors of the observer: a run of updates from an empty memory, with the float64 estimates."""

import math
import random

import numpy as np

from ddneural.algebra import Array
from ddneural.export.embedded.routines import LARGEST, Vector, rounded_inward, wrap_error
from ddneural.export.estimation import Estimation, ExactObserver
from ddneural.proof.angle_windows import TURN
from ddneural.proof.observer.observer_error import CLIP_ROUNDING, product_rounding, reading_noise, shift_error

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
    if observer.kalman:  # Only near rest is the filter's pull within its clip, and so seen in full.
        blocks[: warm_up + _WARM] = _near_rest(estimation, shares[: warm_up + _WARM])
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
    errors = _Errors(estimation, np.tile(with_zero, (warm_up + 1, 1)), cast)

    def vector(block: Array, bounds: Array, status: str) -> Vector:
        return Vector({"sensors": block[:p], "last_actions": block[p:]}, bounds, {"status": status})

    updates, memory, seen = [], np.zeros((1, estimation.memory_size)), 0
    for block in blocks[:-1]:
        last = memory[0, estimation.history_size :]
        (estimate,), memory = exact(block[None, :p], block[None, p:], memory)
        error = errors.after(np.maximum(np.abs(last), np.abs(memory[0, estimation.history_size :])))
        if np.isfinite(estimate).all():
            bounds, seen = rounded_inward(estimate[:, None] + np.outer(error, (-1.0, 1.0))), seen + 1
            updates.append(vector(block, bounds, "ok" if seen > warm_up else "warming_up"))
        else:
            seen = 0
            updates.append(vector(block, np.full((n, 2), math.nan), "not_finite"))
    any_number = np.tile((-LARGEST, LARGEST), (n, 1))
    return [*updates, vector(blocks[-1], any_number, "warming_up")]


def _near_rest(estimation: Estimation, shares: Array) -> Array:
    model, observer = estimation.model, estimation.observer
    rest = observer.resting(model.state_equilibrium, model.input_equilibrium)[: observer.block_size]
    return np.asarray(
        rest + (2 * shares - 1) * np.pad(reading_noise(model, observer), (0, len(model.inputs)))
    )


class _Errors:
    """Of the estimates in float32, for a history within these rows and off by `cast`. A filter's add up."""

    def __init__(self, estimation: Estimation, history: Array, cast: Array) -> None:
        model, self._observer = estimation.model, estimation.observer
        self._given = history, self._observer.resting(model.state_equilibrium, model.input_equilibrium)
        self._cast, self._drift = cast, np.zeros(len(self._observer.widths))
        self._plain = self._rounding(
            self._observer.output, CLIP_ROUNDING * self._observer.widths, model.state_equilibrium
        )

    def after(self, sizes: Array) -> Array:
        """One more update, before and after which the exact filter's state has these sizes."""
        if (kalman := self._observer.kalman) is None:
            return self._plain
        n, zeros = len(sizes), 0 * sizes
        drift = np.abs(kalman.update[:, -n:]) @ self._drift + self._rounding(
            kalman.update, sizes + self._drift, zeros
        )
        self._drift = np.maximum(drift, self._drift)  # An invalid update keeps the old state.
        gap = np.abs(kalman.gap[:, -n:]) @ self._drift + self._rounding(
            kalman.gap, sizes + self._drift, zeros
        )
        pull = np.fmin(gap, 2 * self._observer.widths) + (CLIP_ROUNDING - 1) * self._observer.widths
        return np.asarray(self._plain + np.abs(self._observer.local.frame) @ pull)

    def _rounding(self, matrix: Array, more: Array, centre: Array) -> Array:
        return product_rounding(matrix, *self._given, more, centre, self._cast)
