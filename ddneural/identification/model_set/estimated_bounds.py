"""Error bounds taken from the residuals, for users who know none. They are estimates, not guarantees."""

import numpy as np

from ddneural.algebra import NUMPY, Array
from ddneural.identification.least_squares.fitting import Equation, Fit
from ddneural.identification.least_squares.integrals import step_means
from ddneural.identification.least_squares.weak_form import weak_rows
from ddneural.identification.model_set.constraints import Constraints, StatedBounds
from ddneural.problem import Problem
from ddneural.system.model import Model

NOISE_QUANTILE = 0.997
_MARGIN = 1.1


def equation_error(equation: Equation) -> float:
    """The largest residual, with a margin that grows when few independent rows back each term."""
    rows = equation.rows
    spare = max(len(rows) / rows.overlap - len(equation.columns), 1.0)
    margin = _MARGIN + 2 * len(equation.columns) / spare
    return margin * float(np.abs(rows.residual(equation.coefficients)).max())


def estimated_constraints(equation: Equation, error: float, stated: StatedBounds | None) -> Constraints:
    """The rows of the fit itself. `error` stands for all in them that is not exact, but for `stated`
    noise.
    """
    rows = equation.rows
    span = np.full(len(rows), rows.window or 0.0)
    doubt, bound = np.broadcast_to(0.0, rows.terms.shape), error / rows.weight
    if stated is not None and rows.window is None:
        doubt = stated.term_errors(equation.columns, rows.first)[1]
    elif stated is not None and rows.window is not None:
        samples = stated.samples
        errors = stated.term_errors(equation.columns, np.arange(len(samples)))[1]
        errors = np.where(samples.steps > 0, np.maximum(errors[:, 1:], errors[:, :-1]), 0.0)
        doubt = weak_rows(samples, samples.states[equation.state], errors, rows.window).terms
        # The weights rise to 2 / T and fall again.
        noise = stated.sensor_noise[equation.state]
        bound = bound + 4 * noise / (samples.clock[rows.last] - samples.clock[rows.first])
    return Constraints(rows.terms, doubt, rows.target, bound, rows.first, rows.last, span).with_rounding()


def largest_rates(problem: Problem, model: Model) -> Array:
    """About the largest |x'| of any model of the set, within the ranges and the limits."""
    free = model.input_equilibrium[:, None] + np.outer(model.input_span, (-1.0, 1.0))
    low, high = np.vstack([problem.ranges, np.where(np.isfinite(problem.limits), problem.limits, free)]).T
    shares = np.random.default_rng(0).uniform(-0.5, 1.5, (20_000, len(low))).clip(0, 1)
    states, inputs = np.split((low + shares * (high - low)).T, [len(model.states)])
    terms = model.shifted_terms(NUMPY, states, inputs)
    rates = np.abs(model.coefficients @ terms)
    assert model.uncertainty is not None
    for spread in model.uncertainty.spreads:
        rates += np.outer(
            np.linalg.norm(spread.directions, axis=1), np.linalg.norm(spread.weights @ terms, axis=0)
        )
    return np.asarray(
        np.max(rates, axis=1, where=np.isfinite(rates), initial=0.0) + model.uncertainty.disturbance
    )


def sensor_noise(fit: Fit, window: float) -> tuple[Array, float]:
    """How far each logged state jitters about the path that the model predicts, and over how many seconds."""
    samples = fit.samples
    steps = samples.steps
    reach = int(np.clip(window / samples.usual_step / 16, 2, 25))
    before, after = samples.neighbours(reach)
    count = after - before + 1
    predicted = fit.coefficients @ step_means(fit.library.terms, samples, fit.coefficients) * steps
    noise = []
    for state, change in zip(samples.states, predicted, strict=True):
        departure = np.append(0.0, np.cumsum(np.where(steps > 0, np.diff(state) - change, 0.0)))
        total = np.append(0.0, np.cumsum(departure))
        jitter = departure - (total[after + 1] - total[before]) / count
        unbiased = np.abs(jitter[count > 1]) * np.sqrt(count / (count - 1))[count > 1]
        noise.append(np.quantile(unbiased, NOISE_QUANTILE))
    return np.array(noise), reach * samples.usual_step
