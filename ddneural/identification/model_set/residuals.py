"""What the residuals of a fit show by themselves: jitter, margins, and the errors of the rates."""

from collections.abc import Iterator

import numpy as np

from ddneural.algebra import NUMPY, Array
from ddneural.identification.kinematics import RateCheck
from ddneural.identification.least_squares.fitting import Equation
from ddneural.identification.least_squares.regression import Rows
from ddneural.identification.least_squares.weak_form import weak_rows
from ddneural.identification.model_set.constraints import Constraints, StatedBounds
from ddneural.identification.model_set.contradiction import rounded_up
from ddneural.identification.samples import Samples
from ddneural.problem import Problem
from ddneural.problem.validation import SettingError
from ddneural.system.model import Model

NOISE_QUANTILE = 0.997
_MARGIN = 1.1


def margin(rows: Rows, unknowns: float) -> float:
    """It grows when few independent rows back each unknown."""
    return _MARGIN + 2 * unknowns / max(len(rows) / rows.overlap - unknowns, 1.0)


def notes(model: Model, noise: Array, estimated: Array) -> Iterator[str]:
    """For logs with derivatives."""
    yield (
        "The error bounds are an estimate from the largest residuals of the fit, not a guarantee. Checked "
        f"against a log, they may fail in {1 - NOISE_QUANTILE:.1%} of it."
    )
    if estimated.any():
        amounts = ", ".join(f"{model.states[i]} {rounded_up(noise[i]):g}" for i in np.flatnonzero(estimated))
        yield (
            f"The sensor noise in the running loop is taken to stay within an estimate: {amounts}. That "
            f"covers {NOISE_QUANTILE:.1%} of the jitter in the logs, and no bias or slow drift."
        )


def forces_note(amounts: str, errors: str, shares: Array) -> str:
    wider = f", and up to {shares.max():.0%} more where errors grow with the motion" if shares.any() else ""
    return f"What the model misses is taken to leave {amounts}, with the {errors} of the fit{wider}."


def rate_allowances(rates: dict[str, RateCheck]) -> Iterator[tuple[str, float, float, str]]:
    """Each position, how far from 1 the factor of its rate may be, its offset, and a note on these."""
    for name, check in rates.items():
        radius, bias = rounded_up(check.factor_radius), rounded_up(check.sure_bias)
        note = (
            f"{name}' = {check.rate} is taken {f'to hold within {radius:.2%}' if radius else 'as exact'}"
            f"{f', but for an offset of {bias:g}' if bias else ''}; the logs give a factor of "
            f"{check.factor:.4g} ({check.low:.4g} to {check.high:.4g})."
        )
        yield name, radius, bias, note


def noisy_rows(equation: Equation, error: float, given: StatedBounds | None) -> Constraints:
    """The rows of the fit, with what a logged derivative's `error` and the `given` noise can do to each."""
    rows = equation.rows
    span = np.full(len(rows), rows.window or 0.0)
    doubt, bound = np.broadcast_to(0.0, rows.terms.shape), error / rows.weight
    if given is not None and rows.window is None:
        doubt = given.term_errors(equation.columns, rows.first)[1]
    elif given is not None and rows.window is not None:
        samples = given.samples
        errors = given.term_errors(equation.columns, np.arange(len(samples)))[1]
        errors = np.where(samples.steps > 0, np.maximum(errors[:, 1:], errors[:, :-1]), 0.0)
        doubt = weak_rows(samples, samples.states[equation.state], errors, rows.window).terms
        # The weights rise to 2 / T and fall again.
        noise = given.sensor_noise[equation.state]
        bound = bound + 4 * noise / (samples.clock[rows.last] - samples.clock[rows.first])
    return Constraints(rows.terms, doubt, rows.target, bound, rows.first, rows.last, span).with_rounding()


def largest_rates(problem: Problem, model: Model) -> Array:
    """About the largest |x'| of any model of the set, within the ranges and the limits."""
    low, high = model.signal_box(problem.ranges, problem.limits).T
    shares = np.random.default_rng(0).uniform(-0.5, 1.5, (20_000, len(low))).clip(0, 1)
    states, inputs = np.split((low + shares * (high - low)).T, [len(model.states)])
    choice = np.sign(np.random.default_rng(1).normal(size=(model.unknowns, len(shares))))
    terms, mass = model.sides(NUMPY, states, inputs, choice if model.unknowns else None)
    assert model.uncertainty is not None
    pushes = np.diag(model.uncertainty.forces)[..., None] if model.uncertainty.forces is not None else ()
    rates = np.zeros(states.shape)
    for part in (model.coefficients @ terms, *pushes):
        rates += np.abs(part if mass is None else mass.solve(part, len(states)))
    for spread in model.uncertainty.spreads:
        rates += np.outer(
            np.linalg.norm(spread.directions, axis=1), np.linalg.norm(spread.weights @ terms, axis=0)
        )
    return np.asarray(
        np.max(rates, axis=1, where=np.isfinite(rates), initial=0.0) + model.uncertainty.disturbance
    )


def jitter(problem: Problem, samples: Samples, slopes: Array, window: float, disturbance: Array) -> Array:
    """That of each state. Stated noise that it clearly exceeds is bad input."""
    found, seconds = _jitter(samples, slopes, window)
    for i, state in enumerate(problem.states.values()):
        if state.measured and state.noise is not None and samples.follows_motion:
            # Jitter about a local mean is at most twice the noise, plus what the model misses meanwhile.
            missed = disturbance[i] + (found[samples.names.index(state.rate)] if state.rate else 0.0)
            steps = np.quantile(np.abs(np.diff(samples.states[i]))[samples.steps > 0], 0.99)
            if found[i] > 3 * state.noise + 2 * seconds * missed + 0.2 * steps:
                cause = f"the logs jitter by more than this allows; noise = {rounded_up(found[i]):g} would do"
                raise SettingError(("states", samples.names[i], "noise"), cause)
    return np.nan_to_num(found)


def _jitter(samples: Samples, slopes: Array, window: float) -> tuple[Array, float]:
    """How far each logged state jitters about the path that the model predicts, and over how many seconds."""
    steps = samples.steps
    reach = int(np.clip(window / samples.usual_step / 16, 2, 25))
    before, after = samples.neighbours(reach)
    count = after - before + 1
    noise = []
    for state, change in zip(samples.states, slopes * steps, strict=True):
        departure = np.append(0.0, np.cumsum(np.where(steps > 0, np.diff(state) - change, 0.0)))
        total = np.append(0.0, np.cumsum(departure))
        jitter = departure - (total[after + 1] - total[before]) / count
        unbiased = np.abs(jitter[count > 1]) * np.sqrt(count / (count - 1))[count > 1]
        noise.append(np.quantile(unbiased, NOISE_QUANTILE))
    return np.array(noise), reach * samples.usual_step
