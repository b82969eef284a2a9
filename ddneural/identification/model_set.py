"""Every model that agrees with the logs and the error bounds, and what that rests on."""

from dataclasses import dataclass, replace

import numpy as np

from ddneural.algebra import Array
from ddneural.budget import Budget
from ddneural.identification import energy, estimates
from ddneural.identification.contradiction import explain, rounded_up
from ddneural.identification.equilibrium import Rest
from ddneural.identification.evidence import Evidence, StatedBounds, stated
from ddneural.identification.fitting import Equation, Fit, unmeasured
from ddneural.identification.library import located
from ddneural.identification.polytope import InconsistentError, UnboundedError, enclose
from ddneural.identification.regression import solve_trimmed
from ddneural.model import Spread
from ddneural.problem import Problem, State


@dataclass(frozen=True, eq=False)
class ModelSet:
    """`centre` plus the `spreads` holds them all; `value` is the best single one, within `low` and `high`."""

    centre: Array
    spreads: tuple[Spread, ...]
    value: Array
    low: Array
    high: Array
    disturbance: Array
    noise: Array
    assumptions: tuple[str, ...]
    warnings: tuple[str, ...]

    def with_drift(self, rest: Rest, states: tuple[str, ...]) -> "ModelSet":
        """Count x' at (x*, u*) as a disturbance, unless the user vouches for zero and the logs allow it."""
        middle, reach = np.abs(self.centre @ rest.terms), np.zeros(len(states))
        for spread in self.spreads:
            reach += np.linalg.norm(spread.directions, axis=1) * np.linalg.norm(spread.weights @ rest.terms)
        reach += 1e-12 * (np.abs(self.centre) @ np.abs(rest.terms))
        counted = (middle + reach > 0) if rest.solved else (middle > reach)
        drift = np.where(counted, middle + reach, 0.0)
        amounts = ", ".join(
            f"{name}' by {rounded_up(d):g}" for name, d in zip(states, drift, strict=True) if d
        )
        note = (
            f"The equilibrium is not exact for every model; this may shift {amounts}, counted as disturbance."
        )
        notes = [note] if amounts else []
        if not counted.all():
            which = ", ".join(name for name, covered in zip(states, counted, strict=True) if not covered)
            notes.append(
                f"Apart from the disturbance, the true plant is at rest in {which} at the equilibrium."
            )
        return replace(self, disturbance=self.disturbance + drift, assumptions=(*self.assumptions, *notes))


def enclose_models(problem: Problem, fit: Fit, budget: Budget) -> ModelSet:
    builder = _Builder(problem, fit, budget)
    for i, (name, state) in enumerate(problem.states.items()):
        if state.derivative_noise is not None and i not in fit.samples.derivatives:
            cause = "bounds a logged derivative, but the logs have none; did you mean 'noise'?"
            raise located(problem, f"states.{name}.derivative_noise", cause)
    if problem.model.energy_bound is not None:
        builder.use_given_energy()
    elif problem.model.uncertainty == "estimate":
        builder.use_estimates()
    else:
        builder.use_stated_bounds()
    return builder.result()


def _has_bounds(state: State) -> bool:
    return (state.noise, state.disturbance, state.derivative_noise) != (None, None, None)


