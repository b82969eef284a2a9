"""A `rate` against the logs: is the one signal really the other's derivative?"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from ddneural.algebra import Array
from ddneural.errors import InputError
from ddneural.identification import regression
from ddneural.identification.parameters.weak_form import weak_rows
from ddneural.identification.regression import Rows, rms
from ddneural.identification.samples import Samples
from ddneural.problem import Problem
from ddneural.problem.validation import SettingError

TOLERANCE = 0.05
_SURE = 4.0  # standard errors
_UNITS = (-1.0, math.pi / 180, math.pi / 30, math.tau, 1e-3, 1e-2, 60.0)


@dataclass(frozen=True)
class RateCheck:
    """In the logs, position' = `factor` · rate + `bias`. The factor is surely from `low` to `high`."""

    position: str
    rate: str
    factor: float
    low: float
    high: float
    bias: float
    bias_error: float
    size: float

    @property
    def factor_radius(self) -> float:
        """How far from 1 a model set must let the factor be."""
        if self.low <= 1 <= self.high:
            return min(abs(self.factor - 1), TOLERANCE) * (abs(self.factor - 1) > 0.005)
        return max(self.high - 1, 1 - self.low)

    @property
    def sure_bias(self) -> float:
        """A bound on the bias, if the logs show that there is one."""
        return (abs(self.bias) + self.bias_error) * (abs(self.bias) > self.bias_error + 1e-3 * self.size)


def check_rates(problem: Problem, samples: Samples) -> dict[str, RateCheck]:
    """What the logs say about each `rate` that they can show. One that is surely wrong is bad input."""
    checks = {}
    for i, (name, state) in enumerate(problem.states.items()):
        _require_no_wrap(problem, samples, i)
        if state.rate is None or not (state.measured and problem.states[state.rate].measured):
            continue
        trials = [
            _estimate(name, state.rate, rows) for rows in _rows(samples, i, samples.names.index(state.rate))
        ]
        if found := [trial for trial in trials if trial is not None]:
            checks[name] = min(
                found, key=lambda c: (c.high - c.low) / (abs(c.factor) or math.inf) or math.inf
            )
            if error := _refusal(problem, checks[name]):
                raise error
    return checks


def rate_assumptions(problem: Problem, checks: dict[str, RateCheck]) -> Iterator[str]:
    for name, state in problem.states.items():
        if state.rate is None or not (state.measured and problem.states[state.rate].measured):
            continue
        if (check := checks.get(name)) is None:
            yield (
                f"{name}' = {state.rate} is taken on trust: the logs have no clock, or too few rows near "
                "enough in time, to check its sign and unit."
            )
        elif not problem.bounds_the_logs and (max(check.high - 1, 1 - check.low) > 0.002 or check.sure_bias):
            bias = f", and an offset of {check.bias:.2g}" if check.sure_bias else ""
            yield (
                f"{name}' = {state.rate} is taken as exact; the logs give a factor of {check.factor:.4g} "
                f"({check.low:.4g} to {check.high:.4g}){bias}."
            )


def _rows(samples: Samples, i: int, j: int) -> Iterator[Rows]:
    """The terms are the rate, a constant, and the error of the trapezoid rule."""
    if i in samples.derivatives:
        at = np.flatnonzero(np.isfinite(samples.derivatives[i]))
        terms = np.array([samples.states[j, at], np.ones(len(at)), np.zeros(len(at))])
        yield Rows(terms, samples.derivatives[i][at], at, at, np.ones(len(at)))
    if not samples.follows_motion:
        return
    rate, joined = samples.states[j], samples.steps > 0
    slopes = np.where(joined, np.diff(rate) / np.where(joined, samples.steps, 1.0), 0.0)
    bends = np.diff(slopes) * (joined[1:] & joined[:-1])
    span = samples.steps if samples.interpolated is None else samples.own_spans(j)
    error = (
        (np.append(bends, 0.0) + np.append(0.0, bends)) / 24 * span**2 / np.where(joined, samples.steps, 1.0)
    )
    means = np.array([(rate[1:] + rate[:-1]) / 2, np.ones(len(slopes)), error])
    starts, ends = samples.stretches
    longest = min(float(np.max(samples.clock[ends] - samples.clock[starts])) * 2, samples.clock[-1] / 8)
    duration = 4 * samples.usual_step
    while duration <= min(longest, 5000 * samples.usual_step):
        yield weak_rows(samples, samples.states[i], means, duration, trial=True)
        duration *= 3


