"""Claims that a stored result itself shows to be false, although its proof holds.

They are read from the result, not from its files, so saving it anew does not hide them.
"""

import re
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ddneural.algebra import Array, on_rows
from ddneural.proof.angle_windows import angles_without_window, aperiodic_term, window_starts
from ddneural.proof.observer.cut import aliasing_flaw, crossing_angles, measured_angles
from ddneural.result import Result
from ddneural.system.model import Model

_AT_REST = re.compile(r"Apart from the disturbance, the true plant is at rest in (.*) at the equilibrium\.")
_STANDARD_ERRORS = 6
# A share of the derivative's rms. Below it lie a rounded equilibrium and the fit's own discretisation.
_NEGLIGIBLE = 1e-3


def stored_faults(result: Result, version: int) -> list[str]:
    problem, model = result.problem, result.model
    # An observer wraps its readings, whose noise may exceed the estimate's.
    unwrapped = [
        *angles_without_window(problem, model),
        *angles_without_window(problem, replace(model, observer=None)),
    ]
    faults = [
        f"{name} has angle = true, but the exports do not wrap it, since its range and noise span a whole "
        "turn: the same angle read a turn away gives another output"
        for name in dict.fromkeys(unwrapped)
    ]
    if version == 1:  # its test for the certified set and its model wrapped every angle
        faults += [
            f"the term {term.text!r} is not periodic in {name}, but the exports take a state a turn away "
            "for one inside the certified set, and model.casadi wraps it"
            for name in window_starts(problem, model)
            if (term := aperiodic_term(model, name))
        ]
    if problem.fitted_parameters and "logged_parameters" not in result.fit:  # a fit of format 2
        from ddneural.identification.stored_fits import faults_of_fit

        faults += faults_of_fit(problem, model, result.fit)
    return [*faults, *_unproved_warm_ups(result, version), *_uncounted_drifts(result)]


def _unproved_warm_ups(result: Result, version: int) -> Iterator[str]:
    """Motions of an angle that the robot's loop takes for a warm-up, though the proof does not cover them."""
    problem, model = result.problem, result.model
    if model.observer is None:
        return
    if flaw := aliasing_flaw(problem, model):
        yield flaw
    if version >= 3:
        return
    crossing = crossing_angles(problem, model, model.observer)
    for i in measured_angles(problem, model.observer):
        name = model.states[i]
        if i in crossing:
            yield (
                f"{name} can cross the cut between the ends of its range during the observer's warm-up, with "
                "every reading in range; the exported observer takes that for a jump of a whole turn, and "
                "its estimate breaks its bound"
            )
        elif term := aperiodic_term(model, name):
            yield (
                f"the term {term.text!r} is not periodic in {name}, but the exported observer wraps its "
                "reading, so that a warm-up a turn away passes for one within the ranges"
            )


def assumed_at_rest(model: Model) -> list[bool]:
    """For each state, whether a certificate of format 1 speaks only of plants that rest in it."""
    lists = [f", {found[1]}, " for text in model.assumptions if (found := _AT_REST.fullmatch(text))]
    return [any(f", {name}, " in names for names in lists) for name in model.states]


@np.errstate(all="ignore")
def _uncounted_drifts(result: Result) -> Iterator[str]:
    model = result.model
    assumed = assumed_at_rest(model)
    if not any(assumed) or model.uncertainty is None or model.coefficient_error is None:
        return
    terms = on_rows(model.term_values, model.state_equilibrium, model.input_equilibrium)
    drifts = _fitted_coefficients(result) @ terms
    # However the coefficients' errors are correlated, the drift's standard error is at most this.
    errors = np.abs(model.coefficient_error) @ np.abs(terms)
    explained = model.uncertainty.disturbance + _STANDARD_ERRORS * errors + _NEGLIGIBLE * _rms_rates(result)
    for name, rests, drift, error, limit in zip(
        model.states, assumed, drifts, errors, explained, strict=True
    ):
        if rests and abs(drift) > limit:
            yield (
                f"the certificate assumes that the plant is at rest in {name} at the equilibrium, but its "
                f"own fit gives {name}' = {drift:.3g} ± {error:.2g} there, a drift that the proof leaves out"
            )


def _fitted_coefficients(result: Result) -> Array:
    """The best fit, where it was stored. The model's own are only the centre of the model set."""
    model, fitted = result.model, result.model.coefficients.copy()
    for i, j in np.ndindex(fitted.shape):
        try:
            fitted[i, j] = result.fit["equations"][model.states[i]][model.terms[j].text]["value"]
        except (LookupError, TypeError, ValueError, OverflowError):
            continue
    return fitted


def _rms_rates(result: Result) -> Array:
    model, random = result.model, np.random.default_rng(0)
    low, high = result.problem.ranges.T
    states = random.uniform(low, high, size=(256, len(model.states)))
    inputs = model.input_equilibrium + model.input_span * random.uniform(-1, 1, (256, len(model.inputs)))
    rates = model(states, inputs)
    return np.asarray(np.sqrt(np.mean(np.where(np.isfinite(rates), rates, 0.0) ** 2, axis=0)))
