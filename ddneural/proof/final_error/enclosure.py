"""The largest sizes of linear combinations of expressions over a box, by halving it where that pays."""

from collections.abc import Sequence

import numpy as np

from ddneural.algebra import Array
from ddneural.proof.final_error.responses import SLACK
from ddneural.proof.inequalities.graph import Node
from ddneural.proof.matrices.balls import Ball
from ddneural.proof.native.program import affine_bounds, compile_program

_LEVELS, _MOST_BOXES, _WORK = 16, 256, 3e7
_CLOSE = 1.1  # a bound within this factor of what the box's affine part attains is left as it is
_NEGLIGIBLE = 1e-5  # of the terms that cancel in a combination


class Enclosure:
    """The expressions are compiled once, for any box and any combinations."""

    def __init__(self, outputs: Sequence[Node], dimension: int) -> None:
        self._program = program = compile_program(outputs, dimension)
        cost = (len(program.weights) + 10 * len(program.steps)) * program.width
        self._most_boxes = int(np.clip(_WORK / cost, 16, _MOST_BOXES))

    @np.errstate(all="ignore")
    def largest(self, box: Array, rows: Array, limits: Array | None = None) -> Array:
        """Bounds on |`rows` @ outputs|, where no |output| exceeds its limit. Infinite if there is none."""
        boxes, settled, attained, floor = box[None], np.zeros(len(rows)), np.zeros(len(rows)), None
        for level in range(_LEVELS):
            affine, errors, (least, most) = self._on(boxes, rows)
            floor = _NEGLIGIBLE * np.abs(rows) @ np.nan_to_num(most[0]) if floor is None else floor
            inside = ~(least > (np.inf if limits is None else limits)).any(axis=1)
            boxes, affine, errors = boxes[inside], affine[inside], errors[inside]
            bounds = np.where(np.isfinite(affine + errors), (affine + errors) * SLACK, np.inf)
            attained = np.fmax(attained, np.fmax.reduce(affine - errors / 2, axis=0, initial=0.0))
            enough = np.maximum(_CLOSE * attained, floor)
            loose = (bounds > enough).any(axis=1)
            if not 0 < 2 * loose.sum() <= self._most_boxes or level == _LEVELS - 1:
                break
            settled = np.maximum(settled, bounds[~loose].max(axis=0, initial=0.0))
            weights = (bounds > enough).any(axis=0) / np.maximum(
                np.minimum(bounds.max(axis=0), 1e300), 1e-300
            )
            worst = boxes[np.argmax(np.nan_to_num(errors, nan=1e300, posinf=1e300) @ weights)]
            boxes = _halves(boxes[loose], self._best_side(worst, rows, weights, level))
        return np.asarray(np.maximum(settled, bounds.max(axis=0, initial=0.0)))

    def _on(self, boxes: Array, rows: Array) -> tuple[Array, Array, tuple[Array, Array]]:
        """For each box: the combinations' affine sizes and errors, and the outputs' least and most sizes."""
        centres, slopes, errors, _ = affine_bounds(self._program, boxes)
        parts = Ball.exactly(np.concatenate([centres[:, None], slopes], axis=1)) @ Ball.exactly(rows.T)
        spread = (np.abs(slopes).sum(axis=1) + errors) * SLACK
        sizes = np.abs(centres) / SLACK - spread, np.abs(centres) + spread
        return parts.size.sum(axis=1), errors @ np.abs(rows).T, sizes

    def _best_side(self, box: Array, rows: Array, weights: Array, level: int) -> int:
        """The one whose halving leaves the least error. Where none gives a bound, they take turns."""
        trials = np.concatenate([_halves(box[None], side) for side in range(len(box))])
        left = np.nan_to_num(self._on(trials, rows)[1] @ weights, nan=np.inf).reshape(-1, 2).sum(axis=1)
        return int(left.argmin()) if np.isfinite(left).any() else level % len(box)


def _halves(boxes: Array, side: int) -> Array:
    lower, upper = boxes.copy(), boxes.copy()
    lower[:, side, 1] = upper[:, side, 0] = boxes[:, side].mean(axis=1)
    return np.concatenate([lower, upper])
