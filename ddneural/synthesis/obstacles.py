"""When there is no proof: what stands in the way, found by trying the problem without each cause."""

import contextlib
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from ddneural.algebra import Array
from ddneural.budget import Budget, Spent
from ddneural.problem import Deployment, Problem
from ddneural.problem.validation import SettingError
from ddneural.proof.rest.drift import drift_bound
from ddneural.synthesis import lqr
from ddneural.synthesis.observer_design import with_observer
from ddneural.synthesis.slowest_rate import Retime
from ddneural.system.model import Model, Uncertainty

Trial = Callable[[Problem, Model], bool]
"""Whether the first rounds of a run on this problem end in a certificate. If so, the whole run does."""

_HALVINGS, _FEWEST_HALVINGS = 10, 3
_AS_GOOD_AS_INSTANT = 0.005
"""A period below this share of the loop's shortest time constant is not what stands in the way."""
_SECONDS_A_STATE = 18.0  # for all the trials together
_NOTICEABLE = 1e-9  # of the forces within the ranges and limits; a drift below that is rounding
_OTHERWISE = "try a longer time limit, another seed, wider input limits, or a lower decay_rate"


def require_period_in_seconds(problem: Problem, model: Model) -> None:
    """A period many times longer than anything that the plant does is a rate in Hz."""
    if problem.deployment is None or (period := problem.deployment.period) <= 1:
        return
    try:
        rates = np.abs(lqr.closed_loop_poles(problem, model))
    except np.linalg.LinAlgError:
        return
    if period * rates.max() > 30 and period * rates.min() > 3:
        cause = (
            f"is in seconds, and {period:g} s is far beyond this plant's time constants "
            f"({1 / rates.max():.2g} to "
            f"{1 / rates.min():.2g} s under LQR); for {period:g} Hz, write period = {1 / period:.6g}"
        )
        raise SettingError(("deployment", "period"), cause)


def time_to_explain(model: Model, budget: Budget) -> Budget:
    return budget.at_most(_SECONDS_A_STATE * max(len(model.states), 4))


def explain(problem: Problem, model: Model, trial: Trial, retime: Retime, budget: Budget) -> str:
    """Each cause without which there is a proof, in numbers, and a period that works if there is one."""

    def certifies(problem: Problem, model: Model) -> bool:
        try:
            return not budget.spent and trial(problem, with_observer(problem, model, budget))
        except Spent:
            return False

    causes = list(_causes(problem, model))
    found = []
    for title, facts, change in causes:
        budget.report(f"no proof: trying without {title}")
        if certifies(*change(problem, model)):
            found.append((title, facts))
    blamed = [f"without {title} there is a proof ({facts})" for title, facts in found]
    alone = dict(found)
    if not found and len(causes) > 1 and not budget.spent:
        bare = problem, model
        for _, _, change in causes:
            bare = change(*bare)
        if certifies(*bare):
            found = [(title, facts) for title, facts, _ in causes]
            listed = ", ".join(f"{title} ({facts})" for title, facts in found)
            blamed = [f"no one cause is to blame, but there is a proof without all of {listed}"]
    if found and (timing := _working_timing(problem, model, dict(found), alone, certifies, retime, budget)):
        jitter = f" and jitter = {timing.jitter:g}" if timing.jitter else ""
        blamed.append(
            f"period = {timing.period:g} ({1 / timing.period:.4g} Hz) with delay = {timing.delay:g}{jitter} "
            "would work: a controller was certified for it"
        )
    cut_short = ["the search for the cause was cut short"] * budget.spent
    return "; ".join([*(blamed or [_OTHERWISE]), *cut_short])


Change = Callable[[Problem, Model], tuple[Problem, Model]]


