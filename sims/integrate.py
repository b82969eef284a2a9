"""Integrators for many trajectories at once, one a row.

SciPy's take one step size for all, so that every trajectory would pay for every other's corners.
"""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from ddneural.algebra import Array

Rows: TypeAlias = NDArray[np.intp]
Mask: TypeAlias = NDArray[np.bool_]
Dynamics: TypeAlias = Callable[[Array, Array], Array]
"""(states, inputs) to derivatives, one point a row."""
RowDynamics: TypeAlias = Callable[[Array, Array, Rows], Array]
"""(states, inputs, the trajectory that each belongs to) to derivatives, or to the next states."""
Field: TypeAlias = Callable[[Array, Rows], Array]
"""(states, the trajectory that each belongs to) to derivatives."""

_MOST_STEPS = 2000
_FLOAT32 = float(np.finfo(np.float32).eps)


def advance(dynamics: Dynamics, state: Array, control: Array, duration: float, steps: int) -> Array:
    """The classical Runge-Kutta method, with the input held."""
    h = duration / steps
    for _ in range(steps):
        k1 = dynamics(state, control)
        k2 = dynamics(state + h / 2 * k1, control)
        k3 = dynamics(state + h / 2 * k2, control)
        k4 = dynamics(state + h * k3, control)
        state = state + h / 6 * (k1 + 2 * (k2 + k3) + k4)
    return state


def within(ranges: Array, states: Array) -> Mask:
    """False for NaN too."""
    return np.asarray(((states >= ranges[:, 0]) & (states <= ranges[:, 1])).all(axis=-1))


class Integrator:
    """Adaptive and L-stable, with a step size for each trajectory.

    A trajectory stops at its first step outside `ranges`, and turns NaN if it cannot be continued.
    The local error stays below `tolerance` times the distance from `centre` plus a tenth of `scale`.
    With `jumps`, as under friction, it takes a short step whatever its error, since none would be small.
    """

    def __init__(
        self, count: int, ranges: Array, centre: Array, scale: Array, tolerance: float, jumps: bool = False
    ) -> None:
        self._shortest = 1 / 40 if jumps else 0.0
        self._ranges, self._centre, self._tolerance = ranges, centre, tolerance
        # A float32 controller is a staircase: neither errors nor slopes can be judged below its steps.
        stair = _FLOAT32 * np.abs(centre)
        self._floor = 0.1 * tolerance * scale + stair
        self._nudge = np.minimum(1e-4 * scale + 30 * stair, 0.03 * scale)
        self._steps = np.full(count, np.inf)

    def flow(self, field: Field, state: Array, rows: Rows, duration: float) -> Array:
        """Where the trajectories `rows`, now at `state`, are after `duration`."""
        with np.errstate(all="ignore"):
            end, error = self._explicit_step(field, state, rows, duration)
            hard = ~(error <= 1)
            if hard.any():
                end[hard] = self._stiff_flow(field, state[hard], rows[hard], duration)
        return end

    def _stiff_flow(self, field: Field, state: Array, rows: Rows, duration: float) -> Array:
        left = np.full(len(rows), duration)
        for _ in range(_MOST_STEPS):
            busy = np.flatnonzero(left > 0)
            if not busy.size:
                break
            wish = np.maximum(self._steps[rows[busy]], self._shortest * duration)
            h = left[busy] / np.maximum(1, np.ceil(left[busy] / wish - 0.1))
            end, error = self._implicit_step(field, state[busy], rows[busy], h)
            good = (error <= 1) | ((h <= 1.2 * self._shortest * duration) & np.isfinite(error))
            growth = np.clip(np.nan_to_num(0.85 * error ** (-1 / 3), nan=0.0), 0.15, 5)
            self._steps[rows[busy]] = h * growth
            state[busy[good]] = end[good]
            left[busy[good]] -= h[good]
            lost = busy[~good & (h < 1e-13 * duration)]
            state[lost] = np.nan
            left[~within(self._ranges, state)] = 0
        state[left > 0] = np.nan
        return state

    def _explicit_step(self, field: Field, state: Array, rows: Rows, h: float) -> tuple[Array, Array]:
        """Bogacki-Shampine 3(2): enough for a short hold, and much cheaper than an implicit step."""
        k1 = field(state, rows)
        k2 = field(state + h / 2 * k1, rows)
        k3 = field(state + 3 * h / 4 * k2, rows)
        end = state + h / 9 * (2 * k1 + 3 * k2 + 4 * k3)
        error = h / 72 * (-5 * k1 + 6 * k2 + 8 * k3 - 9 * field(end, rows))
        # The difference to the midpoint rule covers the step sizes at which that estimate vanishes.
        return end, np.maximum(self._size(error, state), 0.1 * self._size(end - state - h * k2, state))

    def _implicit_step(self, field: Field, state: Array, rows: Rows, h: Array) -> tuple[Array, Array]:
        """The Rosenbrock method RODAS3, with a Jacobian from differences."""
        count, size = state.shape
        probes = state[:, None] + np.vstack([np.zeros(size), np.diag(self._nudge)])
        values = field(probes.reshape(-1, size), np.repeat(rows, size + 1)).reshape(count, size + 1, size)
        slope = values[:, 0]
        jacobian = np.swapaxes(values[:, 1:] - values[:, :1], 1, 2) / self._nudge
        jacobian = np.where(np.isfinite(jacobian), jacobian, 0.0)
        step = h[:, None]
        matrix = 2 * np.eye(size) / step[:, None] - jacobian
        try:
            inverse = np.linalg.inv(matrix)
        except np.linalg.LinAlgError:
            return state, np.full(count, np.inf)

        def solve(right: Array) -> Array:
            return (inverse @ right[:, :, None])[:, :, 0]

        k1 = solve(slope)
        k2 = solve(slope + 4 * k1 / step)
        k3 = solve(field(state + 2 * k1, rows) + (k1 - k2) / step)
        embedded = state + 2 * k1 + k3
        k4 = solve(field(embedded, rows) + (k1 - k2 - 8 / 3 * k3) / step)
        return embedded + k4, self._size(k4, state)

    def _size(self, error: Array, state: Array) -> Array:
        allowed = self._floor + self._tolerance * np.abs(state - self._centre)
        return np.asarray(np.abs(error / allowed).max(axis=1))
