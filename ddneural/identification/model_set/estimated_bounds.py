"""Error bounds taken from the residuals, for users who know none. They are estimates, not guarantees."""

from collections.abc import Callable, Iterator

import numpy as np

from ddneural.algebra import NUMPY, Array
from ddneural.identification.kinematics import RateCheck
from ddneural.identification.least_squares.fitting import Equation
from ddneural.identification.least_squares.regression import Rows
from ddneural.identification.least_squares.weak_form import weak_rows
from ddneural.identification.model_set.constraints import Constraints, StatedBounds, stated
from ddneural.identification.model_set.contradiction import rounded_up
from ddneural.identification.samples import Samples
from ddneural.problem import Problem
from ddneural.problem.validation import SettingError
from ddneural.system.model import Model

NOISE_QUANTILE = 0.997
_MARGIN = 1.1


def largest_error(rows: Rows, coefficients: Array, unknowns: float) -> float:
    """The largest residual, with a margin that grows when few independent rows back each unknown."""
    spare = max(len(rows) / rows.overlap - unknowns, 1.0)
    return (_MARGIN + 2 * unknowns / spare) * float(np.abs(rows.residual(coefficients)).max())


def estimate_note(found: list[str]) -> str:
    return (
        "The error bounds are an estimate from the residuals of the fit, not a guarantee: what the model "
        f"misses, in the logs and in the running loop, is taken to leave {', '.join(found)}. "
        f"Checked against a log, they may fail in {1 - NOISE_QUANTILE:.1%} of it."
    )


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


def estimated_constraints(equation: Equation, error: float, given: StatedBounds | None) -> Constraints:
    """The rows of the fit itself. `error` stands for all in them that is not exact, but for `given`
    noise.
    """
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
    free = model.input_equilibrium[:, None] + np.outer(model.input_span, (-1.0, 1.0))
    low, high = np.vstack([problem.ranges, np.where(np.isfinite(problem.limits), problem.limits, free)]).T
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


def noise_bounds(
    problem: Problem, samples: Samples, slopes: Callable[[], Array], window: float, disturbance: Array
) -> tuple[Array, list[str], list[str]]:
    """Stated noise is compared with the logs; where there is none, a deployed loop gets an estimate.

    `slopes` gives the model's mean x' over each step. Also returns assumptions, and warnings.
    """
    noise = stated(problem, "noise")
    measured = {i: state for i, state in enumerate(problem.states.values()) if state.measured}
    unknown = [i for i, state in measured.items() if state.noise is None and problem.deployment]
    if not unknown and all(state.noise is None for state in measured.values()):
        return noise, [], []
    if not samples.follows_motion:
        which = ", ".join(samples.names[i] for i in unknown)
        caution = f"Sensor noise cannot be estimated from unrelated rows; it is taken as zero for {which}."
        return noise, [], [caution] * bool(unknown)
    jitter, seconds = _jitter(samples, slopes(), window)
    noise[unknown] = [rounded_up(jitter[i]) for i in unknown]
    for i, state in measured.items():
        # Jitter about a local mean is at most twice the noise, plus what the model misses meanwhile.
        missed = disturbance[i] + (jitter[samples.names.index(state.rate)] if state.rate else 0.0)
        steps = np.quantile(np.abs(np.diff(samples.states[i]))[samples.steps > 0], 0.99)
        if state.noise is not None and jitter[i] > 3 * state.noise + 2 * seconds * missed + 0.2 * steps:
            cause = f"the logs jitter by more than this allows; noise = {rounded_up(jitter[i]):g} would do"
            raise SettingError(("states", samples.names[i], "noise"), cause)
    note = (
        "The sensor noise in the running loop is taken to stay within an estimate: "
        f"{', '.join(f'{samples.names[i]} {noise[i]:g}' for i in unknown)}. That covers "
        f"{NOISE_QUANTILE:.1%} of the jitter in the logs, and no bias or slow drift."
    )
    return noise, [note] * bool(unknown), []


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
