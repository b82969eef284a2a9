"""The linearised loop's margins, and how much the errors move it."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from ddneural.algebra import Array
from ddneural.result import Result
from ddneural.sims.closed_loop.laws import Control
from ddneural.sims.closed_loop.linearised import Filter, LinearisedLoop, slopes
from ddneural.sims.performance.rivals import linear_dynamics, signal_sizes, smooth_rates

_FREQUENCIES = 400
_NOTHING = 1e-7  # of a signal's span; exact logs leave residuals below this
_BRIEF = 0.1  # of the fastest time constant: how long an error lasts where the loop has no period


@dataclass(frozen=True, eq=False)
class Margins:
    """With the loop broken at one input. It stays stable for gains between `least_gain` and `most_gain`.

    `phase` is in degrees and `delay` in seconds. None means that there is no such limit. `response` is the
    loop's gain at the `frequencies`, in rad/s.
    """

    least_gain: float | None
    most_gain: float | None
    phase: float | None
    delay: float | None
    frequencies: Array
    response: Any

    @classmethod
    def of(cls, frequencies: Array, response: Any) -> "Margins":
        import control

        data = control.frd(response, frequencies, smooth=True)
        gains, phases, _, _, crossovers, _ = control.stability_margins(data, returnall=True)
        # The phase may also be −180° at zero frequency, as for an unstable plant, or at Nyquist's.
        ends = [-1 / end.real for end in response[[0, -1]] if abs(end.imag) < -0.02 * end.real]
        gains = [float(gain) for gain in (*gains, *ends) if 1e-4 < gain < 1e4]
        delays = np.radians(np.mod(phases, 360)) / crossovers
        return cls(
            max((gain for gain in gains if gain < 1), default=None),
            min((gain for gain in gains if gain > 1), default=None),
            min(np.abs(phases).tolist(), default=None),
            min(delays.tolist(), default=None),
            frequencies,
            response,
        )

    def to_json(self) -> dict[str, float | None]:
        return {name: getattr(self, name) for name in ("least_gain", "most_gain", "phase", "delay")}


@dataclass(frozen=True, eq=False)
class NearRest:
    """By each signal's name. `activity` is the rms change of an input from one update to the next.

    All are empty for a loop that is unstable at rest, and `rms` for one that meets no errors.
    """

    margins: dict[str, Margins]
    rms: dict[str, float]
    activity: dict[str, float]

    def to_json(self) -> dict[str, Any]:
        margins = {name: entry.to_json() for name, entry in self.margins.items()}
        return {"margins": margins, "rms_error": self.rms, "input_activity": self.activity}


@dataclass(frozen=True, eq=False)
class UsualErrors:
    """White errors. The sensors' are uniform within `noise`.

    Each column of `pushes` is the rms effect on x' of an error that lasts for its entry of `seconds`, or for
    one period if that is longer.
    """

    noise: Array
    pushes: Array
    seconds: Array
    source: str

    @classmethod
    def of(cls, result: Result) -> "UsualErrors":
        from ddneural.synthesis.lqr import inverse_mass

        model, bounds, fits = result.model, result.model.bounds, result.fit.get("fit") or {}
        fits = [fits.get(name) or {} for name in model.states]
        if any(fit.get("residual_rms") for fit in fits):
            sizes, seconds = np.array(
                [[fit.get(key) or 0.0 for fit in fits] for key in ("residual_rms", "window")]
            )
            return cls(bounds.noise, inverse_mass(model) * sizes, seconds, "the logs' residuals")
        pushes = np.hstack([inverse_mass(model) * bounds.force, np.diag(bounds.disturbance)]) / math.sqrt(3)
        return cls(bounds.noise, pushes, np.zeros(pushes.shape[1]), "white errors within the bounds")

    def covariance(self, period: float) -> Array:
        """Of a push that is new at each update, and does as much to the slow modes."""
        return np.asarray(self.pushes * np.maximum(self.seconds / period, 1) @ self.pushes.T)


def near_rest(result: Result, control: Control | None = None, estimator: Filter | None = None) -> NearRest:
    """Of the result's own loop, or of that with another `control` behind another `estimator`."""
    import control as python_control

    design, model, period = result.design, result.model, result.problem.period
    assert design is not None
    n, m = len(model.states), len(model.inputs)
    if period is None:
        (a, b), feedback = np.hsplit(linear_dynamics(result), [n]), (control or Control.of(design)).update
        none = np.zeros((2 * n, 0))
        gain = slopes(
            lambda x: feedback(x, none, none, none)[0], model.state_equilibrium, signal_sizes(result)[:n]
        )
        poles = np.linalg.eigvals(a + b @ gain)
        fastest = float(np.abs(poles).max()) or 1.0
        stable, system, top = poles.real.max() < 0, python_control.ss(a, b, gain, 0), 100 * fastest
        loop = LinearisedLoop.of(design, smooth_rates(model), _BRIEF / fastest, control, estimator)
    else:
        loop = LinearisedLoop.of(design, smooth_rates(model), period, control, estimator)
        opened = loop.a, loop.b[:, :m], loop.c[n:], 0
        stable, system, top = (
            loop.radius < 1,
            python_control.ss(*opened, period),
            math.pi / period * (1 - 1e-6),
        )
    if not stable:
        return NearRest({}, {}, {})
    frequencies = np.geomspace(1e-3 / (loop.time_constant * loop.period), top, _FREQUENCIES)
    responses = np.moveaxis(system.frequency_response(frequencies, squeeze=False).frdata, 2, 0)
    # With the other loops closed, one input's sensitivity is 1 / (1 + its loop's gain).
    gains = 1 / np.diagonal(np.linalg.inv(np.eye(m) - responses), axis1=1, axis2=2) - 1
    margins = {name: Margins.of(frequencies, gain) for name, gain in zip(model.inputs, gains.T, strict=True)}
    rms, activity = _motion(loop, UsualErrors.of(result))
    if not (rms > _NOTHING * signal_sizes(result)).any():
        return NearRest(margins, {}, {})
    inputs = model.inputs if period else ()  # white noise has no rms value in continuous time
    by_name = (
        dict(zip(*pair, strict=False))
        for pair in ((model.states + inputs, rms.tolist()), (inputs, activity.tolist()))
    )
    return NearRest(margins, *by_name)


def _motion(loop: LinearisedLoop, errors: UsualErrors) -> tuple[Array, Array]:
    """The rms offset of each state and input, and the rms change of each input."""
    n, (step, pushed, direct) = loop.states, loop.closed
    spread = np.zeros((pushed.shape[1],) * 2)
    spread[:n, :n], spread[n : 2 * n, n : 2 * n] = (
        np.diag(errors.noise**2 / 3),
        errors.covariance(loop.period),
    )
    covariance, power = pushed @ spread @ pushed.T, step
    # Doubling sums the series, where Lyapunov's equation is singular for a memory that holds a constant.
    for _ in range(math.ceil(math.log2(20 * loop.time_constant))):
        covariance, power = covariance + power @ covariance @ power.T, power @ power
    outputs = loop.c @ covariance @ loop.c.T + direct @ spread @ direct.T
    following = loop.c @ (step @ covariance @ loop.c.T + pushed @ spread @ direct.T)
    return np.sqrt(np.diag(outputs).clip(0)), np.sqrt(2 * np.diag(outputs - following)[n:].clip(0))
