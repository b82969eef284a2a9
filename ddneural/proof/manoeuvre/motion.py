"""Where every plant of the model set takes a set of states, and that it stays safe on the way.

The coordinates of a set are the state x, the unknowns ξ of the parameters, the share ε by which the present
hold is longer than it should be, and then the inputs that are known, of which the first one acts.
"""

import math

import numpy as np

from ddneural.algebra import Array
from ddneural.proof.inequalities.graph import Graph
from ddneural.proof.manoeuvre.zonotopes import Affine, Enclosure, Zonotopes, merged, reach, times
from ddneural.proof.matrices.balls import Ball
from ddneural.proof.matrices.spans import around_zero, joined, of_rows
from ddneural.system.design import Design
from ddneural.system.flow import DrawnPlant

_GUESSES = 8
_LARGEST = 1e50  # so that no product of a few such numbers overflows
_TOO_WIDE = "the set of states grows too wide to be enclosed, or the model is not defined on it"


class Broken(Exception):
    """The chain cannot be shown to go on. The text says why."""


class Motion:
    """x' = (1 + ε) (f(x, u, ξ) + q), where q is whatever may change with time, as in `system.flow`."""

    def __init__(self, design: Design, pieces: int) -> None:
        model, graph, timing = design.model, Graph(), design.loop.timing
        n, p, m = len(model.states), model.parameter_unknowns, len(model.inputs)
        self.states, self.stretch, self.inputs = slice(0, n), slice(n + p, n + p + 1), slice(n + p + 1, None)
        state, unknowns, stretch, control = np.split(graph.variables(n + p + 1 + m), [n, n + p, n + p + 1])
        plant, pace = DrawnPlant(graph, model, lambda count: unknowns), graph.number(1.0) + stretch[0]
        rates = plant.slope(state, control) * pace, plant.pushes(state, control).bound * pace
        safe = design.specification.safe(graph, state)
        self._enclosure = Enclosure([*rates[0], *rates[1], *safe], n + p + 1 + m)
        self._n, self._dimension, self._limits = n, n + p + 1 + m, of_rows(design.problem.limits)
        self._step, self._longest = timing.step, timing.interval / pieces
        self._names = design.specification.safe_names
        self._speeds = Ball.exactly(np.zeros(n))

    def after(self, sets: Zonotopes, seconds: Ball, free: bool = False) -> Zonotopes:
        """So much later. With `free`, the input is anything within the limits, and may change at any time."""
        if self._step:
            count, advance = round(float(seconds.middle) / self._step), self._stepped
        else:
            count = max(math.ceil(float(seconds.middle) / self._longest - 1e-9), int(seconds.middle > 0))
            advance = self._flowed
        acting = slice(0, self.inputs.start if free else self._dimension)
        known = sets.columns.middle.shape[2]
        for _ in range(count):
            moved, curves = advance(sets[acting], seconds / Ball.exactly(count))
            # The curves of one hold point much the same way, so merging them loses little.
            fresh, missed = merged(joined(moved.columns[..., known:], curves, axis=2))
            moved = Zonotopes(moved.columns[..., :known]).shifted(missed)
            sets = Zonotopes.join(moved, Zonotopes(sets.columns[:, self._n :, :known])).widened(fresh)
        return sets.reduced()

    def slipped(self, sets: Zonotopes, seconds: float) -> Ball:
        """How far the state can be from the set, up to so many seconds earlier or later. It is safe there."""
        hull = sets[: self.stretch.start].hull()
        steady = joined(hull, Ball.exactly(np.zeros((len(hull.middle), 1))), axis=1)
        if not seconds:
            self._require(self._linearised(steady)[1])
            return Ball.exactly(np.zeros(self._n))
        time = around_zero(np.asarray(seconds))
        return time * self._swept(steady, time).values

    def _stepped(self, sets: Zonotopes, seconds: Ball) -> tuple[Zonotopes, Ball]:
        """The next states, but for the further generators that come with them."""
        (matrix, offset, curves, _), safe = self._linearised(sets.hull())
        self._require(safe)
        step = Ball.exactly(self._step)
        return sets.mapped(self._unit(matrix) + step * matrix, step * offset), step * curves

    def _flowed(self, sets: Zonotopes, seconds: Ball) -> tuple[Zonotopes, Ball]:
        """The same. With x' = g + A (x − x₀) + w, three substitutions give x − x₀ from g, w and |x'|."""
        half = seconds * Ball.exactly(0.5)
        matrix, offset, curves, speeds = self._swept(sets.hull(), half + around_zero(half.size))
        scaled, unit = seconds * matrix[..., : self._n], Ball.exactly(np.eye(self._n))
        first, second = scaled / Ball.exactly(2), scaled @ scaled / Ball.exactly(6)
        third, response = scaled @ second / Ball.exactly(4), seconds * (unit + first + second)
        # The mean of the curves' part of w keeps their directions. Its higher integrals go into the box.
        loose = around_zero(offset.radius)
        errors = (
            loose
            + times(abs(first) + abs(second), loose + reach(curves))
            + times(third, around_zero(speeds.size))
        )
        shift = times(response, Ball.exactly(offset.middle)) + seconds * errors
        return sets.mapped(self._unit(matrix) + response @ matrix, shift), seconds * curves

    def _swept(self, hull: Ball, time: Ball) -> Affine:
        """x' on a box that the state cannot leave in this time, as x₀ + time · x' is inside it."""
        start, speeds = hull[:, self.states], self._speeds
        for _ in range(_GUESSES):
            travel = time * speeds
            box = start + travel + around_zero(0.1 * travel.radius + 1e-6 * start.radius + 1e-9 * start.size)
            rates, safe = self._linearised(joined(box, hull[:, self._n :], axis=1))
            speeds = rates.values
            if ((start + time * speeds - Ball.exactly(box.middle)).size < box.radius).all():
                self._require(safe)
                self._speeds = speeds
                return rates
        raise Broken(_TOO_WIDE)

    def _linearised(self, box: Ball) -> tuple[Affine, Ball]:
        """x' on the box, and the values of the rows that must be below zero.

        A box that ends before the input stands for any input within the limits, which then is in the offset.
        """
        n, (cells, known) = self._n, box.middle.shape
        free = self._limits[: self._dimension - known] + Ball.exactly(np.zeros((cells, 1)))
        matrix, offset, curves, values = self._enclosure(joined(box, free, axis=1))
        if not (offset[:, : 2 * n].size + values[:, : 2 * n].size < _LARGEST).all():
            raise Broken(_TOO_WIDE)
        pushes = around_zero(values[:, n : 2 * n].size)
        offset = offset[:, :n] + pushes + times(matrix[:, :n, known:], free)
        return Affine(matrix[:, :n, :known], offset, curves[:, :n], values[:, :n] + pushes), values[
            :, 2 * n :
        ]

    def _require(self, safe: Ball) -> None:
        if not safe.is_negative():
            row = next(row for row in range(safe.middle.shape[1]) if not safe[:, row].is_negative())
            raise Broken(f"the set of states does not keep to {self._names[row]}")

    def _unit(self, matrix: Ball) -> Ball:
        unit: Array = np.eye(*matrix.middle.shape[1:])
        return Ball.exactly(unit)
