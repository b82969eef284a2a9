"""The best single model of a library: by least squares, or by prediction where that is clearly better."""

from dataclasses import dataclass, replace

import numpy as np

from ddneural.algebra import Array
from ddneural.budget import Budget
from ddneural.identification.least_squares import by_prediction, spikes
from ddneural.identification.least_squares.fitter import Equation, Fitter
from ddneural.identification.library import Library
from ddneural.identification.prediction import Prediction, Refinement, delayed, stated_lags
from ddneural.identification.samples import Mask, Samples
from ddneural.problem import Problem
from ddneural.problem.validation import SettingError

__all__ = ["Equation", "Fit", "fit_equations"]


@dataclass(frozen=True, eq=False)
class Fit:
    """`samples` has the missing velocities filled in, and the inputs as the plant felt them.

    `coefficients` has a row for every state. `lag` is in seconds, and None if no input has one.
    """

    library: Library
    samples: Samples
    equations: tuple[Equation, ...]
    coefficients: Array
    glitches: tuple[spikes.Glitch, ...]
    lag: Array | None = None
    prediction: Prediction | None = None

    @property
    def used(self) -> Mask:
        """The library's terms that sparse selection has left in some equation."""
        used: Mask = np.any(self.coefficients, axis=0)
        for equation in self.equations:
            used[equation.columns] = True
        return used


def fit_equations(problem: Problem, library: Library, samples: Samples, budget: Budget) -> Fit:
    """`samples` has the inputs as they were logged."""
    lag, found = _lags(problem, library, samples, budget)
    felt = samples if lag is None else delayed(samples, lag, exactly=problem.has_stated_bounds)
    drop = problem.model.glitches == "drop" or not (problem.model.glitches or problem.has_stated_bounds)
    fitter = Fitter(problem, library, felt, budget)
    suspect = fitter.wild_samples()
    fitter.start(felt.kept & ~suspect)
    unexplained = fitter.unexplained_samples()
    suspect |= unexplained
    if unexplained.any() if drop else suspect.any():
        fitter.start(felt.kept & ~suspect if drop else felt.kept)
    rough = fitter.coefficients.copy()
    fitter.refine()
    missing = {i: fitter.trials(i).missing_term() for i in fitter.rows}
    judge = by_prediction.Judge(fitter, samples, lag)
    sparse = problem.model.sparse and not problem.has_stated_bounds
    # A lacking term is the user's to add; a predictor would only hide it among its forces.
    better = None if any(missing.values()) else judge.better_fit(found)
    prediction: Prediction | None
    if better is not None:
        equations, prediction = judge.adopt(better, rough, sparse), better.prediction
    else:
        if sparse:
            fitter.select_terms(list(fitter.rows))
        equations, prediction = fitter.equations(rough), judge.prediction()
        equations = tuple(replace(equation, missing=missing[equation.state]) for equation in equations)
    glitches = spikes.describe(felt, suspect, drop)
    return Fit(library, fitter.samples, equations, fitter.coefficients, glitches, lag, prediction)


def _lags(
    problem: Problem, library: Library, samples: Samples, budget: Budget
) -> tuple[Array | None, Refinement | None]:
    """Each input's lag, and the fit that found those which were not stated."""
    lags = {name: entry.lag for name, entry in problem.inputs.items() if entry.lag is not None}
    for name in (name for name, lag in lags.items() if lag):
        place = ("inputs", name, "lag")
        if not samples.steps.any():
            cause = (
                "needs logs with a clock; set data.time or data.period, or count the lag in deployment.delay"
            )
            raise SettingError(place, cause)
        if lags[name] == "fit" and problem.has_stated_bounds:
            remedy = 'give it in seconds, or set model.uncertainty = "estimate"'
            raise SettingError(place, f"stated bounds are a guarantee, and a fitted lag is none; {remedy}")
        longest = float(np.max(np.diff(samples.clock[np.array(samples.stretches)], axis=0)))
        if isinstance(seconds := lags[name], float) and seconds >= longest:
            raise SettingError(
                place, f"{seconds:g} s is longer than any run of the logs; a lag is in seconds"
            )
    unknown = [name for name, lag in lags.items() if lag == "fit"]
    if not unknown:
        return stated_lags(problem) if lags else None, None
    fitter = Fitter(problem, library, delayed(samples, stated_lags(problem)), budget)
    fitter.start(fitter.samples.kept & ~fitter.wild_samples())
    found = by_prediction.fit_lags(fitter, samples, unknown)
    return found.lag, found
