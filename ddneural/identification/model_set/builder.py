"""Every model that agrees with the logs and the error bounds, and what that rests on."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from ddneural.algebra import NUMPY, Array
from ddneural.budget import Budget
from ddneural.identification.equations.form import Form, ModelSet
from ddneural.identification.equations.library_form import LibraryForm
from ddneural.identification.equations.lumps import Lump, sample_rows
from ddneural.identification.equations.motion import Values
from ddneural.identification.glitches import Glitch, without_glitches
from ddneural.identification.lags import delayed, stated_lags
from ddneural.identification.model_set import ellipsoid
from ddneural.identification.model_set.coefficient_set import coefficient_set
from ddneural.identification.model_set.contradiction import explain, has_bounds, rounded_up
from ddneural.identification.model_set.lump_constraints import LumpBounds, in_products
from ddneural.identification.model_set.parameter_box import parameter_box
from ddneural.identification.samples import Samples, derived_velocities
from ddneural.problem import Problem
from ddneural.problem.validation import SettingError
from ddneural.system.expressions import Expression, joined
from ddneural.system.model import Model


def enclose_models(
    form: Form, logged: Samples, values: Values, glitches: Sequence[Glitch], budget: Budget
) -> ModelSet:
    """The fitted parameters of every plant that agrees with the logs and the stated bounds.

    Of the fit it takes only the glitches, and the `values` that bound the motion between samples. Both are
    among the assumptions that a certificate lists.
    """
    problem = form.problem
    samples = delayed(without_glitches(logged, glitches), stated_lags(problem), exactly=True)
    bounds = LumpBounds(problem, form.motion(values), samples)
    if isinstance(form, LibraryForm) and problem.model.energy_bound is not None:
        return ellipsoid.from_given_bound(form, bounds)
    try:
        if isinstance(form, LibraryForm):
            models = coefficient_set(form, bounds, budget)
        else:
            budget.begin("identifying: enclosing the parameters")
            models = parameter_box(form, bounds, budget)
            if any(not low <= values[name] <= high for name, (low, high) in models.box.items()):
                # The motion between samples was bounded by a fit that the logs rule out.
                bounds = LumpBounds(problem, form.motion(values | models.centre), samples)
                models = parameter_box(form, bounds, budget)
    except SettingError as error:
        if not glitches or glitches[0].left_out:
            raise
        hint = 'If spikes are to blame, set model.glitches = "drop"'
        raise SettingError(error.place, f"{error.cause}. {hint}") from None
    _require_rates(problem, bounds)
    weak = any(sample_rows(problem, samples, own) is None for own in form.lumps.equations)
    return replace(models, assumptions=(*models.assumptions, *_between_samples(problem, samples, weak)))


def _require_rates(problem: Problem, bounds: LumpBounds) -> None:
    """A `rate` is an equation with one known coefficient, which the logs must bear out like any other."""
    samples, known, product = bounds.samples, np.ones(1), (("factor", 1),)
    for i, (name, state) in enumerate(problem.states.items()):
        if not (state.rate and state.measured and problem.states[state.rate].measured):
            continue
        one, rate = Expression("number", number=1.0), joined("negate", Expression("name", name=state.rate))
        lumps = [Lump((), i, one, frozenset()), Lump(product, None, rate, frozenset())]
        logged = [samples.with_derivative(i)] if i in samples.derivatives else []
        for index in (*logged, *[None] * samples.follows_motion):
            rows = in_products(bounds.constraints(lumps, index), lumps, [product], {})
            if np.any(rows.misfit(known) > rows.allowance(known)):
                limit = (
                    "the stated bounds" if has_bounds(state) else f"rounding, and {name} has no error bound"
                )
                cause = f"the logs disagree with {name}' = {state.rate} by more than {limit}"
                raise SettingError(("states", name), f"{cause}; {explain(rows, known, state, samples)}")


def with_differencing_noise(problem: Problem, model: Model) -> Model:
    """Under `estimate`, a missing velocity gets the error of differencing its position at the control
    rate.
    """
    if not (problem.deployment and problem.model.uncertainty and model.uncertainty) or problem.has_observer:
        return model
    noise, period, notes = model.uncertainty.noise.copy(), problem.deployment.period, []
    for i, position in derived_velocities(problem).items():
        if problem.states[model.states[i]].noise is None:
            # The quotient is the mean velocity over the last period, and so half a period late.
            lag = _largest_rates(problem, model)[i] * period / 2 + model.uncertainty.disturbance[position]
            noise[i] = rounded_up(2 * noise[position] / period + lag)
            notes.append(
                f"The running loop takes {model.states[i]} as the change of "
                f"{model.states[position]} over the "
                f"last {period:g} s, or better; with noise and lag, that is estimated to be "
                f"within {noise[i]:g}."
            )
    uncertainty = replace(model.uncertainty, noise=noise)
    return replace(model, uncertainty=uncertainty, assumptions=(*model.assumptions, *notes))


def _largest_rates(problem: Problem, model: Model) -> Array:
    """About the largest |x'| of any model of the set, within the ranges and the limits."""
    low, high = model.signal_box(problem.ranges, problem.limits).T
    shares = np.random.default_rng(0).uniform(-0.5, 1.5, (20_000, len(low))).clip(0, 1)
    states, inputs = np.split((low + shares * (high - low)).T, [len(model.states)])
    choice = np.sign(np.random.default_rng(1).normal(size=(model.unknowns, len(shares))))
    terms, mass = model.sides(NUMPY, states, inputs, choice if model.unknowns else None)
    bounds = model.bounds
    pushes = np.diag(bounds.forces)[..., None] if bounds.forces is not None else ()
    rates = np.zeros(states.shape)
    for part in (model.coefficients @ terms, *pushes):
        rates += np.abs(part if mass is None else mass.solve(part, len(states)))
    for spread in bounds.spreads:
        rates += np.outer(
            np.linalg.norm(spread.directions, axis=1), np.linalg.norm(spread.weights @ terms, axis=0)
        )
    return np.asarray(np.max(rates, axis=1, where=np.isfinite(rates), initial=0.0) + bounds.disturbance)


