"""Velocities that the logs lack, from the positions whose rates they are."""

from dataclasses import replace

import numpy as np

from ddneural.algebra import Array
from ddneural.identification.equations.motion import Motion
from ddneural.identification.regression import rms
from ddneural.identification.samples import Samples, derived_velocities
from ddneural.problem import Problem

_VELOCITY_NOISE = 0.01  # of the velocity's spread: smoothing stops there
_LONGEST_SMOOTHING = 50
_ENOUGH = 20_000  # samples
# A model may move the velocities by so many times their noise, and by so large a share of their size.
_STRAYING, _SMALL = 1.0, 0.2


def with_velocities(problem: Problem, samples: Samples, motion: Motion | None) -> tuple[Samples, Array]:
    """The samples with smoothed velocities filled in, and their states with unsmoothed ones."""
    if not (positions := derived_velocities(problem)):
        return samples, samples.states
    sharp, states = samples.states.copy(), samples.states.copy()
    slopes = np.zeros((2, len(states), len(samples) - 1)) if motion is None else motion.at_step_ends(samples)
    for i, position in positions.items():
        sharp[i], states[i] = _velocities(samples, states[position], slopes[:, i])
    return replace(samples, states=states), sharp


def mean_around(samples: Samples, increments: Array, reach: int) -> Array:
    """The sum of the steps' increments within `reach` of each sample, over the time that they span."""
    before, after = samples.neighbours(reach)
    total = np.concatenate([[0.0], np.cumsum(np.where(samples.steps > 0, increments, 0.0))])
    span = samples.clock[after] - samples.clock[before]
    mean: Array = (total[after] - total[before]) / np.where(span > 0, span, 1.0)
    return mean


def _within_the_motion(samples: Samples, position: Array, reach: int) -> int:
    """Less than the steps in which the position moves by its own spread, which is no noise to smooth away.

    Noise adds as much to the change over one step as to that over many.
    """
    if not reach:
        return 0
    kept = np.flatnonzero(samples.kept)
    at = kept[:: -(-len(kept) // _ENOUGH)]
    later = np.minimum(at + np.arange(1, reach + 2)[:, None], samples.neighbours(len(samples))[1][at])
    changes = np.mean((position[later] - position[at]) ** 2, axis=1)
    moved = changes - changes[0] > np.var(position[at])
    return int(moved.argmax()) - 1 if moved.any() else reach


def _velocities(samples: Samples, position: Array, acceleration: Array) -> tuple[Array, Array]:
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
    reach = _within_the_motion(samples, position, reach)
    smooth = modelled + mean_around(samples, unexplained, reach + 1) if reach else sharp
    if not acceleration.any():
        return sharp, smooth
    # A poor model would feed on the velocities that it gave, and they would grow from round to round.
    plain = _velocities(samples, position, np.zeros_like(acceleration))
    doubt, change = (rms((other - plain[1])[samples.kept]) for other in (plain[0], smooth))
    return (sharp, smooth) if change <= _STRAYING * doubt + _SMALL * rms(plain[1]) else plain
