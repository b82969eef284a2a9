"""What the logs show of the sensors that the problem does not state: their jitter, and their lag."""

from collections.abc import Iterator, Mapping
from dataclasses import asdict
from typing import Any

import numpy as np

from ddneural.algebra import NUMPY, Array
from ddneural.identification.late_readings import Lag, find_lag
from ddneural.identification.model_set.contradiction import rounded_up
from ddneural.identification.samples import Indices, Samples, chunks
from ddneural.problem import Problem
from ddneural.problem.validation import SettingError
from ddneural.result import CAUTION
from ddneural.system.model import Model

_WIDEST_SWING = 0.08  # of a range: an error of the readings beyond this is no noise
_EXACT = 1e-5  # of a range
_FEWEST_STEPS = 30
# Successive second differences of white noise have a correlation of −2/3; those of a white force, −1/2.
_LIKE_NOISE = -0.55
_REACH, _MARGIN = 4, 1.25


def review_sensors(
    problem: Problem, model: Model, samples: Samples, fit: Mapping[str, Any]
) -> tuple[list[str], dict[str, Any]]:
    """Cautions, and facts for the result. `fit` has each equation's window."""
    cautions, facts = list(_exact_sensors(problem, model, samples)), {}
    if lag := find_lag(problem, model, samples, (entry["window"] for entry in fit.values())):
        facts["late_readings"] = asdict(lag) | {"states": list(lag.states)}
        finding, remedy = describe_lag(model, lag)
        state, share = _swing(problem, model, lag.seconds)
        if share > _WIDEST_SWING and problem.scope != "nominal":
            raise SettingError(
                ("data", "logs"),
                f"{finding}. In that time the inputs can move {state} by {share:.0%} of its range, which no "
                f"bound on noise covers. {remedy}",
            )
        cautions.insert(0, f"{CAUTION}{finding}. The model lacks that lag. {remedy}")
    return cautions, facts


def describe_lag(model: Model, lag: Lag) -> tuple[str, str]:
    """What the logs show, and what to do about it."""
    every = len(lag.states) == len(model.states)
    finding = (
        f"the logs of {', '.join(lag.states)} lag {'the inputs' if every else 'the other signals'} by about "
        f"{lag.seconds:.2g} s, as behind a sensor's filter; allowing for that leaves {lag.left:.0%} of the "
        "residual"
    )
    remedy = (
        "Take the filter or delay out of that sensor, both in the logs and in the running loop; or, if it is "
        'a delay, give its state lag = "fit".'
    )
    return finding, remedy + ' If it is an input that acts late, give it lag = "fit".' * every


def _swing(problem: Problem, model: Model, seconds: float) -> tuple[str, float]:
    """The state that an input can move furthest from rest in so long, and that as a share of its range."""
    ends = model.signal_box(problem.ranges, problem.limits)[len(model.states) :].T - model.input_equilibrium
    inputs = model.input_equilibrium[:, None] + np.hstack([np.diag(end) for end in ends])
    rest = np.outer(model.state_equilibrium, np.ones(inputs.shape[1]))
    rates = np.nan_to_num(np.abs(model.smooth().derivative(NUMPY, rest, inputs))).max(axis=1)
    shares = seconds * rates / np.ptp(problem.ranges, axis=1)
    return model.states[int(shares.argmax())], float(shares.max())


def _exact_sensors(problem: Problem, model: Model, samples: Samples) -> Iterator[str]:
    """A caution, if the running loop has no noise on a sensor whose logs jitter."""
    noise = model.bounds.noise
    exact = [i for i, state in enumerate(problem.states.values()) if state.measured and not noise[i]]
    if not (problem.deployment and exact and samples.follows_motion):
        return
    departures, found = _departures(model, samples), {}
    for i in exact:
        known = np.isfinite(departures[i]) & (samples.steps > 0)
        own = (
            np.arange(len(samples))
            if samples.interpolated is None
            else np.flatnonzero(~samples.interpolated[i])
        )
        path = np.append(0.0, np.cumsum(np.where(known, departures[i], 0.0)))
        size, peak = _jitter(path[own], np.append(0, np.cumsum(~known))[own])
        if size > _EXACT * np.ptp(problem.ranges[i]):
            found[model.states[i]] = size, rounded_up(peak)
    if found:
        sizes = " and ".join(f"{name} by {size:.2g} rms" for name, (size, _) in found.items())
        keys = " and ".join(f"{name} noise = {peak:g}" for name, (_, peak) in found.items())
        yield (
            f"{CAUTION}the running loop takes the sensors as exact, but the logs jitter: {sizes}. No error "
            f'that is claimed allows for that. Give {keys}, or set model.uncertainty = "estimate".'
        )


def _departures(model: Model, samples: Samples) -> Array:
    """How much further each state moves over each step than the model moves it."""
    departures = np.diff(samples.states)
    for part in chunks(len(samples) - 1, 4096):
        start, end = (
            model.derivative(NUMPY, *np.split(e, [len(departures)])) for e in samples.step_ends(part)
        )
        departures[:, part] -= samples.steps[part] * model.time_base.over_step(start, end)
    return departures


def _jitter(path: Array, stretch: Indices) -> tuple[float, float]:
    """The rms of the white noise on a smooth path, and a bound on it. Both are zero if none shows."""
    if len(path) < _FEWEST_STEPS:
        return 0.0, 0.0
    around = np.lib.stride_tricks.sliding_window_view(path, 2 * _REACH + 1)
    around = around[stretch[: -2 * _REACH] == stretch[2 * _REACH :]]
    first, second = np.diff(around[:, :4], 2).T
    if len(around) < _FEWEST_STEPS or not first @ second < _LIKE_NOISE * (first @ first):
        return 0.0, 0.0
    # A fourth difference has 70 times the variance of the noise, and next to nothing of the path.
    size = float(np.sqrt(np.mean(np.diff(around[:, :5], 4) ** 2) / 70))
    peak = float(np.abs(around[:, _REACH] - around.mean(axis=1)).max())
    return size, max(_MARGIN * peak, 2 * size)
