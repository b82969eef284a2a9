"""The window of one turn into which an angle is wrapped, and ranges that are narrowed to fit in one."""

import math

import numpy as np

from ddneural.algebra import Array, Value
from ddneural.problem import Problem
from ddneural.proof.float32 import ROUNDOFF
from ddneural.system.estimator import estimator_of
from ddneural.system.model import Model
from ddneural.system.terms import Term

TURN = 2 * math.pi
_DECIMALS = 4  # of a narrowed range, so that it can be printed exactly


def _reported_noise(model: Model) -> Array:
    """An observer wraps its readings, and the controller wraps the estimate."""
    estimator = estimator_of(model)
    return np.maximum(estimator.error, estimator.reading_noise)


def reported_ranges(problem: Problem, model: Model) -> Array:
    """What the sensors can report while the state is within its ranges."""
    return problem.ranges + np.outer(_reported_noise(model), (-1.0, 1.0))


def window_starts(problem: Problem, model: Model) -> dict[str, float]:
    """Where the window begins, for each angle that has one.

    It is the equilibrium ± π, or is centred on the range where that would cut the range. The proof knows
    of no wrap, so that must be the exact identity on whatever the sensors can report from within the ranges.
    A manoeuvre goes beyond the window, and its law counts the turns; its region stays `within_window`.
    """
    if problem.synthesis.manoeuvre:
        return {name: state.rest - math.pi for name, state in problem.states.items() if state.angle}
    reported = reported_ranges(problem, model)
    margin = wrap_rounding(np.abs(reported).max(axis=1))

    def fits(start: Array) -> Value:
        return (start + margin < reported[:, 0]) & (reported[:, 1] < start + TURN - margin)

    starts = problem.equilibrium - math.pi
    starts = np.where(fits(starts), starts, reported.mean(axis=1) - math.pi)
    rows = zip(problem.states.items(), starts, fits(starts), strict=True)
    return {name: float(start) for (name, state), start, fit in rows if state.angle and fit}


def within_window(problem: Problem, model: Model) -> Array:
    """Rows (low, high) from which no reading is wrapped by a window about the equilibrium."""
    reach = math.pi - _reported_noise(model) - 4 * wrap_rounding(np.abs(problem.equilibrium) + TURN)
    angles = [state.angle for state in problem.states.values()]
    return problem.equilibrium[:, None] + np.outer(np.where(angles, reach, np.inf), (-1.0, 1.0))


def angles_without_window(problem: Problem, model: Model) -> list[str]:
    starts = window_starts(problem, model)
    return [name for name, state in problem.states.items() if state.angle and name not in starts]


def narrow_angles(problem: Problem, model: Model) -> tuple[Problem, tuple[str, ...]]:
    """Cut each angle's range to fit in a window, if it can, with a warning for each that was cut.

    Trajectories that stay within the narrower range stay within the given one, so the claim is stronger.
    """
    states, warnings = dict(problem.states), []
    noise = dict(zip(problem.states, _reported_noise(model).tolist(), strict=True))
    for name in angles_without_window(problem, model):
        (low, high), rest = states[name].range, states[name].rest
        width = TURN - 2 * noise[name] - 4 * wrap_rounding(abs(rest) + TURN)
        start = max(low, min(rest - width / 2, high - width))
        new_low = max(low, _rounded_up(start)) if start > low else low
        new_high = -_rounded_up(-start - width) if start + width < high else high
        if new_low < rest < new_high:
            states[name] = states[name].model_copy(update={"range": (new_low, new_high)})
            warnings.append(
                f"The range of {name} is narrowed from [{low:.10g}, {high:.10g}] to [{new_low:.10g}, "
                f"{new_high:.10g}]: with angle = true, all that its sensor can report must fit in one turn, "
                "so that one angle gives one output. The certificate is for the narrower range."
            )
    return (problem.model_copy(update={"states": states}) if warnings else problem), tuple(warnings)


def window_flaw(problem: Problem, model: Model) -> str | None:
    """Why an angle cannot be wrapped, once `narrow_angles` has done what it can."""
    for name in angles_without_window(problem, model):
        noise = _reported_noise(model)[model.states.index(name)]
        rest = problem.states[name].rest
        cause = (
            f"its sensor noise of {noise:g} leaves no room in one turn; give angle and noise in radians"
            if noise > wrap_rounding(abs(rest))
            else f"float32 is too coarse at its equilibrium of {rest:g}; take off whole turns"
        )
        return f"{name} has angle = true but cannot be wrapped: {cause}"
    return None


def acting_terms(model: Model) -> list[Term]:
    """Those on which some plant of the model set depends."""
    acts = model.coefficients.any(axis=0)
    for spread in model.bounds.spreads:
        acts = acts | spread.weights.any(axis=0)
    terms = [term for term, used in zip(model.terms, np.atleast_1d(acts), strict=True) if used]
    return terms + [entry.term for entry in model.mass]


def aperiodic_term(model: Model, angle: str) -> Term | None:
    """A term, such as a spring's, by which some plant of the model set tells one turn from the next."""
    return next((term for term in acting_terms(model) if not term.is_periodic(angle)), None)


def wrap_rounding(size: Value) -> Value:
    # In float32, x / 2π − start / 2π rounds five times, each by at most a roundoff of (|x| + 2π) / 2π.
    return 8 * ROUNDOFF * (size + TURN)


def _rounded_up(value: float) -> float:
    return float(np.ceil(value * 10**_DECIMALS) / 10**_DECIMALS) + 0.0
