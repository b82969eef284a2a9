"""Shows that a form is negative for every J(p) that the certified set allows, cell by cell."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ddneural.algebra import Array
from ddneural.budget import Budget
from ddneural.proof.inequalities.claim import Answer
from ddneural.proof.matrices.balls import Ball, positive_definite
from ddneural.proof.matrices.plant_matrix import CellMatrices, PlantMatrix
from ddneural.proof.matrices.quadratic_form import Form

MOST_CUTS = 6
"""A cell has 2 to the power of the cut variables corners."""
_ENTRIES_A_WAVE = 2**20
_FINEST = 2.0**-14


class Domain(NamedTuple):
    """Where p lies: each variable within its row of `ranges`, and the states `cut` in `shape` · unit ball.

    The variables in `cut` that are no states come last.
    """

    ranges: Array
    cut: Sequence[int]
    shape: Array


class Cover:
    """Cells of the cut variables; the other nonlinear ones keep their whole range in every cell.

    The ball is r w / ‖w‖ for 0 ≤ r ≤ 1 and w on the faces of a cube, so no cell reaches beyond the set.
    """

    def __init__(self, plant: PlantMatrix, domain: Domain) -> None:
        graph, round_ = plant.graph, len(domain.shape)
        boxed = [*domain.cut[round_:], *(k for k in plant.nonlinear if k not in domain.cut)]
        sides = graph.variables(1 + round_ + len(boxed))
        values = dict(zip(boxed, sides[1 + round_ :], strict=True))
        faces = np.zeros((1, 1, 2))
        if round_:
            direction = sides[1 : 1 + round_]
            length = graph.apply("sqrt", graph.total(direction * direction))
            stretch = sides[0] * graph.apply("reciprocal", length)
            states = [node * stretch for node in graph.matmul(domain.shape, direction)]
            values |= dict(zip(domain.cut, states, strict=False))
            faces = np.tile([(0.0, 1.0), *[(-1.0, 1.0)] * round_], (2 * round_, 1, 1))
            for k, face in enumerate(faces):
                face[1 + k // 2] = (-1.0, 1.0)[k % 2]
        self.roots = np.concatenate([faces, np.tile(domain.ranges[boxed], (len(faces), 1, 1))], axis=1)
        self.enclosure, self.cuts = plant.in_terms_of(values, len(sides)), len(domain.cut)
        self._spans = np.diff(self.roots, axis=2).max(axis=0)[: 1 + self.cuts, 0].clip(min=1e-300)

    @np.errstate(all="ignore")
    def search(self, form: Form, balances: Array, budget: Budget, most_cells: int) -> Answer:
        wave = max(16, _ENTRIES_A_WAVE // (form.constant.middle.size * 2**self.cuts))
        sizes = np.sqrt(np.abs(np.diag(form.constant.middle)))
        effects = np.outer(
            np.linalg.norm(form.left.middle.T / sizes, axis=1),
            np.linalg.norm(form.right.middle / sizes, axis=1),
        )
        pending, count = self.roots, 0
        while len(pending):
            if budget.spent or count >= most_cells:
                reason = budget.cause if budget.spent else f"{count:,} cells did not settle it"
                return Answer("undecided", reason=reason, boxes=count)
            budget.report(f"proving the matrix inequality: {count:,} cells")
            pending, cells = pending[:-wave], pending[-wave:]
            count += len(cells)
            found = self.enclosure(cells)
            open_ = ~_negative(form, balances, found, effects, self.cuts)
            cells, bends = cells[open_], found.bends[open_, : 1 + self.cuts]
            if not len(cells):
                continue
            points = cells[-16:].copy()
            points[:, : 1 + self.cuts] = points[:, : 1 + self.cuts].mean(axis=2, keepdims=True)
            widths = np.diff(cells[:, : 1 + self.cuts], axis=2)[..., 0] / self._spans
            if not _negative(form, balances, self.enclosure(points), effects, 0).all():
                return Answer("undecided", reason="it fails at a point of the set", boxes=count)
            if not (widths.max(axis=1) > _FINEST).all():
                return Answer("undecided", reason="it is too close to an equality to decide", boxes=count)
            pending = np.concatenate([pending, _halves(cells, widths, (bends * effects).sum(axis=(2, 3)))])
        return Answer("proved", boxes=count)


def _negative(
    form: Form, balances: Array, found: CellMatrices, effects: Array, kept: int
) -> NDArray[np.bool_]:
    """The `kept` slopes that matter most span the corners; the others join the errors."""
    order = np.argsort(-(np.abs(found.slopes) * effects).sum(axis=(2, 3)), axis=1)
    slopes = Ball.exactly(np.take_along_axis(found.slopes, order[..., None, None], axis=1))
    errors = (Ball.exactly(found.errors) + abs(slopes[:, kept:]).sum(1)).size
    bound = form.upper_bound(Ball.exactly(found.centres), Ball.exactly(errors), Ball.exactly(balances))
    return positive_definite(-bound, form.varying(slopes[:, :kept]))


def _halves(cells: Array, widths: Array, scores: Array) -> Array:
    """Cut across the side with the best score; without one, or in a needle of a cell, across the widest."""
    rows, widest = np.arange(len(cells)), widths.argmax(axis=1)
    best = scores.argmax(axis=1)
    guided = np.isfinite(scores).all(axis=1) & (widths[rows, best] > widths[rows, widest] / 64)
    sides, halves = np.where(guided, best, widest), np.repeat(cells[:, None], 2, axis=1)
    halves[rows, 0, sides, 1] = halves[rows, 1, sides, 0] = cells[rows, sides].mean(axis=1)
    return halves.reshape(-1, *cells.shape[1:])
