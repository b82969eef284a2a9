"""The weak form: weighted means of the equation over windows, which need no derivative."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from ddneural.algebra import Array
from ddneural.identification.regression import Rows, rms, solve_trimmed, typical_residual
from ddneural.identification.samples import Indices, Samples, place_windows
from ddneural.problem.validation import SettingError

_OVERLAP = 4
_TRIAL_STEPS = 60_000  # a trial of one duration looks at about so many steps, however long the logs
_TRIAL_WINDOWS = 8000
_WINDOWS_PER_TERM = 6
_LONGEST = 4096  # steps
_UNEXPLAINED, _MUCH_MORE = 0.6, 1.2  # of the derivative, and times the least share that a window leaves
_BLUR, _COST = 1.1, 3.0  # how much a window longer than the best may add to the blur and to the error


def weak_rows(samples: Samples, state: Array, means: Array, duration: float, trial: bool = False) -> Rows:
    """Σ w Δx = a Σ w h mean(Z) holds for any weights w; a sin² bump averages the sensor's noise away.

    A `trial` takes a sample of the windows, and its `overlap` shrinks so that errors are those of the whole.
    """
    most = max(int(_TRIAL_STEPS * samples.usual_step / duration), 20 * len(means), 100) if trial else None
    first, last, skip = place_windows(samples, duration, _OVERLAP, most and min(most, _TRIAL_WINDOWS))
    overlap = max(1.0, skip * float((last - first).sum()) / np.count_nonzero(samples.steps) / 2) / skip
    slope, average = _bumps(samples, first, last)
    weight = np.minimum((samples.clock[last] - samples.clock[first]) / duration * 1.25, 1.0) ** 1.5
    terms = np.array([average @ term for term in means])
    return Rows(terms, slope @ np.diff(state), first, last, weight, overlap, duration)


def window_means(samples: Samples, rows: Rows, means: Array) -> Array:
    """One more term for these rows, from its mean over each step."""
    return np.asarray(_bumps(samples, rows.first, rows.last)[1] @ means)


def _bumps(samples: Samples, first: Indices, last: Indices) -> tuple[Any, Any]:
    """Sparse matrices that take each step's change, and each step's mean, to the mean over each window."""
    from scipy.sparse import csr_array

    lengths = last - first
    offsets = np.concatenate([[0], np.cumsum(lengths)])
    step = np.arange(offsets[-1]) + np.repeat(first - offsets[:-1], lengths)
    span, durations = samples.clock[last] - samples.clock[first], samples.steps[step]
    bump = samples.halfway[step] - np.repeat(samples.clock[first], lengths)
    bump = np.sin(bump * np.repeat(np.pi / span, lengths)) ** 2
    bump /= np.repeat(np.add.reduceat(bump * durations, offsets[:-1]), lengths)
    shape = len(first), len(samples) - 1
    return csr_array((bump, step, offsets), shape), csr_array((bump * durations, step, offsets), shape)


def usual_stretch(samples: Samples, state: Array) -> float:
    """The median duration, weighted by the state's travel; longer windows would mostly be cut short."""
    starts, ends = samples.stretches
    edges = np.column_stack([starts, ends]).ravel()
    travel = np.maximum.reduceat(state, edges)[::2] - np.minimum.reduceat(state, edges)[::2]
    durations = samples.clock[ends] - samples.clock[starts]
    order = np.argsort(durations)
    return float(durations[order[np.searchsorted(np.cumsum(travel[order]), travel.sum() / 2)]])


def choose_duration(samples: Samples, state: Array, means: Array) -> float:
    """The window that promises the smallest error of the coefficients, lengthened while that blurs little.

    Longer windows quieten the sensor, but blur the terms together and leave fewer independent rows.
    """
    joined = samples.steps > 0
    varies = np.array([[np.ptp(term[joined]) > 0] for term in means])
    if not varies.all():  # beside a constant only changes count, so that no signal's origin matters
        means = (means - varies * means.mean(axis=1, keepdims=True, where=joined)) * joined
    sizes = np.array([rms(term) for term in means])
    chosen, least, allowed_blur = samples.usual_step, (0, math.inf), 0.0
    clearest = math.inf
    for duration in _durations(samples, state, len(means)):
        rows = weak_rows(samples, state, means, duration, trial=True)
        solution = solve_trimmed(rows)
        rank, sensitivity = solution.frame.shape[1], float(np.linalg.norm(solution.frame.T * sizes))
        noise = typical_residual(rows, solution.coefficients) * math.sqrt(rows.overlap)
        share = rms(rows.residual(solution.coefficients)) / (rms(rows.target * rows.weight) or 1.0)
        clearest = min(clearest, share)
        if share > max(_UNEXPLAINED, _MUCH_MORE * clearest):
            continue  # under feedback, long windows average the motion away and leave only the slow forces
        blur = sensitivity * math.sqrt(len(rows))
        if (-rank, noise * sensitivity) < least:
            chosen, least, allowed_blur = duration, (-rank, noise * sensitivity), _BLUR * blur
        elif -rank == least[0] and blur <= allowed_blur and noise * sensitivity <= _COST * least[1]:
            chosen = duration
    return chosen


def stated_duration(samples: Samples, state: Array, terms: int, window: float) -> float:
    """A window that the runs cannot fill would make the residuals, and bounds from them, look small."""
    longest = min(usual_stretch(samples, state), float(samples.clock[-1]) / (terms + 1))
    if window > longest * (1 + 1e-9):
        digit = 10.0 ** (math.floor(math.log10(longest)) - 1)
        remedy = f"give at most {longest // digit * digit:.2g}, or leave it out"
        raise SettingError(("model", "window"), f"{window:g} s is too long for these logs; {remedy}")
    return max(window, samples.usual_step)


def clearest_duration(samples: Samples, state: Array, means: Array, coefficients: Array) -> float:
    """For coefficients that are known: the shortest window in which they explain about the most."""
    shares = {}
    for duration in _durations(samples, state, len(means)):
        rows = weak_rows(samples, state, means, duration, trial=True)
        shares[duration] = rms(rows.residual(coefficients)) / (
            rms(coefficients @ rows.terms * rows.weight) or 1.0
        )
    good = (duration for duration, share in shares.items() if share <= _BLUR * min(shares.values()))
    return next(good, samples.usual_step)


def _durations(samples: Samples, state: Array, terms: int) -> Iterator[float]:
    duration = shortest = samples.usual_step
    most = float(samples.clock[-1]) / (_WINDOWS_PER_TERM * (terms + 1))
    longest = min(usual_stretch(samples, state), most, _LONGEST * shortest)
    while duration <= longest:
        yield duration
        duration *= 2 if duration < 4 * shortest else math.sqrt(2)
