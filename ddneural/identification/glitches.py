"""Pushes and sensor faults: short stretches that no setting of the coefficients explains."""

from dataclasses import dataclass

import numpy as np

from ddneural.algebra import Array
from ddneural.identification.regression import Rows, rms, solve_trimmed, typical_size
from ddneural.identification.samples import Mask, Samples

_DEVIATIONS = 6.0
_SMALLEST = 0.05  # of the derivative's rms
_LARGEST_SHARE = 0.15  # of the rows; more than that is a wrong library, not bad luck
_JUMP = 10.0


@dataclass(frozen=True)
class Glitch:
    run: str
    start: float
    end: float
    place: str
    left_out: bool


def wild_samples(samples: Samples, signal: Array) -> Mask:
    """Samples that leap away and straight back. Found with no model, since they would wreck the first."""
    wild = np.zeros(len(samples), dtype=bool)
    rates = np.divide(np.diff(signal), samples.steps, out=np.zeros(len(wild) - 1), where=samples.steps > 0)
    jumps = np.where(rates != 0, np.abs(np.diff(signal)), 0.0)
    if np.count_nonzero(jumps) >= 50:
        large = jumps > _JUMP * np.quantile(jumps[jumps > 0], 0.9)
        wild[1:-1] = large[:-1] & large[1:] & (rates[:-1] * rates[1:] < 0)
    return wild


def unexplained_samples(samples: Samples, rows: Rows) -> Mask:
    """The samples of those rows whose residual is far beyond the usual one."""
    marks = np.zeros(len(samples) + 1, dtype=np.intp)
    if len(rows) / rows.overlap >= 5 * (len(rows.terms) + 1):
        coefficients = solve_trimmed(rows).coefficients
        residual = rows.residual(coefficients)
        usual = _DEVIATIONS * typical_size(residual)
        far = np.abs(residual) > max(usual, _SMALLEST * rms(coefficients @ rows.terms))
        if np.mean(far) <= _LARGEST_SHARE:
            np.add.at(marks, rows.first[far], 1)
            np.add.at(marks, rows.last[far] + 1, -1)
    return np.cumsum(marks)[:-1] > 0


def describe(samples: Samples, suspect: Mask, left_out: bool) -> tuple[Glitch, ...]:
    joined = suspect[1:] & suspect[:-1] & (samples.run[1:] == samples.run[:-1])
    firsts = np.flatnonzero(suspect & ~np.append(False, joined))
    lasts = np.flatnonzero(suspect & ~np.append(joined, False))
    return tuple(
        Glitch(
            samples.run_names[samples.run[first]],
            samples.stamp(first),
            samples.stamp(last),
            samples.place(first, last),
            left_out,
        )
        for first, last in zip(firsts.tolist(), lasts.tolist(), strict=True)
    )