def _causes(problem: Problem, model: Model) -> Iterator[tuple[str, str, Change]]:
    a, b = lqr.linearise(model)
    bounds, half = model.bounds, np.ptp(problem.ranges, axis=1) / 2
    authority = np.abs(b) @ lqr.scales(problem, model)[1]
    if (deployment := problem.deployment) is not None:
        delay = deployment.delay + float(model.lag.max())
        facts = f"a period of {deployment.period:g} s" + (f" and a delay of {delay:g} s" if delay else "")
        poles = np.linalg.eigvals(a)
        if (growth := poles.real.max()) > 1e-6 * np.abs(poles).max():
            facts += f", while the plant falls away with a time constant of {1 / growth:.2g} s"
        elif poles.any():
            facts += f", beside the plant's shortest time constant of {1 / np.abs(poles).max():.2g} s"
        yield "the sampling", facts, _without_sampling
    if model.observer is not None:
        template = "the estimate of {name} is off by up to {size:.3g}, {share} of its half-range"
        yield "the observer's error", _largest(model, model.observer.error, half, template), _without_observer
    elif bounds.noise.any():
        facts = _largest(
            model, bounds.noise, half, "{name} is off by up to {size:.3g}, {share} of its half-range"
        )
        yield "the sensor noise", facts, _with_bounds(lambda u: replace(u, noise=0 * u.noise))
    if bounds.disturbed:
        pushes = bounds.disturbance + np.abs(lqr.inverse_mass(model)) @ bounds.force
        facts = _largest(
            model, pushes, authority, "{name}' is off by up to {size:.3g}, {share} of what the inputs can do"
        )
        yield (
            "the disturbance",
            facts,
            _with_bounds(lambda u: replace(u, disturbance=0 * u.disturbance, forces=None)),
        )
    if bounds.spreads or bounds.parameter_spread is not None:
        yield (
            "the width of the model set",
            _widest(model, bounds),
            _with_bounds(lambda u: replace(u, spreads=(), parameter_spread=None)),
        )
    if model.drift == "lasting":
        pushes = np.abs(lqr.inverse_mass(model)) @ drift_bound(model)
        if (pushes > _NOTICEABLE * (authority + np.abs(a) @ half)).any():
            template = "it drives {name}' by up to {size:.3g}, {share} of what the inputs can do"
            facts = _largest(model, pushes, authority, template)
            yield "the force that is left at the equilibrium", facts, _without_drift
    if model.frictions:
        names = ", ".join(map(str, model.frictions))
        yield "the friction", names, lambda p, m: (p, replace(m.smooth(), uncertainty=m.uncertainty))


def _largest(model: Model, sizes: Array, scales: Array, template: str) -> str:
    shares = np.where(scales > 0, sizes / np.where(scales > 0, scales, 1.0), 0.0)
    if not shares[i := int(shares.argmax())]:
        i = int(sizes.argmax())
        return f"{model.states[i]}' is off by up to {sizes[i]:.3g}, and no input acts on it directly"
    return template.format(name=model.states[i], size=sizes[i], share=f"{shares[i]:.0%}")


def _widest(model: Model, bounds: Uncertainty) -> str:
    """The gain or parameter that is least certain. A gain whose interval holds 0 comes first."""
    radius = sum(
        (
            np.outer(np.linalg.norm(s.directions, axis=1), np.linalg.norm(s.weights, axis=0))
            for s in bounds.spreads
        ),
        np.zeros_like(model.coefficients),
    )
    entries = [
        (
            not term.names.isdisjoint(model.inputs),
            f"the gain of {term.text} on {name}'",
            model.coefficients[i, j],
            radius[i, j],
        )
        for i, name in enumerate(model.states)
        for j, term in enumerate(model.terms)
        if radius[i, j]
    ]
    if bounds.parameter_spread is not None:
        widths = np.abs(bounds.parameter_spread).sum(axis=1)
        entries += [
            (True, *item, width)
            for item, width in zip(model.parameters.items(), widths, strict=True)
            if width
        ]
    _, what, value, width = max(entries, key=lambda entry: (entry[0], entry[3] / (abs(entry[2]) + 1e-300)))
    return f"{what} lies anywhere in [{value - width:.3g}, {value + width:.3g}]" + (
        ", which holds 0" if width >= abs(value) else ""
    )


