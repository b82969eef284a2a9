"""The values of a governor's first goal in cells, and how soon it can get from one to another."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ddneural.algebra import Array
from ddneural.proof.matrices.balls import Ball
from ddneural.proof.matrices.spans import between, ends
from ddneural.proof.rounding.accuracy import SLACK, up

Indices = NDArray[np.int64]


@dataclass(frozen=True, eq=False)
class GoalCells:
    """In each cell, in rising order: the `goals`, and the `demand` with which the set points drive the law.

    A governor's demand is the step of its goals. A law without one has the set points' offsets instead.
    """

    goals: Ball
    demand: Ball

    def __len__(self) -> int:
        return len(self.goals.middle)

    def __getitem__(self, chosen: list[int]) -> "GoalCells":
        return GoalCells(self.goals[chosen], self.demand[chosen])

    def earlier(self, lags: Indices) -> tuple[Indices, Indices]:
        """[cell, lag]: the lowest and highest cell in which the goal can have been so many updates ago."""
        if len(self) == 1:
            return np.zeros((1, len(lags)), dtype=int), np.zeros((1, len(lags)), dtype=int)
        (low, high), (down, upward) = ends(self.goals[:, 0]), ends(self.demand[:, 0])
        lowest = _lowest_origins(low, high, upward, lags)
        return lowest, len(self) - 1 - _lowest_origins(-high[::-1], -low[::-1], -down[::-1], lags)[::-1]

    def hull(self, values: Ball, first: Indices, last: Indices) -> tuple[Array, Array]:
        """[cell, lag, entry]: the least and the most of `values` from cell `first` to cell `last`."""
        low, high = ends(values)
        later = (np.arange(len(self))[:, None] <= np.arange(len(self)))[..., None]
        least = np.minimum.accumulate(np.where(later, low, np.inf), axis=1)
        most = np.maximum.accumulate(np.where(later, high, -np.inf), axis=1)
        return least[first, last], most[first, last]

    def mean_steps(
        self, cells: list[int], lags: Indices, first: Indices, last: Indices
    ) -> tuple[Array, Array]:
        """[cell, block of lags]: bounds on the first goal's mean step down and up, since those cells.

        A net rise is made of the steps that first reach new heights, and these start in no higher cell. Nor
        can it be more than the way from the lowest cell. The blocks end at the `lags`.
        """
        own, steps = np.broadcast_to(np.array(cells)[:, None], first.shape), self.demand[:, :1]
        down, upward = -self.hull(steps, own, last)[0][..., 0], self.hull(steps, first, own)[1][..., 0]
        (low, high), fewest = ends(self.goals[:, 0]), np.concatenate([[0], lags[:-1] + 1])
        with np.errstate(divide="ignore"):  # the present step is no part of the way so far
            most_down, most_up = up((high[last] - low[own]) / fewest), up((high[own] - low[first]) / fewest)
        return np.clip(down, 0.0, most_down), np.clip(upward, 0.0, most_up)


def equal_cells(edges: Array, others: Array) -> Ball:
    """The first entry lies between two `edges`, and the others within their rows (low, high)."""
    rows = np.tile(np.vstack([np.zeros((1, 2)), others]), (len(edges) - 1, 1, 1))
    rows[:, 0] = np.column_stack([edges[:-1], edges[1:]])
    return between(rows[..., 0], rows[..., 1])


def _lowest_origins(low: Array, high: Array, steps: Array, lags: Indices) -> Indices:
    """A cell that lies between two others is crossed at no more than the largest step that can enter it."""
    order = np.arange(len(low))
    enters = (order[:, None] <= order) & ((high + steps + SLACK * np.abs(high))[:, None] >= low)
    # Rounding lets neighbours overlap, so a cell's own width is what lies between its two neighbours.
    widths = np.concatenate([[0.0], np.maximum(low[2:] - high[:-2], 0.0), [0.0]])
    updates = widths / np.where(enters, np.maximum(steps, 1e-300)[:, None], 1e-300).max(axis=0)
    crossed = (order[:, None, None] > order) & (order > order[None, :, None])
    needed = np.maximum(np.where(crossed, updates, 0.0).sum(axis=2) * (1 - SLACK), order[:, None] != order)
    return np.asarray((needed[:, None, :] <= lags[:, None]).argmax(axis=2))
