"""The largest sizes of linear combinations of expressions over a box, by halving it where that pays."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ddneural.algebra import Array
from ddneural.proof.final_error.responses import SLACK
from ddneural.proof.inequalities.graph import Node
from ddneural.proof.matrices.balls import Ball
from ddneural.proof.native.program import affine_bounds, compile_program

_LEVELS, _MOST_BOXES, _WORK = 16, 256, 3e7
_CLOSE = 1.1  # a bound within this factor of what is attained is left as it is
_LEAST = 1e-150
_NEGLIGIBLE = 1e-5  # of the terms that cancel in a combination


class _Found(NamedTuple):
    """For each box: bounds on the combinations, guesses at what they attain, and the outputs' sizes."""

    bounds: Array
    attained: Array
    sizes: Array


class Enclosure:
    """The expressions are compiled once, for any box and any combinations."""

    def __init__(self, outputs: Sequence[Node], dimension: int) -> None:
        self._program = program = compile_program(outputs, dimension)
        cost = (len(program.weights) + 10 * len(program.steps)) * program.width
        self._most_boxes = int(np.clip(_WORK / cost, 16, _MOST_BOXES))

    @np.errstate(all="ignore")
    def largest(self, box: Array, rows: Array, limits: Array | float = np.inf) -> Array:
        """Bounds on |`rows` @ outputs|, where no |output| exceeds its limit. Infinite if there is none."""
        boxes, settled, found = box[None], np.zeros(len(rows)), self._on(box[None], rows, limits)
        enough = _NEGLIGIBLE * np.abs(rows) @ np.nan_to_num(found.sizes[0], posinf=0.0)
        for level in range(_LEVELS):
            enough = np.fmax(enough, _CLOSE * np.fmax.reduce(found.attained, axis=0))
            loose = (found.bounds > enough).any(axis=1)
            if not 0 < 2 * loose.sum() <= self._most_boxes:
                break
            settled = np.maximum(settled, found.bounds[~loose].max(axis=0, initial=0.0))
            weights = (found.bounds > enough).any(axis=0) / found.bounds.max(axis=0).clip(_LEAST, 1 / _LEAST)
            worst = boxes[np.argmax(found.bounds.clip(max=1 / _LEAST) @ weights)]
            boxes = _halves(boxes[loose], self._best_side(worst, rows, limits, weights, level))
            found = self._on(boxes, rows, limits)
        return np.asarray(np.maximum(settled, found.bounds.max(axis=0)))

    def _on(self, boxes: Array, rows: Array, limits: Array | float) -> _Found:
        centres, slopes, errors, _ = affine_bounds(self._program, boxes)
        parts = (Ball.exactly(np.concatenate([centres[:, None], slopes], axis=1)) @ Ball.exactly(rows.T)).size
        affine, unknown = parts.sum(axis=1), errors @ np.abs(rows).T
        spread = (np.abs(slopes).sum(axis=1) + errors) * SLACK
        outside, centred, partly = (
            (np.abs(centres) / SLACK + side * spread > limits).any(axis=1, keepdims=True)
            for side in (-1, 0, 1)
        )
        bounds = np.where(np.isfinite(affine + unknown), (affine + unknown) * SLACK, np.inf)
        attained = np.where(centred, 0.0, np.where(partly, parts[:, 0], affine - unknown / 2))
        return _Found(np.where(outside, 0.0, bounds), attained, np.abs(centres) + spread)

    def _best_side(self, box: Array, rows: Array, limits: Array | float, weights: Array, level: int) -> int:
        """The one whose halving leaves the least doubt. Where none gives a bound, they take turns."""
        found = self._on(np.concatenate([_halves(box[None], side) for side in range(len(box))]), rows, limits)
        left = np.nan_to_num((found.bounds - found.attained) @ weights, nan=np.inf, posinf=np.inf)
        left = left.reshape(-1, 2).sum(axis=1)
        return int(left.argmin()) if np.isfinite(left).any() else level % len(box)


def _halves(boxes: Array, side: int) -> Array:
    lower, upper = boxes.copy(), boxes.copy()
    lower[:, side, 1] = upper[:, side, 0] = boxes[:, side].mean(axis=1)
    return np.concatenate([lower, upper])