def _without_sampling(problem: Problem, model: Model) -> tuple[Problem, Model]:
    inputs = {name: entry.model_copy(update={"lag": None}) for name, entry in problem.inputs.items()}
    return problem.model_copy(update={"deployment": None, "inputs": inputs}), replace(
        model, input_lag=None, observer=None
    )


def _without_drift(problem: Problem, model: Model) -> tuple[Problem, Model]:
    return _with_bounds(lambda same: same)(problem, replace(model, drift="removed"))


def _without_observer(problem: Problem, model: Model) -> tuple[Problem, Model]:
    """Every state is known exactly instead."""
    deployment = problem.deployment and problem.deployment.model_copy(update={"observer": False})
    exact = problem.model_copy(update={"deployment": deployment}), replace(model, observer=None)
    return _with_bounds(lambda u: replace(u, noise=0 * u.noise))(*exact)


def _with_bounds(change: Callable[[Uncertainty], Uncertainty]) -> Change:
    """The trial's problem states no bounds of its own, so that its model may carry smaller ones."""

    def changed(problem: Problem, model: Model) -> tuple[Problem, Model]:
        states = {
            k: state.model_copy(update={"noise": None, "disturbance": None})
            for k, state in problem.states.items()
        }
        settings = problem.model.model_copy(update={"uncertainty": "estimate", "disturbances": None})
        keys = {"states": states, "model": settings, "parameters": model.parameters}
        return problem.model_copy(update=keys), replace(model, uncertainty=change(model.bounds))

    return changed


def _working_timing(
    problem: Problem,
    model: Model,
    causes: dict[str, str],
    alone: dict[str, str],
    certifies: Trial,
    retime: Retime,
    budget: Budget,
) -> Deployment | None:
    """The slowest period that certifies, to within a factor of √2 and rounding.

    A faster loop can only cure a cause without which there is a proof, while all others stay: one of `alone`.
    """
    if (asked := problem.deployment) is None:
        return None

    def timed(period: float, keep_delay: bool) -> Deployment:
        step, period = model.step, model.time_base.typed(period)
        delay = asked.delay if keep_delay else float(f"{asked.delay / asked.period * period:.6g}")
        delay = delay if step is None else float(f"{int(delay / step + 1e-6) * step:.12g}")
        jitter = None if asked.jitter is None else min(asked.jitter, float(f"{period / 4:.2g}"))
        return asked.model_copy(update={"period": period, "delay": delay, "jitter": jitter})

    def under(timing: Deployment) -> tuple[Problem, Model]:
        trial = problem.model_copy(update={"deployment": timing})
        return trial, retime(trial, model)

    tried = {asked: False}

    def works(timing: Deployment) -> bool:
        if timing not in tried:
            budget.report(f"no proof: trying a period of {timing.period:g} s")
            tried[timing] = certifies(*under(timing))
        return tried[timing]

    if budget.spent or {"the sampling", "the observer's error", "the sensor noise"}.isdisjoint(causes):
        return None
    # The noise of a differenced velocity falls with the rate, so there a slower loop may be the cure.
    slower_noise = under(timed(2 * asked.period, True))[1].bounds.noise
    differenced = not np.array_equal(model.bounds.noise, slower_noise)
    if {"the sampling", "the observer's error"}.isdisjoint(alone) and not differenced:
        return None
    periods = asked.period * 2.0 ** np.arange(3 if differenced else -1, -_HALVINGS, -1)
    with contextlib.suppress(np.linalg.LinAlgError):
        shortest = _AS_GOOD_AS_INSTANT / np.abs(lqr.closed_loop_poles(problem, model)).max()
        periods = periods[periods >= min(shortest, asked.period / 2**_FEWEST_HALVINGS)]
    keep_delay = not asked.delay or (
        asked.delay != asked.period and works(timed(min(asked.delay, asked.period) / 8, True))
    )
    for period in periods:
        if works(trial := timed(period, keep_delay)):
            return slower if works(slower := timed(1.41 * period, keep_delay)) else trial
    return None
