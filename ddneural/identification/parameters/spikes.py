"""Pushes and sensor faults: short stretches that no setting of the coefficients explains."""

from dataclasses import replace

import numpy as np

from ddneural.algebra import Array
from ddneural.identification.glitches import Glitch
from ddneural.identification.parameters.weak_form import weak_rows
from ddneural.identification.regression import (
    Rows,
    lively,
    rms,
    solve,
    solve_trimmed,
    typical_residual,
)
from ddneural.identification.samples import Mask, Samples

_DEVIATIONS = 6.0
_SMALLEST = 0.05  # of the derivative's rms
_LARGEST_SHARE = 0.15  # of the rows; more than that is a wrong library, not bad luck
_JUMP = 10.0
_FADING_WINDOWS = (0.1, 0.4, 1.5, 6.0)
_STEP_REMAINDER = 0.5
_ENOUGH_ROWS = 100_000


def wild_samples(samples: Samples, signal: Array) -> Mask:
    """Samples that leap away and straight back. Found with no model, since they would wreck the first."""
    wild = np.zeros(len(samples), dtype=bool)
    changes = np.where(samples.steps > 0, np.diff(signal), 0.0)
    jumps = np.abs(changes)
    if np.count_nonzero(jumps) >= 50:
        leap, padded = np.minimum(jumps[:-1], jumps[1:]), np.pad(jumps, 1)
        usual = np.maximum(np.minimum(padded[:-3], padded[3:]), np.quantile(jumps[jumps > 0], 0.9))
        wild[1:-1] = (leap > _JUMP * usual) & (changes[:-1] * changes[1:] < 0)
    return wild


def unexplained_samples(samples: Samples, rows: Rows) -> Mask:
    """The samples of those rows whose residual is far beyond the usual one."""
    marks = np.zeros(len(samples) + 1, dtype=np.intp)
    if len(rows) / rows.overlap >= 5 * (len(rows.terms) + 1):
        coefficients = solve_trimmed(rows.thinned(_ENOUGH_ROWS)).coefficients
        moving = lively(rows, coefficients)
        limit = max(_DEVIATIONS * typical_residual(rows, coefficients), _SMALLEST * rms(rows.target[moving]))
        far = np.abs(rows.residual(coefficients)) > limit
        if far.any() and max(np.mean(far), np.mean(far[moving])) <= _LARGEST_SHARE:
            far &= ~_step_responses(samples, rows, rows.residual(coefficients), far, limit)
            np.add.at(marks, rows.first[far], 1)
            np.add.at(marks, rows.last[far] + 1, -1)
    return np.cumsum(marks)[:-1] > 0


def input_echoes(samples: Samples, changes: Array, window: float) -> Array:
    """The inputs' earlier `changes` at each step, fading at several rates: what a lag adds to x'."""
    from scipy.signal import lfilter

    before = np.pad(np.where(samples.steps > 0, changes, 0.0), ((0, 0), (1, 0)))[:, :-1]
    fading = np.exp(-samples.usual_step / (window * np.array(_FADING_WINDOWS)))
    return np.vstack([before, *(lfilter([1.0], [1.0, -share], before) for share in fading)])


def _step_responses(samples: Samples, rows: Rows, residual: Array, far: Mask, limit: float) -> Mask:
    """The far rows that follow a step of an input, where all its steps leave the same kind of residual.

    That is a lag or a state which the library lacks. It belongs to the plant, and bounds must cover it.
    """
    if rows.window is None:
        return np.zeros(len(rows), dtype=bool)
    echoes = input_echoes(samples, np.diff(samples.inputs), rows.window)
    terms = weak_rows(samples, np.zeros(len(samples)), echoes, rows.window).terms
    echoing = replace(rows, terms=terms, target=residual / rows.weight)
    left = np.abs(echoing.residual(solve(echoing).coefficients))
    # A stretch of far rows is excused as a whole: a push does not stop being one at its fringes.
    stretch = np.cumsum(far & ~np.append(False, far[:-1]))
    worst_left, worst = np.zeros((2, stretch[-1] + 1))
    np.maximum.at(worst_left, stretch[far], left[far])
    np.maximum.at(worst, stretch[far], np.abs(residual[far]))
    explained = (worst_left <= _STEP_REMAINDER * worst) & (worst_left <= limit)
    return np.asarray(far & explained[stretch])


def _place(samples: Samples, first: int, last: int) -> str:
    if samples.time is None or last - first < 2:
        return samples.place(first, last)
    middle = (first + last) // 2
    return f"{samples.place(middle, middle)} ({samples.moments(first, last)})"


def describe(samples: Samples, suspect: Mask, left_out: bool) -> tuple[Glitch, ...]:
    joined = suspect[1:] & suspect[:-1] & (samples.run[1:] == samples.run[:-1])
    firsts = np.flatnonzero(suspect & ~np.append(False, joined))
    lasts = np.flatnonzero(suspect & ~np.append(joined, False))
    return tuple(
        Glitch(
            samples.run_names[samples.run[first]],
            samples.stamp(first),
            samples.stamp(last),
            _place(samples, first, last),
            left_out,
        )
        for first, last in zip(firsts.tolist(), lasts.tolist(), strict=True)
    )
