"""When no model agrees with the logs and the bounds: which rows are at fault, and what bound would do."""

import math

import numpy as np

from ddneural.algebra import Array
from ddneural.identification.glitches import listed
from ddneural.identification.model_set.constraints import Constraints
from ddneural.identification.model_set.linear_programs import maximise
from ddneural.identification.model_set.parallelotope import whitening
from ddneural.identification.samples import Samples
from ddneural.problem import State

_ROWS_SHOWN = 5


def rounded_up(value: float) -> float:
    """To three digits."""
    if not 0 < value < math.inf:
        return value
    unit = 10.0 ** (math.floor(math.log10(value)) - 2)
    return float(f"{math.ceil(value / unit * (1 + 1e-9)) * unit:.3g}")


def explain(constraints: Constraints, guess: Array, state: State, samples: Samples) -> str:
    """`guess` is a fit that ignores wild rows, or the known coefficient of a state with a `rate`."""
    if constraints.span.any():
        gains = {"disturbance": np.ones(len(constraints))}
        if state.measured:
            gains["noise"] = 2 / constraints.span
    else:
        only_disturbance = state.derivative_noise is None and state.disturbance is not None
        gains = {"disturbance" if only_disturbance else "derivative_noise": np.ones(len(constraints))}
    remedies = []
    for key, gain in gains.items():
        more = _least_increase(constraints, guess, gain, free=state.rate is None)
        remedies.append(f"{key} = {rounded_up((getattr(state, key) or 0.0) + more):g}")
    return (
        f"most at fault: {listed(worst_places(constraints, guess, samples))}. "
        f"The smallest bound that would do is {' or '.join(remedies)}"
    )


def worst_places(constraints: Constraints, guess: Array, samples: Samples) -> list[str]:
    """An outlier spoils every window around it, so the one with the largest excess speaks for them."""
    excess = constraints.misfit(guess) - constraints.allowance(guess)
    places: list[str] = []
    while len(places) < _ROWS_SHOWN and (not places or excess.max() > 0):
        worst = excess.argmax()
        first, last = int(constraints.first[worst]), int(constraints.last[worst])
        places.append(samples.place(first, last))
        excess[(constraints.first <= last) & (constraints.last >= first)] = -np.inf
    return places


def _least_increase(constraints: Constraints, guess: Array, gain: Array, free: bool) -> float:
    """The least t for which some coefficients have misfit ≤ allowance + t gain: a linear program."""

    def needed(coefficients: Array) -> float:
        return max(
            float(np.max((constraints.misfit(coefficients) - constraints.allowance(coefficients)) / gain)),
            0.0,
        )

    most = needed(guess)
    if not free or most == 0:
        return most
    allowance = constraints.allowance(guess)
    weight = 1 / (allowance + most * gain)
    frame = whitening(constraints, weight)
    frame = frame * 2 * np.abs(frame.T @ constraints.terms * weight).sum(axis=1)
    normals, offsets = [], []
    for sign in (1.0, -1.0):
        slopes = sign * constraints.terms - np.sign(guess)[:, None] * constraints.doubt
        normals.append(np.vstack([frame.T @ slopes, -most * gain]) * weight)
        offsets.append((allowance + sign * (constraints.target - guess @ constraints.terms)) * weight)
    downward = -np.eye(len(guess) + 1)[-1:]
    best = maximise(downward, np.hstack(normals).T, np.concatenate(offsets)).vertices[0]
    return min(most, needed(guess + frame @ best[:-1]))


def has_bounds(state: State) -> bool:
    return (state.noise, state.disturbance, state.derivative_noise) != (None, None, None)
