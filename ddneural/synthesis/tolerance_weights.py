"""The weights for which LQR comes nearest to the problem's tolerances. Training then holds its gain."""

import numpy as np

from ddneural.algebra import Array
from ddneural.budget import Budget
from ddneural.problem import Problem
from ddneural.proof.final_error.shrinking import final_errors
from ddneural.synthesis import lqr
from ddneural.synthesis.final_error import completed
from ddneural.system.model import Model

_FACTOR, _MOST_STEPS, _LEAST_GAIN = 6.0, 6, 0.95
_ENOUGH = 0.75
"""Of the tolerances. The trained gain is only near LQR's."""
_REACHES, _INPUT_REACH = (0.3, 0.05), 0.6
"""The sums start within the first of these fractions of the ranges that works, and of the inputs' limits."""


def steered(problem: Problem, model: Model, budget: Budget) -> tuple[Problem, float]:
    """The problem with such weights, and LQR's largest final error over its tolerance.

    A higher weight helps a signal against a force, and a lower one may help it against noise.
    """
    weights = np.concatenate([np.diag(matrix) for matrix in lqr.cost_weights(problem, model)])
    names, n = (*problem.states, *problem.inputs), len(problem.states)

    def weighed(factors: Array) -> Problem:
        pairs = list(zip(names, (weights * factors).tolist(), strict=True))
        update = {"state_weights": dict(pairs[:n]), "input_weights": dict(pairs[n:])}
        return problem.model_copy(update={"synthesis": problem.synthesis.model_copy(update=update)})

    best = np.ones(len(names))
    excesses = _excesses(weighed(best), model, budget)
    for _ in range(_MOST_STEPS):
        if excesses.max() <= _ENOUGH or budget.spent:
            break
        worst = np.arange(len(names)) == np.argmax(excesses)
        for trial in (best * _FACTOR**worst, best / _FACTOR**worst):
            if (found := _excesses(weighed(trial), model, budget)).max() < _LEAST_GAIN * excesses.max():
                best, excesses = trial, found
                break
        else:
            break
    return weighed(best), float(excesses.max())


@np.errstate(all="ignore")
def _excesses(problem: Problem, model: Model, budget: Budget) -> Array:
    """Each final error over its tolerance, by the proof's own sums; infinite if those show nothing."""
    sizes, spans = lqr.scales(problem, model)
    try:
        design, gain = lqr.lqr_design(problem, model, clipped=True), lqr.lqr(problem, model)[0]
        directions = completed(gain * sizes / spans[:, None]) / sizes
    except np.linalg.LinAlgError:
        return np.where(np.isfinite(problem.tolerances), np.inf, 0.0)
    pushes = np.abs(gain @ np.linalg.inv(directions) / spans[:, None]).max(axis=0)
    for reach in _REACHES:
        along = np.minimum(reach * np.abs(directions) @ sizes, _INPUT_REACH / pushes)
        bounds = final_errors(design, reach * sizes, directions, along, budget).bounds
        if (bounds[: len(sizes)] < reach * sizes).all():
            return np.asarray(bounds / problem.tolerances)
    return np.where(np.isfinite(problem.tolerances), np.inf, 0.0)
