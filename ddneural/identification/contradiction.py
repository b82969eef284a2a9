"""When no model agrees with the logs and the bounds: which rows are at fault, and what bound would do."""

import math

import numpy as np

from ddneural.algebra import Array
from ddneural.identification.diagnostics import listed
from ddneural.identification.evidence import Evidence
from ddneural.identification.polytope import whitening
from ddneural.identification.samples import Samples
from ddneural.identification.simplex import maximise
from ddneural.problem import State

_ROWS_SHOWN = 5


def rounded_up(value: float) -> float:
    """To three digits."""
    if not 0 < value < math.inf:
        return value
    unit = 10.0 ** (math.floor(math.log10(value)) - 2)
    return float(f"{math.ceil(value / unit * (1 + 1e-9)) * unit:.3g}")


def explain(evidence: Evidence, guess: Array, state: State, samples: Samples) -> str:
    """`guess` is a fit that ignores wild rows, or the known coefficient of a state with a `rate`."""
    if evidence.span.any():
        gains = {"disturbance": np.ones(len(evidence))}
        if state.measured:
            gains["noise"] = 2 / evidence.span
    else:
        only_disturbance = state.derivative_noise is None and state.disturbance is not None
        gains = {"disturbance" if only_disturbance else "derivative_noise": np.ones(len(evidence))}
    remedies = []
    for key, gain in gains.items():
        more = _least_increase(evidence, guess, gain, free=state.rate is None)
        remedies.append(f"{key} = {rounded_up((getattr(state, key) or 0.0) + more):g}")
    return (
        f"most at fault: {listed(_worst_places(evidence, guess, samples))}. "
        f"The smallest bound that would do is {' or '.join(remedies)}"
    )


def _worst_places(evidence: Evidence, guess: Array, samples: Samples) -> list[str]:
    """An outlier spoils every window around it, so the one with the largest excess speaks for them."""
    excess = evidence.misfit(guess) - evidence.allowance(guess)
    places: list[str] = []
    while len(places) < _ROWS_SHOWN and (not places or excess.max() > 0):
        worst = excess.argmax()
        first, last = int(evidence.first[worst]), int(evidence.last[worst])
        places.append(samples.place(first, last))
        excess[(evidence.first <= last) & (evidence.last >= first)] = -np.inf
    return places


def _least_increase(evidence: Evidence, guess: Array, gain: Array, free: bool) -> float:
    """The least t for which some coefficients have misfit ≤ allowance + t gain: a linear program."""

    def needed(coefficients: Array) -> float:
        return max(
            float(np.max((evidence.misfit(coefficients) - evidence.allowance(coefficients)) / gain)), 0.0
        )

    most = needed(guess)
    if not free or most == 0:
        return most
    allowance = evidence.allowance(guess)
    weight = 1 / (allowance + most * gain)
    frame = whitening(evidence, weight)
    frame = frame * 2 * np.abs(frame.T @ evidence.terms * weight).sum(axis=1)
    normals, offsets = [], []
    for sign in (1.0, -1.0):
        slopes = sign * evidence.terms - np.sign(guess)[:, None] * evidence.doubt
        normals.append(np.vstack([frame.T @ slopes, -most * gain]) * weight)
        offsets.append((allowance + sign * (evidence.target - guess @ evidence.terms)) * weight)
    downward = -np.eye(len(guess) + 1)[-1:]
    best = maximise(downward, np.hstack(normals).T, np.concatenate(offsets)).vertices[0]
    return min(most, needed(guess + frame @ best[:-1]))
