"""The term of the loss that lowers the transients' cost."""

import numpy as np
from scipy.ndimage import percentile_filter

from ddneural.algebra import Array, Value
from ddneural.synthesis.recording.traced import TRACING
from ddneural.synthesis.training.aim import Aim
from ddneural.synthesis.training.transients import transients
from ddneural.system.design import Design

_RUNS, _LESSONS, _NEIGHBOURS = 128, 4096, 15
_LARGEST_PULL = 20.0
"""Over the median run's. A run that creeps over a hilltop would otherwise rule the gradient."""


class CostTerm:
    """Holds states of simulated runs, each with the inputs that would have been better there."""

    def __init__(self, aim: Aim, rng: np.random.Generator) -> None:
        self._aim, self._rng = aim, rng
        self._lessons = np.zeros((len(aim.state_weights) + 2 * len(aim.input_weights), _LESSONS))

    def renew(self, design: Design, states: Array) -> None:
        """For the design as it is now, and `states` that are spread evenly over its region, one a row."""
        if not len(states := states[(states != design.centre).any(axis=1)]):
            return
        starts = self._rng.permutation(states)[:_RUNS]
        runs = transients(design, self._aim, starts)
        weights = runs.weights * _emphasis(runs.costs, design.lyapunov(starts))[runs.runs]
        # This is about the size of each step's gradient, for inputs in units in which R is the unit matrix.
        pulls = np.sqrt(weights[0] * (weights * (runs.better_inputs - runs.inputs) ** 2).sum(axis=0))
        if pulls.sum() > 0:
            totals = np.bincount(runs.runs, pulls)[runs.runs]
            limit = _LARGEST_PULL * np.median(np.unique(totals[totals > 0]))
            weights, pulls = (each * limit / np.maximum(totals, limit) for each in (weights, pulls))
            chances = (pulls / pulls.sum() + weights[0] / weights[0].sum()) / 2
            columns = np.vstack([runs.states, runs.better_inputs, weights / chances])
            self._lessons = columns[:, self._rng.choice(len(chances), _LESSONS, p=chances)]

    def lessons(self, count: int) -> Array:
        """So many columns of a state, its better inputs and their weights."""
        first = self._rng.integers(_LESSONS - count)
        return self._lessons[:, first : first + count]


def _emphasis(costs: Array, levels: Array) -> Array:
    """A run that costs more than most from a like level of V has more to gain than its logarithm shows."""
    order, usual = np.argsort(levels), np.empty_like(costs)
    usual[order] = percentile_filter(np.nan_to_num(costs[order], nan=np.inf), 30, _NEIGHBOURS, mode="nearest")
    return np.asarray(np.fmax(costs / usual, 1.0))


def extra_cost(design: Design, lessons: Value) -> Value:
    """To first order, and but for a constant, about the mean logarithm of the runs' costs."""
    n, m = len(design.model.states), len(design.model.inputs)
    misses = design.controller.evaluate(TRACING, lessons[:n]) - lessons[n : n + m]
    return (misses**2 * lessons[n + m :]).sum(0).mean()