class _Builder:
    def __init__(self, problem: Problem, fit: Fit, budget: Budget) -> None:
        self.problem, self.fit, self.budget = problem, fit, budget
        self.centre, self.value, self.low, self.high = (fit.coefficients.copy() for _ in range(4))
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
            self.value,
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
            raise located(
                self.problem, "model.energy_bound", "is a stated bound; remove it or model.uncertainty"
            )
        for name, state in self.problem.states.items():
            if state.derivative_noise is not None:
                cause = "would go unused, since model.energy_bound bounds the same errors; keep one of them"
                raise located(self.problem, f"states.{name}.derivative_noise", cause)
        for spread in energy.from_given_bound(self.problem, self.fit):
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
            self.add(equation, bounds.evidence(equation.state, equation.columns))
            if not _has_bounds(states[equation.name]):
                self.caution(
                    f"No error bound is given for {equation.name}. Its equation is taken as exact, "
                    "since the logs agree with that to rounding and to the other bounds."
                )
        weak = any(equation.rows.window for equation in self.fit.equations)
        for i, (name, state) in enumerate(states.items()):
            if state.rate and states[state.rate].measured and (weak or i in samples.derivatives):
                columns = np.array(list(self.fit.library.equations[name].values()))
                self.check_kinematics(name, bounds.evidence(i, columns))
        given = [
            f"{name} {key} {getattr(state, key):g}"
            for name, state in states.items()
            for key in ("noise", "derivative_noise", "disturbance")
            if getattr(state, key) is not None
        ]
        self.assumptions.append(f"The stated bounds hold ({', '.join(given)}); those not stated are zero.")
        if weak:
            self.assumptions.append(
                "Between two samples of the logs, each state strays from the straight line by at most a "
                "quarter of the step times the variation of its fitted derivative in it, disturbance "
                "included. That is twice what a steady curvature gives, and rules out unseen fast motion."
            )
        for i in unmeasured(self.problem):
            self.assumptions.append(
                f"In the logs, |{samples.names[i]}'| is at most twice the largest fitted value nearby, plus "
                "the disturbance; that bounds the error of deriving it from positions."
            )

    def check_kinematics(self, name: str, evidence: Evidence) -> None:
        state, known = self.problem.states[name], np.ones(1)
        if np.all(evidence.misfit(known) <= evidence.allowance(known)):
            return
        details = explain(evidence, known, state, self.fit.samples)
        if _has_bounds(state):
            cause = f"the logs disagree with {name}' = {state.rate} by more than the stated bounds; {details}"
            raise located(self.problem, f"states.{name}", cause)
        self.caution(
            f"No error bound is given for {name}, so it is taken as exact, although the logs depart from "
            f"{name}' = {state.rate}; {details}."
        )

    def use_estimates(self) -> None:
        derivative_noise, found = stated(self.problem, "derivative_noise"), []
        for equation in self.fit.equations:
            i, window = equation.state, equation.rows.window
            estimate = rounded_up(max(estimates.equation_error(equation) - derivative_noise[i], 0.0))
            self.disturbance[i] = max(self.disturbance[i], estimate)
            self.add(
                equation, estimates.estimated_evidence(equation, self.disturbance[i] + derivative_noise[i])
            )
            averaged = f" (seen as means over {window:.3g} s)" if window else ""
            found.append(f"{equation.name}' within {self.disturbance[i]:g}{averaged}")
        self.assumptions.append(
            "The error bounds are an estimate from the residuals of the fit, not a guarantee: what the model "
            f"misses, in the logs and in the running loop, is taken to leave {', '.join(found)}."
        )
        if self.problem.deployment is not None:
            self.estimate_noise(self.problem.deployment.period)

    def estimate_noise(self, period: float) -> None:
        names = self.fit.samples.names
        unknown = [i for i, state in enumerate(self.problem.states.values()) if state.noise is None]
        windows = [equation.rows.window for equation in self.fit.equations if equation.rows.window]
        if not unknown:
            return
        if not windows:
            which = ", ".join(names[i] for i in unknown)
            self.caution(
                f"Sensor noise cannot be estimated from logged derivatives; it is taken as zero for {which}."
            )
            return
        jitter = estimates.sensor_noise(self.fit, min(windows))
        self.noise[unknown] = [rounded_up(jitter[i]) for i in unknown]
        for i, position in unmeasured(self.problem).items():
            if i in unknown:  # what differencing the position at the control rate would give
                self.noise[i] = rounded_up(2 * self.noise[position] / period)
        self.assumptions.append(
            "The sensor noise in the running loop is taken to stay within an estimate: "
            f"{', '.join(f'{names[i]} {self.noise[i]:g}' for i in unknown)}. That covers "
            f"{estimates.NOISE_QUANTILE:.1%} of the jitter in the logs, and no bias or slow drift."
        )

    def add(self, equation: Equation, evidence: Evidence) -> None:
        self.budget.report(f"identifying: enclosing the models of {equation.name}")
        place, key = (equation.state, equation.columns), f"states.{equation.name}"
        fitted = equation.coefficients
        try:
            enclosure = enclose(evidence, fitted, self.budget)
        except InconsistentError:
            guess = solve_trimmed(equation.rows).coefficients
            state = self.problem.states[equation.name]
            details = explain(evidence, guess, state, self.fit.samples)
            verdict = "so these are wrong" if _has_bounds(state) else f"of which {equation.name} has none"
            cause = f"no model agrees with the logs and the stated bounds, {verdict}; {details}"
            hint = '. If spikes are to blame, set model.glitches = "drop"' if self.fit.glitches else ""
            raise located(self.problem, key, cause + hint) from None
        except UnboundedError:
            cause = (
                f"within the stated bounds the terms {', '.join(equation.labels)} cannot be told apart, so "
                "the logs do not confine the coefficients; log larger or more finely sampled motions, use "
                "fewer terms, or state smaller noise"
            )
            raise located(self.problem, key, cause) from None
        if self.problem.model.model_set == "energy":
            centre, ball = energy.from_rows(evidence, enclosure.largest)
            radius = np.linalg.norm(ball, axis=0)
            self.value[place], self.low[place], self.high[place] = centre, centre - radius, centre + radius
            blocks = [ball]
        else:
            agrees = np.all(evidence.misfit(fitted) <= evidence.allowance(fitted))
            self.value[place] = (fitted if agrees else enclosure.inside).clip(enclosure.low, enclosure.high)
            self.low[place], self.high[place] = enclosure.low, enclosure.high
            centre, blocks = enclosure.centre, list(enclosure.generators.T[:, None, :])
        self.centre[place] = centre
        for block in blocks:
            weights = np.zeros((len(block), len(self.fit.library.terms)))
            weights[:, equation.columns] = block
            self.spreads.append(Spread(np.eye(len(self.centre))[:, [equation.state]], weights))
