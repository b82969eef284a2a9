"""A library's coefficients by prediction error, where noise or feedback misleads least squares."""

from dataclasses import replace

import numpy as np

from ddneural.algebra import Algebra, Array, Value
from ddneural.identification.least_squares import regression
from ddneural.identification.least_squares.fitter import Equation, Fitter
from ddneural.identification.least_squares.regression import SIGNIFICANT, Solution, rms
from ddneural.identification.prediction import Prediction, Refinement, glance, held_out_samples, refine, score
from ddneural.identification.samples import Indices, Mask, Samples
from ddneural.problem import Problem
from ddneural.problem.validation import SettingError

_MOST_COEFFICIENTS = 40

_AS_GOOD = 1.05  # of the error of least squares, at the prediction's horizon
_MOSTLY_NOISE = 0.7  # of the residual: the most that forces make up
_CLEAN = 0.07  # of the derivative: a smaller residual leaves least squares no room for much bias


class _Dynamics:
    """x' = A Z(x, u). The coefficients of the states `free` are the parameters, and the rest stay."""

    def __init__(self, fitter: Fitter, coefficients: Array, free: list[int]) -> None:
        self.terms, self.names = fitter.library.terms, fitter.samples.names
        self.places = np.zeros(coefficients.shape, dtype=bool)
        for i in free:
            self.places[i, fitter.columns[i]] = True
        self.fixed, self.values = np.where(self.places, 0.0, coefficients), coefficients[self.places]

    def __call__(self, algebra: Algebra, state: Value, control: Value, parameters: Value) -> Value:
        count = len(self.fixed)
        signals = {name: state[i] if i < count else control[i - count] for i, name in enumerate(self.names)}
        terms = [term.evaluate(algebra, signals) for term in self.terms]
        known = algebra.matmul(self.fixed, algebra.stack(terms))
        rates = [known[i] for i in range(count)]
        for k, (i, j) in enumerate(np.argwhere(self.places).tolist()):
            rates[i] = rates[i] + parameters[k] * terms[j]
        return algebra.stack(rates)


def fit_lags(fitter: Fitter, logged: Samples, unknown: list[str]) -> Refinement:
    """From a first model that knows none of the `unknown` lags."""
    dynamics = _Dynamics(fitter, fitter.coefficients, list(fitter.columns))
    if len(dynamics.values) > _MOST_COEFFICIENTS:
        cause = f"can be fitted beside at most {_MOST_COEFFICIENTS} coefficients; use fewer terms"
    else:
        samples = replace(fitter.samples, inputs=logged.inputs)
        found = refine(fitter.problem, samples, dynamics, dynamics.values, fitter.budget)
        if found is not None:
            _require_seen(fitter.problem, found, logged.usual_step)
            return found
        cause = (
            "cannot be fitted, since the runs are too short or too coarse to be predicted; log longer ones"
        )
    raise SettingError(("inputs", unknown[0], "lag"), f"{cause}, or give the lag in seconds")


def _require_seen(problem: Problem, found: Refinement, step: float) -> None:
    for name, error in zip(problem.inputs, found.lag_error, strict=True):
        if not error <= max(found.prediction.horizon, 2 * step):
            cause = f"the logs do not show it; log steps of {name}, or give the lag in seconds"
            raise SettingError(("inputs", name, "lag"), cause)


