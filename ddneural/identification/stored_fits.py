"""Faults of a fit that a result of format 2 still shows, without its logs."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ddneural.algebra import Array
from ddneural.identification.equations.motion import Motion, intervals
from ddneural.identification.parameters.second_fit import second_fit
from ddneural.problem import Problem
from ddneural.system.model import Model

_NOTICEABLE = 0.05  # of a parameter's value
_STANDARD_ERRORS = 4.0
_STEP = 1e-4  # of a parameter's value or half-width


def faults_of_fit(problem: Problem, model: Model, fit: Mapping[str, Any]) -> Iterator[str]:
    """`fit` is the identification's stored summary."""
    if not problem.fitted_parameters or problem.has_stated_bounds:
        return
    if ambiguity := replace(model, second_fit=second_fit(problem, model)).ambiguity:
        yield ambiguity
    yield from _fits_at_the_middle(problem, model, fit)


@np.errstate(all="ignore")
def _fits_at_the_middle(problem: Problem, model: Model, fit: Mapping[str, Any]) -> Iterator[str]:
    """Format 2 fitted with each interval at its middle. The logged plant may have been anywhere in it."""
    motion, points = Motion(model), model.points_within(problem.ranges, problem.limits)
    rates, names = motion.at(points), problem.fitted_parameters

    def effect(name: str, change: float) -> Array:
        """On the balance of each equation, to first order."""
        return np.ravel(np.nan_to_num(motion.imbalance(points, rates, {name: _STEP * change})) / _STEP)

    slopes = np.column_stack([effect(name, model.parameters[name]) for name in names])
    left = np.linalg.norm([entry.get("residual_rms") or 0.0 for entry in fit.get("fit", {}).values()])
    spread = model.bounds.parameter_spread
    for given, (low, high) in intervals(problem).items():
        change = effect(given, (high - low) / 2)
        shares = np.linalg.lstsq(slopes, change)[0]
        # A value far from the middle would have left more than the fit's residual, unless the others hide it.
        unexplained = np.linalg.norm(change - slopes @ shares) / np.sqrt(points.shape[1])
        shares *= 1.0 if unexplained <= left + 1e-3 * np.abs(change).max() else left / unexplained
        for name, share in zip(names, np.abs(shares), strict=True):
            value, row = abs(model.parameters[name]), list(model.parameters).index(name)
            covered = _STANDARD_ERRORS * model.parameter_error.get(name, 0.0)
            covered = max(covered, _NOTICEABLE * value, 0.0 if spread is None else np.abs(spread[row]).sum())
            if share * value > covered:
                yield (
                    f"{name} was fitted with {given} at the middle of its interval, and the proof keeps that "
                    f"value; by the logs, it may be off by {share:.0%}"
                )