def _estimate(position: str, rate: str, rows: Rows) -> RateCheck | None:
    """Noise in the rate makes the factor look smaller, and noise in the position makes its inverse so.

    The two regressions therefore bracket it. A lag between the signals only widens the bracket.
    """
    error, rows = rms(rows.terms[2] * rows.weight), replace(rows, terms=rows.terms[:2])
    if len(rows) < 8 or not regression.solve(rows).determined:
        return None
    rough = regression.solve_trimmed(rows).coefficients
    rows = rows.select(
        np.abs(rows.residual(rough)) <= 6 * regression.typical_residual(rows, rough) + 1e-9 * rms(rows.target)
    )
    if len(rows) < 8 or not (solution := regression.solve(rows)).determined:
        return None
    (factor, bias), doubts = (
        solution.coefficients,
        _SURE * np.sqrt(np.diag(regression.covariance(rows, solution))),
    )
    mean = float(np.average(rows.terms[0], weights=rows.weight**2))
    motion, misfit = rms((rows.terms[0] - mean) * rows.weight), rms(rows.residual(solution.coefficients))
    if not abs(factor) * motion > misfit / 2:
        return None
    inverse = factor * (1 + (misfit / (factor * motion)) ** 2)
    doubt = doubts[0] + abs(factor) * (2 * error / motion + 1e-9)
    low, high = min(factor, inverse) - doubt, max(factor, inverse) + doubt
    bias_error = doubts[1] + (high - low) * abs(mean)
    return RateCheck(position, rate, *map(float, (factor, low, high, bias, bias_error, abs(factor) * motion)))


def _refusal(problem: Problem, check: RateCheck) -> InputError | None:
    position, rate = problem.states[check.position], problem.states[check.rate]
    wrong_factor = check.low > 1 + TOLERANCE or check.high < 1 / (1 + TOLERANCE)
    wrong_bias = abs(check.bias) - check.bias_error > TOLERANCE * max(check.size, 0.1 * np.ptp(rate.range))
    if not (wrong_factor or wrong_bias):
        return None
    factor = _rounded(check) if wrong_factor else 1.0
    cause = f"the logs disagree with {check.position}' = {check.rate}: "
    remedy = []
    if wrong_factor:
        cause += f"{check.position} moves {factor:.4g} times as fast as {check.rate} says"
        cause += ", so one of them has the wrong sign" if factor < 0 else ""
        remedy.append(f"scale = {rate.scale * factor:.6g}")
    else:
        cause += f"{check.rate} reads {-check.bias:.3g} when {check.position} stands still"
    if offset := rate.offset * factor + check.bias * wrong_bias:
        remedy.append(f"offset = {offset:.6g}")
    cures = [f"give {check.rate} {' and '.join(remedy or ['offset = 0'])}"]
    if wrong_factor:
        in_degrees = abs(factor) == 1 / _UNITS[1]
        cures.insert(0 if in_degrees else 1, f"give {check.position} scale = {position.scale / factor:.6g}")
    cause += f"; {', or, if the other is at fault, '.join(cures)}"
    cause += ", or check the unit of time" if wrong_factor and factor > 0 else ""
    return SettingError(("states", check.position, "rate"), cause)


def _rounded(check: RateCheck) -> float:
    """A usual ratio of units, where the logs allow one."""
    tolerance = 0.002 * abs(check.factor)
    usual = (sign * ratio for unit in _UNITS for ratio in (unit, 1 / unit) for sign in (1, -1))
    return next(
        (ratio for ratio in usual if check.low - tolerance <= ratio <= check.high + tolerance), check.factor
    )


def _require_no_wrap(problem: Problem, samples: Samples, i: int) -> None:
    """A sensor that wraps inside the range would do so under the controller as well."""
    name = samples.names[i]
    state, values = problem.states[name], samples.states[i]
    if state.angle or not state.measured or not 0.9 * math.tau < np.ptp(values) <= 1.001 * math.tau:
        return
    steps: Array = np.abs(np.diff(values))[samples.steps > 0]
    if not (len(steps) and steps.max() > 0.9 * math.tau and np.median(steps) < 0.05 * math.tau):
        return
    if state.range[0] < values.max() - math.tau or values.min() + math.tau < state.range[1]:
        cause = f"{name} jumps by a whole turn inside its range, as a wrapping encoder does; set angle = true"
        raise SettingError(("states", name), cause)
