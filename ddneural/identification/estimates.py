"""Error bounds taken from the residuals, for users who know none. They are estimates, not guarantees."""

import numpy as np

from ddneural.algebra import Array
from ddneural.identification.evidence import Evidence
from ddneural.identification.fitting import Equation, Fit
from ddneural.identification.integrals import step_means

NOISE_QUANTILE = 0.997
_MARGIN = 1.1


def equation_error(equation: Equation) -> float:
    """The largest residual, with a margin that grows when few independent rows back each term."""
    rows = equation.rows
    spare = max(len(rows) / rows.overlap - len(equation.columns), 1.0)
    margin = _MARGIN + 2 * len(equation.columns) / spare
    return margin * float(np.abs(rows.residual(equation.coefficients)).max())


def estimated_evidence(equation: Equation, error: float) -> Evidence:
    """The rows of the fit itself. `error` stands for everything in them that is not exact."""
    rows = equation.rows
    span = np.full(len(rows), rows.window or 0.0)
    doubt = np.broadcast_to(0.0, rows.terms.shape)
    return Evidence(
        rows.terms, doubt, rows.target, error / rows.weight, rows.first, rows.last, span
    ).with_rounding()


def sensor_noise(fit: Fit, window: float) -> Array:
    """How far each logged state jitters about the path that the model predicts over a part of the window."""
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
    return np.array(noise)
