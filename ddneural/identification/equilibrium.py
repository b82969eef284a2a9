"""The input that holds the plant at x*, and whether the logs agree that it rests there."""

from dataclasses import dataclass

import numpy as np

from ddneural.algebra import Array
from ddneural.identification.least_squares.fitting import Fit
from ddneural.identification.least_squares.regression import rms
from ddneural.identification.library import located
from ddneural.identification.samples import term_values
from ddneural.problem import Problem

ROUNDING = 1e-12
_STARTS = 12
_NOTICEABLE = 1e-4  # drifts are shares of the rms of the logged derivative
_CLEAR = 0.05
_GROSS = 0.25


@dataclass(frozen=True, eq=False)
class Rest:
    """u*, and the terms at (x*, u*), of which those that vanish to rounding are zero."""

    inputs: Array
    terms: Array
    warnings: tuple[str, ...]


def find_rest(problem: Problem, fit: Fit, coefficients: Array) -> Rest:
    balance = _Balance(problem, fit, coefficients)
    stated = np.array([np.nan if u.equilibrium is None else u.equilibrium for u in problem.inputs.values()])
    inputs = balance.solve(stated) if np.isnan(stated).any() else stated
    terms = balance.terms(inputs)
    for j in np.flatnonzero(~np.isfinite(terms))[:1]:
        cause = f"the term {fit.library.terms[j].text!r} is undefined at the equilibrium"
        raise located(problem, "model.library", cause)
    for name, value, (low, high) in zip(problem.inputs, inputs, problem.limits, strict=True):
        if not low < value < high:
            cause = (
                f"holding the equilibrium takes {name} = {value:.4g}, outside the limits [{low:g}, {high:g}]"
            )
            raise located(problem, f"inputs.{name}.limits", f"{cause}; move the equilibrium or widen them")
    return Rest(inputs, terms, balance.complaints(inputs))


class _Balance:
    def __init__(self, problem: Problem, fit: Fit, coefficients: Array) -> None:
        self.problem, self.fit, self.coefficients = problem, fit, coefficients
        self.scales, self.sizes = np.ones(len(coefficients)), np.zeros(len(fit.library.terms))
        for equation in fit.equations:
            self.scales[equation.state] = rms(equation.rows.target) or 1.0
            self.sizes[equation.columns] = np.mean(np.abs(equation.rows.terms), axis=1)
        self.used = fit.used
        self.logged = fit.samples.inputs[:, fit.samples.kept]
        self.low, self.high = problem.limits.T
        bounded = np.isfinite(self.low)
        self.span = np.where(bounded, self.high - self.low, np.ptp(self.logged, axis=1))
        self.span[self.span == 0] = 1.0
        middle = np.where(bounded, (self.low + self.high) / 2, 0.0)
        self.preferred = np.where((self.low < 0) & (self.high > 0), 0.0, middle)

    def raw_terms(self, inputs: Array) -> Array:
        point = np.concatenate([self.problem.equilibrium, inputs])[:, None]
        return np.where(
            self.used, term_values(self.fit.library.terms, self.fit.samples.names, point)[:, 0], 0
        )

    def terms(self, inputs: Array) -> Array:
        values = self.raw_terms(inputs)
        return np.where(np.abs(values) <= ROUNDING * self.sizes, 0.0, values)

    def drift(self, inputs: Array) -> Array:
        return np.nan_to_num(self.coefficients @ self.raw_terms(inputs) / self.scales, nan=1e6).clip(
            -1e6, 1e6
        )

    def solve(self, stated: Array) -> Array:
        """The input of least drift. Of equally good ones: inside the limits, and nearest zero or midway."""
        free = np.isnan(stated)
        preferred = np.where(free, self.preferred, stated)
        if not self.terms(preferred).any():
            return preferred
        picks = np.linspace(0, self.logged.shape[1] - 1, _STARTS).astype(int)
        starts = [preferred, *np.where(free, self.logged[:, picks].T, stated)]
        found = [self.descend(start, free, limited) for start in starts for limited in (False, True)]
        drifts = np.array([np.linalg.norm(self.drift(inputs)) for inputs in found])
        good = [
            inputs for inputs, drift in zip(found, drifts, strict=True) if drift <= 1.01 * drifts.min() + 1e-6
        ]

        def rank(inputs: Array) -> tuple[bool, float]:
            inside = bool(np.all((self.low < inputs) & (inputs < self.high)))
            return not inside, float(np.linalg.norm((inputs - preferred) / self.span))

        best = min(good, key=rank)
        return np.where(free & (np.abs(best - preferred) <= ROUNDING * self.span), preferred, best)

    def descend(self, inputs: Array, free: Array, limited: bool) -> Array:
        """Gauss-Newton by shortest steps; when `limited`, an input that nears a limit stays there."""
        low, high = self.low + 0.02 * self.span, self.high - 0.02 * self.span
        for _ in range(40):
            if limited:
                clipped = np.where(free, inputs.clip(low, high), inputs)
                free, inputs = free & (clipped == inputs), clipped
            drift, moves = self.drift(inputs), np.diag(self.span * free)
            slopes = np.array([self.drift(inputs + 1e-6 * m) - self.drift(inputs - 1e-6 * m) for m in moves])
            left, singular, right = np.linalg.svd(slopes.T / 2e-6, full_matrices=False)
            acts = singular > 1e-6
            step = moves @ right[acts].T @ (left[:, acts].T @ drift / singular[acts])
            trials = (inputs - step / 2**halvings for halvings in range(12))
            better = next((u for u in trials if np.linalg.norm(self.drift(u)) < np.linalg.norm(drift)), None)
            if better is None:
                break
            inputs = better
        return inputs

    def excess(self, inputs: Array) -> Array:
        """Each state's drift, beyond what the errors of its coefficients explain."""
        terms, excess = self.terms(inputs), np.zeros(len(self.scales))
        for equation in self.fit.equations:
            own = terms[equation.columns]
            error = abs(float(own @ equation.covariance @ own)) ** 0.5
            excess[equation.state] = abs(self.coefficients[equation.state] @ terms) - 4 * error
        return excess / self.scales

    def complaints(self, inputs: Array) -> tuple[str, ...]:
        excess = self.excess(inputs)
        worst = int(excess.argmax())
        if excess[worst] <= _NOTICEABLE:
            return ()
        name, drift = self.fit.samples.names[worst], self.drift(inputs)[worst]
        cause = (
            f"the logs disagree with the stated equilibrium: there the fitted {name}' is "
            f"{drift * self.scales[worst]:.3g}, not 0 ({abs(drift):.2%} of its rms in the logs)"
        )
        other = self.solve(np.full(len(inputs), np.nan))
        holds = self.excess(other).max() < excess[worst] / 5 and np.all(
            (self.low < other) & (other < self.high)
        )
        if holds:
            values = ", ".join(
                f"{u} = {value:.6g}" for u, value in zip(self.problem.inputs, other, strict=True)
            )
            cause += f"; {values} would hold it, and is found if the inputs' equilibrium is left out"
        else:
            cause += "; no input within the limits holds it, so check the states' equilibrium and the library"
        if excess[worst] > (_GROSS if holds else _CLEAR):
            raise located(self.problem, f"states.{name}", cause)
        return (cause[0].upper() + cause[1:] + ".",)