def require_bounded_derivatives(problem: Problem, samples: Samples) -> None:
    for i, (name, state) in enumerate(problem.states.items()):
        if state.derivative_noise is not None and i not in samples.derivatives:
            cause = "bounds a logged derivative, but the logs have none; did you mean 'noise'?"
            raise SettingError(("states", name, "derivative_noise"), cause)


def stated_note(problem: Problem) -> str:
    given = [
        f"{name} {key} {getattr(state, key):g}"
        for name, state in problem.states.items()
        for key in ("noise", "derivative_noise", "disturbance")
        if getattr(state, key) is not None
    ]
    given += [f"{name} bias {entry.bias:g}" for name, entry in problem.inputs.items() if entry.bias]
    given += [f"equation {k + 1} disturbance {d:g}" for k, d in enumerate(problem.model.disturbances or ())]
    return f"The stated bounds hold ({', '.join(given)}); those not stated are zero."


def _between_samples(problem: Problem, samples: Samples, weak: bool) -> Iterator[str]:
    """What stated bounds take on trust about the motion that the logs do not show."""
    if samples.interpolated is not None:
        yield (
            "Where a state is interpolated in the logs, its derivative varies between its samples by at "
            "most twice what the fit and the disturbance give; that error is counted."
        )
    if weak:
        yield (
            "Between two samples of the logs, each state strays from the straight line by at most a "
            "quarter of the step times the variation of its fitted derivative in it, disturbance "
            "included. That is twice what a steady curvature gives, and rules out unseen fast motion."
        )
    for i in derived_velocities(problem):
        yield (
            f"In the logs, |{samples.names[i]}'| is at most twice the largest fitted value nearby, plus "
            "the disturbance; that bounds the error of deriving it from positions."
        )
