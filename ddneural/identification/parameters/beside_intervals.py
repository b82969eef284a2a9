"""A fit where other parameters are only known to lie in intervals. The logged plant had one value of each."""

import itertools
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace

import numpy as np

from ddneural.budget import Budget
from ddneural.errors import InputError
from ddneural.identification.equations.form import Form
from ddneural.identification.equations.motion import Box, Values, fit_limits, given_values, intervals
from ddneural.identification.parameters.fit import Fit, fit_parameters
from ddneural.identification.parameters.identifiability import Indistinct
from ddneural.identification.parameters.lump_tables import misfit
from ddneural.identification.samples import Samples
from ddneural.problem import Problem
from ddneural.problem.tables import Guess
from ddneural.problem.validation import SettingError

_STANDARD_ERRORS = 4.0
_FIXED = 0.25  # of an interval's half-width: the logs fix a value that they confine so closely
_LEAST_CHANGE = 1e-3  # of a value; the fit's own integration errs by less
_BIAS = 0.5  # times the share of an equation that the fit leaves: what that may do to a value
_MOST_TIED = 4  # each further interval doubles the number of fits


def fit_beside_intervals(form: Form, samples: Samples, budget: Budget) -> tuple[Fit, Box]:
    """The fit at the values that the logs show, and the range of each fitted parameter that they leave open.

    Raises `SettingError` if the logs show a value outside its interval.
    """
    problem = form.problem
    if not intervals(problem):
        return fit_parameters(form, samples, budget), {}

    def fitted(parameters: Mapping[str, object]) -> Fit:
        trial = problem.model_copy(update={"parameters": {**problem.parameters, **parameters}})
        return fit_parameters(Form(trial), samples, budget)

    box, middles = intervals(problem), given_values(problem)
    free, loose, errors = list(box), None, {}
    while free and loose is None:
        try:
            loose = fitted({k: Guess(guess=middles[k]) if k in free else middles[k] for k in box})
        except Indistinct as error:
            tied = [name for name in free if name in error.tied]
            free = [name for name in free if name != tied[-1]] if tied else []
            continue
        except InputError:  # the fit with every interval at its middle will say what is wrong
            free = []
            continue
        errors = dict(zip(loose.names, loose.errors.tolist(), strict=True))
        for name in free:
            _require_inside(name, box[name], loose, errors[name])
        doubts = {
            k: np.nan_to_num(_STANDARD_ERRORS * errors[k] / np.ptp(box[k]) * 2, nan=np.inf) for k in free
        }
        if doubts[worst := max(doubts, key=doubts.__getitem__)] > _FIXED:
            free, loose = [k for k in free if k != worst], None

    logged = {k: float(np.clip(loose.values[k], *box[k])) if loose else middles[k] for k in box}
    fit = fitted({**(_guesses(problem, loose) if loose else {}), **logged})
    if loose is not None:  # the doubt about the intervals' values is doubt about the others too
        own = [loose.names.index(name) for name in fit.names]
        fit = replace(fit, covariance=loose.covariance[np.ix_(own, own)])

    def refitted(ends: Values) -> Values:
        start = {k: Guess(guess=logged[k]) for k in free}
        return fitted({**_guesses(problem, fit), **logged, **start, **ends}).values

    return fit, _left_open(fit, {k: box[k] for k in box if k not in free and fit.names}, refitted)


def _guesses(problem: Problem, fit: Fit) -> dict[str, Guess]:
    limits = fit_limits(problem)
    return {
        name: Guess(guess=fit.values[name], within=limits.get(name)) for name in problem.fitted_parameters
    }


def _require_inside(name: str, interval: tuple[float, float], fit: Fit, error: float) -> None:
    value = fit.values[name]
    bias = (_LEAST_CHANGE + _BIAS * max(map(misfit, fit.sides))) * abs(value)
    if abs(value - np.clip(value, *interval)) > _STANDARD_ERRORS * error + bias:
        cause = (
            f"the logs show {name} = {value:.4g} (standard error {error:.2g}), outside "
            f'[{interval[0]:g}, {interval[1]:g}]; widen the interval to hold that, or set it to "fit"'
        )
        raise SettingError(("parameters", name), cause)


def _left_open(fit: Fit, unfixed: Box, refitted: Callable[[Values], Values]) -> Box:
    """How far the fitted parameters move as those that the logs do not fix go through their intervals."""
    errors = dict(zip(fit.names, fit.errors, strict=True))

    def moved(values: Values) -> Iterator[str]:
        for name in fit.names:
            if abs(values[name] - fit.values[name]) > errors[name] + _LEAST_CHANGE * abs(fit.values[name]):
                yield name

    alone = {name: [refitted({name: end}) for end in ends] for name, ends in unfixed.items()}
    tied = [name for name, ends in alone.items() if any(any(moved(values)) for values in ends)]
    if len(tied) > _MOST_TIED:
        cause = (
            f"the fit depends on the values that {', '.join(tied)} had in the logs, which the logs do not "
            f"show; at most {_MOST_TIED} such intervals can be followed, so give the others a value"
        )
        raise SettingError(("parameters", tied[-1]), cause)
    found = [fit.values, *(values for name in tied for values in alone[name])]
    if len(tied) > 1:
        corners = itertools.product(*(unfixed[name] for name in tied))
        found += [refitted(dict(zip(tied, corner, strict=True))) for corner in corners]
    names = dict.fromkeys(name for values in found for name in moved(values))
    return {name: (min(v[name] for v in found), max(v[name] for v in found)) for name in names}
