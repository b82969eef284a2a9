"""Derivative-free search for the worst points of a sublevel set."""

from collections.abc import Callable

import numpy as np

from ddneural.algebra import Array

_CLIMBERS, _DIRECTIONS = 96, 3
TRIALS = 2 * _DIRECTIONS * _CLIMBERS
"""The points that one step of a climb scores."""


class NoProposal(Exception):
    """No numbers were found that could make a proof. `state` is where the trouble is, if anywhere."""

    def __init__(self, reason: str, state: Array | None = None) -> None:
        super().__init__(reason)
        self.state = state


def climb(
    score: Callable[[Array], Array],
    points: Array,
    box: Array,
    rng: np.random.Generator,
    steps: int | None = None,
) -> tuple[Array, float]:
    """Move the most promising of `points` (one a row) uphill within `box`.

    Returns them, best first, and the best score.
    """
    values = score(points)
    count, steps = _CLIMBERS // 2, steps or 16 + 6 * points.shape[1]
    # Half are simply the best; the rest are the best of random groups, which keeps other peaks in play.
    groups = np.array_split(rng.permutation(len(points)), min(count, len(points)))
    chosen = np.concatenate([np.argsort(-values)[:count], [g[np.argmax(values[g])] for g in groups]])
    spread = (points - points.mean(axis=0))[rng.integers(len(points), size=(steps, len(chosen), _DIRECTIONS))]
    # Short moves never get from one corner to another, so coordinates that start at their ends are flipped.
    ends = np.flatnonzero(((points == box[:, 0]) | (points == box[:, 1])).mean(axis=0) > 0.9)
    points, values, reach = points[chosen], values[chosen], np.full(len(chosen), 0.05)
    for step, offsets in enumerate(spread):
        moves = offsets * reach[:, None, None]
        trials = np.clip(points[:, None] + np.concatenate([moves, -moves], axis=1), box[:, 0], box[:, 1])
        if flips := len(ends) > 2 and step % 6 == 0:
            trials = np.repeat(points[:, None], len(ends), axis=1)
            trials[:, np.arange(len(ends)), ends] = box[ends].sum(axis=1) - points[:, ends]
        scores = score(trials.reshape(-1, points.shape[1])).reshape(len(points), -1)
        best = np.arange(len(points)), scores.argmax(axis=1)
        better = scores[best] > values
        points, values = np.where(better[:, None], trials[best], points), np.maximum(scores[best], values)
        reach = np.where(better, 0.05, reach) if flips else reach * np.where(better, 1.2, 0.6)
    return points[np.argsort(-values)], float(values.max())