class Judge:
    """Sets the least squares of `fitter` against a prediction-error fit, on samples that neither has seen."""

    def __init__(self, fitter: Fitter, logged: Samples, lag: Array | None) -> None:
        self.fitter, self.problem, self.samples = fitter, fitter.problem, fitter.samples
        if lag is not None and len(logged) == len(self.samples):
            self.problem, self.samples = (
                _lagging(self.problem, lag),
                replace(self.samples, inputs=logged.inputs),
            )
        elif lag is not None:
            self.problem = _lagging(self.problem, 0 * lag)
        self.scored: Refinement | None = None

    def better_fit(self, with_lags: Refinement | None) -> Refinement | None:
        """`with_lags` is the fit that found the lags, which is a good start."""
        fitter = self.fitter
        dynamics = _Dynamics(fitter, fitter.coefficients, fitter.weak)
        if len(dynamics.values) > _MOST_COEFFICIENTS or all(map(self._is_clean, fitter.weak)):
            return None
        guess = fitter.coefficients.copy()
        if with_lags is not None:
            guess[_Dynamics(fitter, guess, list(fitter.columns)).places] = with_lags.parameters
        found = refine(self.problem, self.samples, dynamics, guess[dynamics.places], fitter.budget)
        if found is None or fitter.budget.spent:
            return None
        self.scored = score(self.problem, self.samples, self._unaware(), (), fitter.budget)
        return (
            found if self.scored and self._is_better(found, self.scored.prediction, dynamics.values) else None
        )

    def prediction(self) -> Prediction | None:
        """That of the least squares."""
        if self.scored is not None and not self.problem.model.sparse:
            return self.scored.prediction
        return (
            glance(self.problem, self.samples, self._unaware(), ()) if self.samples.follows_motion else None
        )

    def adopt(self, found: Refinement, rough: Array, sparse: bool) -> tuple[Equation, ...]:
        fitter = self.fitter
        places = _Dynamics(fitter, fitter.coefficients, fitter.weak).places
        values, covariance, kept = found.parameters, found.covariance, places.copy()
        if sparse:
            fitter.select_terms([i for i in fitter.columns if i not in fitter.weak])
            values, covariance, kept[places] = _significant(values, covariance, np.nonzero(places)[0])
        equations = {equation.state: equation for equation in fitter.equations(rough)}
        coefficients, number = fitter.coefficients.copy(), np.cumsum(places).reshape(places.shape) - 1
        coefficients[places] = values
        for i in fitter.weak:
            fitter.columns[i] = fitter.columns[i][kept[i, fitter.columns[i]]]
        fitter.take(coefficients)
        for i in fitter.weak:
            rows, columns = fitter.rows[i], fitter.columns[i]
            equations[i] = replace(
                equations[i],
                columns=columns,
                labels=fitter.labels(i),
                rows=rows,
                solution=Solution(coefficients[i, columns], regression.solve(rows).frame, predicted=True),
                covariance=covariance[np.ix_(number[i, columns], number[i, columns])],
                force=float(found.forces.rms(fitter.durations[i])[i]),
            )
        return tuple(equations.values())

    def _is_better(self, found: Refinement, rival: Prediction, values: Array) -> bool:
        own = found.prediction
        if own.beats(rival):
            return True
        # Under heavy sensor noise all models predict much alike, and it takes all samples to tell them apart.
        fitter = self.fitter
        noisy = all(
            found.forces.rms(fitter.durations[i])[i] < _MOSTLY_NOISE * self._residual(i)
            for i in fitter.weak
            if not self._is_clean(i)
        )
        no_worse = not rival.is_surer_than(own) and own.share <= _AS_GOOD * rival.share
        return noisy and no_worse and _rules_out(found, values)

    def _residual(self, i: int) -> float:
        return rms(self.fitter.rows[i].residual(self.fitter.coefficients[i, self.fitter.columns[i]]))

    def _is_clean(self, i: int) -> bool:
        rows = self.fitter.rows[i]
        return self._residual(i) <= _CLEAN * rms(rows.target * rows.weight)

    def _unaware(self) -> _Dynamics:
        return _Dynamics(self.fitter, self.fitter.without(held_out_samples(self.samples)), [])


def _rules_out(found: Refinement, values: Array) -> bool:
    """Wald's test, at about 95%."""
    errors = np.sqrt(np.diag(found.covariance))
    offset = (values - found.parameters) / errors
    distance = offset @ np.linalg.pinv(found.covariance / errors / errors[:, None], hermitian=True) @ offset
    return bool(distance > len(values) + 2 * np.sqrt(2 * len(values)))


def _lagging(problem: Problem, lag: Array) -> Problem:
    pairs = zip(problem.inputs.items(), lag.tolist(), strict=True)
    inputs = {name: entry.model_copy(update={"lag": seconds}) for (name, entry), seconds in pairs}
    return problem.model_copy(update={"inputs": inputs})


def _significant(values: Array, covariance: Array, states: Indices) -> tuple[Array, Array, Mask]:
    """Set the least significant value to zero, and move the rest as they depend on it, until all matter."""
    kept = np.ones(len(values), dtype=bool)
    while True:
        may_go = kept & (np.bincount(states, kept)[states] > 1)
        merit = np.where(may_go, np.abs(values) / np.sqrt(np.abs(np.diag(covariance))), np.inf)
        if not merit[k := int(merit.argmin())] < SIGNIFICANT:
            return np.where(kept, values, 0.0), covariance, kept
        slopes, kept[k] = covariance[k] / covariance[k, k], False
        values, covariance = values - slopes * values[k], covariance - np.outer(slopes, covariance[k])
