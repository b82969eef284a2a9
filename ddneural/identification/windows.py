"""The weak form: weighted means of the equation over windows, which need no derivative."""

import math

import numpy as np

from ddneural.algebra import Array
from ddneural.identification.regression import Rows, rms, solve_trimmed, typical_size
from ddneural.identification.samples import Indices, Samples

_OVERLAP = 4
_TRIAL_STEPS = 60_000  # a trial of one duration looks at about so many steps, however long the logs
_WINDOWS_PER_TERM = 6
_LONGEST = 4096  # steps
_BLUR, _COST = 1.1, 3.0  # how much a window longer than the best may add to the blur and to the error


def place_windows(samples: Samples, duration: float, overlap: int = _OVERLAP) -> tuple[Indices, Indices]:
    """The first and last samples of windows that cover every stretch, `overlap` deep."""
    starts, ends = samples.stretches
    clock = samples.clock
    room = np.maximum(clock[ends] - clock[starts] - duration, 0.0)
    counts = np.minimum(np.ceil(room / duration * overlap).astype(np.intp) + 1, ends - starts)
    stretch = np.repeat(np.arange(len(starts)), counts)
    number = np.arange(len(stretch)) - (np.cumsum(counts) - counts)[stretch]
    begin = clock[starts][stretch] + number * (room / np.maximum(counts - 1, 1))[stretch]
    halfway = (clock[:-1] + clock[1:]) / 2
    first = np.clip(np.searchsorted(halfway, begin), starts[stretch], ends[stretch] - 1)
    last = np.clip(np.searchsorted(halfway, begin + duration), first + 1, ends[stretch])
    fresh = np.append(True, np.diff(first) > 0)
    return first[fresh], last[fresh]


def weak_rows(samples: Samples, state: Array, means: Array, duration: float, trial: bool = False) -> Rows:
    """Σ w Δx = a Σ w h mean(Z) holds for any weights w; a sin² bump averages the sensor's noise away."""
    from scipy.sparse import csr_array

    first, last = place_windows(samples, duration)
    overlap = max(1.0, float(np.sum(last - first)) / np.count_nonzero(samples.steps) / 2)
    if trial:
        count = max(_TRIAL_STEPS // int(np.mean(last - first)), 20 * len(means), 100)
        skip = math.ceil(len(first) / count)
        overlap /= len(first) / len(first[::skip])
        first, last = first[::skip], last[::skip]
    lengths = last - first
    offsets = np.concatenate([[0], np.cumsum(lengths)])
    step = np.arange(offsets[-1]) + np.repeat(first - offsets[:-1], lengths)
    span, durations = samples.clock[last] - samples.clock[first], samples.steps[step]
    bump = samples.clock[step] + durations / 2 - np.repeat(samples.clock[first], lengths)
    bump = np.sin(bump * np.repeat(np.pi / span, lengths)) ** 2
    bump /= np.repeat(np.add.reduceat(bump * durations, offsets[:-1]), lengths)
    shape = (len(first), len(samples) - 1)
    target = csr_array((bump, step, offsets), shape=shape) @ np.diff(state)
    average = csr_array((bump * durations, step, offsets), shape=shape)
    terms = np.array([average @ term for term in means])
    weight = np.minimum(span / duration * 1.25, 1.0) ** 1.5
    return Rows(terms, target, first, last, weight, overlap, duration)


def choose_duration(samples: Samples, state: Array, means: Array) -> float:
    """The window that promises the smallest error of the coefficients, lengthened while that blurs little.

    Longer windows quieten the sensor, but blur the terms together and leave fewer independent rows.
    """
    starts, ends = samples.stretches
    steps = samples.steps[samples.steps > 0]
    shortest = float(np.median(steps))
    longest = min(
        float(np.max(samples.clock[ends] - samples.clock[starts])),
        float(steps.sum()) / (_WINDOWS_PER_TERM * (len(means) + 1)),
        _LONGEST * shortest,
    )
    sizes = np.array([rms(term) for term in means])
    chosen, least, allowed_blur = shortest, (0, math.inf), 0.0
    duration = shortest
    while duration <= longest:
        rows = weak_rows(samples, state, means, duration, trial=True)
        solution = solve_trimmed(rows)
        rank, sensitivity = solution.frame.shape[1], float(np.linalg.norm(solution.frame.T * sizes))
        noise = typical_size(rows.residual(solution.coefficients)) * math.sqrt(rows.overlap)
        blur = sensitivity * math.sqrt(len(rows))
        if (-rank, noise * sensitivity) < least:
            chosen, least, allowed_blur = duration, (-rank, noise * sensitivity), _BLUR * blur
        elif -rank == least[0] and blur <= allowed_blur and noise * sensitivity <= _COST * least[1]:
            chosen = duration
        duration *= 2 if duration < 4 * shortest else math.sqrt(2)
    return chosen
