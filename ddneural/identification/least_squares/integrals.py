"""What happens between samples: the terms' means over each step, and velocities that are not logged."""

from collections.abc import Sequence

import numpy as np

from ddneural.algebra import Array
from ddneural.errors import InputError
from ddneural.identification.samples import Samples, chunks, term_values
from ddneural.system.terms import Term

_VELOCITY_NOISE = 0.01  # of the velocity's spread: smoothing stops there
_LONGEST_SMOOTHING = 50


def require_finite(terms: Sequence[Term], samples: Samples) -> None:
    for part in chunks(len(samples)):
        undefined = ~np.isfinite(term_values(terms, samples.names, samples.signals(part)) ** 2)
        for term, sample in np.argwhere(undefined & samples.kept[part])[:1]:
            place = samples.place(part.start + sample, part.start + sample)
            raise InputError(f"{place}: the term {terms[term].text!r} is undefined or overflows there")


def step_means(terms: Sequence[Term], samples: Samples, coefficients: Array | None) -> Array:
    """Each term's mean over each step: by the trapezoid rule, or, given a model, to fourth order.

    The model gives the slopes at both ends of a step, hence a cubic through it, hence Simpson's rule.
    Nothing reaches past the step, so an input that jumps at every sample costs no accuracy.
    """
    means = np.empty((len(terms), len(samples) - 1))
    for part in chunks(len(samples) - 1):
        start, end = samples.step_ends(part)
        before, after = term_values(terms, samples.names, start), term_values(terms, samples.names, end)
        mean = (before + after) / 2
        if coefficients is not None:
            middle = (start + end) / 2
            middle[: len(coefficients)] += coefficients @ (before - after) * (samples.steps[part] / 8)
            simpson = (mean + 2 * term_values(terms, samples.names, middle)) / 3
            mean = np.where(np.isfinite(simpson), simpson, mean)
        means[:, part] = np.where(np.isfinite(mean) & (samples.steps[part] > 0), mean, 0.0)
    return means


def step_slopes(terms: Sequence[Term], samples: Samples, coefficients: Array) -> Array:
    """One state's modelled derivative at the start and at the end of each step."""
    slopes = np.empty((2, len(samples) - 1))
    for part in chunks(len(samples) - 1):
        for row, signals in zip(slopes, samples.step_ends(part), strict=True):
            row[part] = coefficients @ term_values(terms, samples.names, signals)
    return np.where(np.isfinite(slopes) & (samples.steps > 0), slopes, 0.0)


def mean_around(samples: Samples, increments: Array, reach: int) -> Array:
    """The sum of the steps' increments within `reach` of each sample, over the time that they span."""
    before, after = samples.neighbours(reach)
    total = np.concatenate([[0.0], np.cumsum(np.where(samples.steps > 0, increments, 0.0))])
    span = samples.clock[after] - samples.clock[before]
    mean: Array = (total[after] - total[before]) / np.where(span > 0, span, 1.0)
    return mean


def velocities(samples: Samples, position: Array, acceleration: Array) -> tuple[Array, Array]:
    """A position's rate at each sample: unsmoothed, and smoothed as far as its noise asks.

    `acceleration` is the model's, at both ends of each step. Only what it fails to explain is
    differenced and smoothed, so smoothing neither blunts nor delays the true motion.
    """
    steps = samples.steps
    start, end = acceleration
    modelled = np.concatenate([[0.0], np.cumsum(steps * (start + end) / 2)])
    unexplained = np.diff(position) - steps * (modelled[:-1] + steps * (2 * start + end) / 6)
    sharp, wider = (modelled + mean_around(samples, unexplained, reach) for reach in (1, 2))
    noise, spread = np.std((sharp - wider)[samples.kept]), np.std(wider[samples.kept])
    reach = int(min(noise / (_VELOCITY_NOISE * spread), _LONGEST_SMOOTHING)) if spread > 0 else 0
    return sharp, modelled + mean_around(samples, unexplained, reach + 1) if reach else sharp
