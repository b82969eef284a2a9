"""Every model that agrees with the logs and the error bounds, and what that rests on."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from ddneural.algebra import Array
from ddneural.budget import Budget
from ddneural.identification.kinematics import RateCheck
from ddneural.identification.least_squares.fitting import Equation, Fit
from ddneural.identification.least_squares.regression import solve_trimmed
from ddneural.identification.model_set import ellipsoid, residuals
from ddneural.identification.model_set.constraints import Constraints, StatedBounds, stated
from ddneural.identification.model_set.contradiction import explain, rounded_up
from ddneural.identification.model_set.parallelotope import InconsistentError, UnboundedError, enclose
from ddneural.identification.samples import Samples, derived_velocities
from ddneural.problem import Problem, State
from ddneural.problem.validation import SettingError
from ddneural.system.model import Model, Spread


@dataclass(frozen=True, eq=False)
class ModelSet:
    """`centre` plus the `spreads` holds them all, and each has its coefficients from `low` to `high`."""

    centre: Array
    spreads: tuple[Spread, ...]
    low: Array
    high: Array
    disturbance: Array
    noise: Array
    assumptions: tuple[str, ...]
    warnings: tuple[str, ...]


def enclose_models(problem: Problem, fit: Fit, rates: dict[str, RateCheck], budget: Budget) -> ModelSet:
    """Under `estimate`, only what is stated and what the rates allow."""
    builder = _Builder(problem, fit, budget)
    if problem.model.energy_bound is not None:
        builder.use_given_energy()
    elif problem.model.uncertainty is None:
        builder.use_stated_bounds()
    elif problem.model.model_set == "energy":
        builder.warnings.append('model.model_set = "energy" shapes stated bounds, and not estimated ones.')
    builder.allow_for_rates(rates)
    return builder.result()


def with_differencing_noise(problem: Problem, model: Model) -> Model:
    """Under `estimate`, a missing velocity gets the error of differencing its position at the control
    rate.
    """
    if not (problem.deployment and problem.model.uncertainty and model.uncertainty):
        return model
    if problem.deployment.observer:
        return model
    noise, period, notes = model.uncertainty.noise.copy(), problem.deployment.period, []
    for i, position in derived_velocities(problem).items():
        if problem.states[model.states[i]].noise is None:
            # The quotient is the mean velocity over the last period, and so half a period late.
            lag = (
                residuals.largest_rates(problem, model)[i] * period / 2
                + model.uncertainty.disturbance[position]
            )
            noise[i] = rounded_up(2 * noise[position] / period + lag)
            notes.append(
                f"The running loop takes {model.states[i]} as the change of "
                f"{model.states[position]} over the "
                f"last {period:g} s, or better; with noise and lag, that is estimated to be "
                f"within {noise[i]:g}."
            )
    uncertainty = replace(model.uncertainty, noise=noise)
    return replace(model, uncertainty=uncertainty, assumptions=(*model.assumptions, *notes))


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
    given += [f"equation {k + 1} disturbance {d:g}" for k, d in enumerate(problem.model.disturbances or ())]
    return f"The stated bounds hold ({', '.join(given)}); those not stated are zero."


def between_samples(problem: Problem, samples: Samples, weak: bool) -> Iterator[str]:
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


def _has_bounds(state: State) -> bool:
    return (state.noise, state.disturbance, state.derivative_noise) != (None, None, None)


class _Builder:
    def __init__(self, problem: Problem, fit: Fit, budget: Budget) -> None:
        self.problem, self.fit, self.budget = problem, fit, budget
        self.centre, self.low, self.high = (fit.coefficients.copy() for _ in range(3))
        self.disturbance, self.noise = stated(problem, "disturbance"), stated(problem, "noise")
        self.spreads: list[Spread] = []
        self.warnings: list[str] = []
        self.assumptions = [
            "Over the whole of the ranges, the true plant is a fixed combination of the library's terms, "
            "apart from the disturbance; the logged inputs and time stamps are exact."
        ]

    def result(self) -> ModelSet:
        return ModelSet(
            self.centre,
            tuple(self.spreads),
            self.low,
            self.high,
            self.disturbance,
            self.noise,
            tuple(self.assumptions),
            tuple(self.warnings),
        )

    def caution(self, text: str) -> None:
        self.warnings.append(text)
        self.assumptions.append(text)

    def use_given_energy(self) -> None:
        if self.problem.model.uncertainty is not None:
            raise SettingError(("model", "energy_bound"), "is a stated bound; remove it or model.uncertainty")
        for name, state in self.problem.states.items():
            if state.derivative_noise is not None:
                cause = "would go unused, since model.energy_bound bounds the same errors; keep one of them"
                raise SettingError(("states", name, "derivative_noise"), cause)
        for spread in ellipsoid.from_given_bound(self.problem, self.fit):
            self.spreads.append(spread)
            radius = np.outer(
                np.linalg.norm(spread.directions, axis=1), np.linalg.norm(spread.weights, axis=0)
            )
            self.low -= radius
            self.high += radius
        self.assumptions.append(
            "All errors D in the logged equations, whatever their source, satisfy D Dᵀ ≼ Δ Δᵀ "
            "with Δ = model.energy_bound."
        )

    def use_stated_bounds(self) -> None:
        samples, states = self.fit.samples, self.problem.states
        bounds = StatedBounds(self.problem, self.fit)
        for equation in self.fit.equations:
            self.add(equation, bounds.constraints(equation.state, equation.columns))
            if not _has_bounds(states[equation.name]):
                self.caution(
                    f"No error bound is given for {equation.name}. Its equation is taken as exact, "
                    "since the logs agree with that to rounding and to the other bounds."
                )
        for i, (name, state) in enumerate(states.items()):
            if state.rate and states[state.rate].measured:
                columns = np.array(list(self.fit.library.equations[name].values()))
                if i in samples.derivatives:
                    self.check_kinematics(name, bounds.constraints(i, columns))
                if samples.follows_motion:
                    self.check_kinematics(name, bounds.constraints(i, columns, windows=True))
        weak = any(equation.rows.window for equation in self.fit.equations)
        self.assumptions += [stated_note(self.problem), *between_samples(self.problem, samples, weak)]

    def check_kinematics(self, name: str, constraints: Constraints) -> None:
        state, known = self.problem.states[name], np.ones(1)
        if np.any(constraints.misfit(known) > constraints.allowance(known)):
            details = explain(constraints, known, state, self.fit.samples)
            bounds = "the stated bounds" if _has_bounds(state) else f"rounding, and {name} has no error bound"
            cause = f"the logs disagree with {name}' = {state.rate} by more than {bounds}; {details}"
            raise SettingError(("states", name), cause)

    def allow_for_rates(self, rates: dict[str, RateCheck]) -> None:
        """Where no stated bound was checked against a `rate`, the set takes in what the logs show of it."""
        if self.problem.has_stated_bounds and self.problem.model.energy_bound is None:
            return
        for name, radius, bias, note in residuals.rate_allowances(rates):
            i, (j,) = self.fit.samples.names.index(name), self.fit.library.equations[name].values()
            if radius:
                self.low[i, j], self.high[i, j] = 1 - radius, 1 + radius
                self.spreads.append(
                    Spread(np.eye(len(self.low))[:, [i]], radius * np.eye(self.low.shape[1])[[j]])
                )
            self.disturbance[i] = self.disturbance[i] + bias
            self.assumptions.append(note)

    def add(self, equation: Equation, constraints: Constraints) -> None:
        self.budget.report(f"identifying: enclosing the models of {equation.name}")
        place, key = (equation.state, equation.columns), ("states", equation.name)
        fitted = equation.coefficients
        try:
            enclosure = enclose(constraints, fitted, self.budget)
        except InconsistentError:
            guess = solve_trimmed(equation.rows).coefficients
            state = self.problem.states[equation.name]
            details = explain(constraints, guess, state, self.fit.samples)
            verdict = "so these are wrong" if _has_bounds(state) else f"of which {equation.name} has none"
            cause = f"no model agrees with the logs and the stated bounds, {verdict}; {details}"
            hint = '. If spikes are to blame, set model.glitches = "drop"' if self.fit.glitches else ""
            raise SettingError(key, cause + hint) from None
        except UnboundedError:
            cause = (
                f"within the stated bounds the terms {', '.join(equation.labels)} cannot be told apart, so "
                "the logs do not confine the coefficients; log larger or more finely sampled motions, use "
                "fewer terms, or state smaller noise"
            )
            raise SettingError(key, cause) from None
        if self.problem.model.model_set == "energy":
            centre, ball = ellipsoid.from_rows(constraints, enclosure.largest)
            radius = np.linalg.norm(ball, axis=0)
            self.low[place], self.high[place] = centre - radius, centre + radius
            blocks = [ball]
        else:
            centre, generators = enclosure.centre, enclosure.generators
            self.low[place], self.high[place] = (
                np.minimum(enclosure.low, centre),
                np.maximum(enclosure.high, centre),
            )
            blocks = list(generators.T[:, None, :])
        self.centre[place] = centre
        for block in blocks:
            weights = np.zeros((len(block), len(self.fit.library.terms)))
            weights[:, equation.columns] = block
            self.spreads.append(Spread(np.eye(len(self.centre))[:, [equation.state]], weights))
