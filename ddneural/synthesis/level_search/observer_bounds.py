"""Proposes the level to test an observer's estimate against."""

import numpy as np

from ddneural.algebra import NUMPY, Array
from ddneural.synthesis.level_search.levels import LevelSampler
from ddneural.synthesis.level_search.worst_points import climb
from ddneural.system.design import Design


def estimate_level(design: Design, level: float, slack: float) -> float:
    """A level that V stays above on the estimate of any state outside the certified set; 0 if there is
    none.
    """
    if design.model.observer is None:
        return 0.0
    sampler = LevelSampler(design, np.random.default_rng(0))
    n, points = sampler.n, sampler.points(2 * level, sampler.n)

    def depth(trial: Array) -> Array:
        estimate = design.loop.sensing().reading(NUMPY, design.model, trial.T[:n], trial.T[n:])
        seen = design.lyapunov(estimate.T)
        return np.where(sampler.heights(trial) >= level, -seen, -np.inf)

    lowest = -climb(depth, points, sampler.box(points), sampler.rng)[1]
    root = np.sqrt(min(lowest, level)) - (0.02 + 0.03 * max(0, n - 2) + 2 * slack) * np.sqrt(level)
    return float(root**2) if root > 0.05 * np.sqrt(level) else 0.0
