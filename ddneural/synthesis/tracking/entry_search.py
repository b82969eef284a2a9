"""How large a set for the hand-over the bounds can bear."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ddneural.algebra import Array
from ddneural.proof.gains.analysis import reading_noise
from ddneural.synthesis.tracking.rests import Rests, samples
from ddneural.synthesis.tracking.trials import Entry
from ddneural.system.estimator import estimator_of

_ROUNDS = 4
_WIDEST = 0.7  # of half a range
_LEAST_HALF = 0.05  # of half a range, about a set point whose interval is narrower
_OVER_THE_ESTIMATE = 1.4  # an estimate's error must leave a part of the set in which it surely is


def least_entries(rests: Rests) -> list[Entry]:
    """One that holds each true rest and an estimate's error, unless that fills the ranges; and a bare one.

    Under the second, the exports of a loop with an observer may never engage.
    """
    estimator, n, held = estimator_of(rests.model), len(rests.model.states), list(rests.held)
    noise = reading_noise(rests.problem, rests.model)
    hidden = [not state.measured for state in rests.problem.states.values()]
    bare, offsets = _least_entry(rests, np.where(hidden, 0.0, noise)), np.zeros(n)
    resting = _resting_offsets(rests)[:n] / _OVER_THE_ESTIMATE
    for _ in range(_ROUNDS):  # the observer's error grows with the distance from the equilibrium
        entry = _least_entry(rests, np.minimum(estimator.error_along(np.eye(n), offsets), noise) + resting)
        offsets[np.delete(np.arange(n), held)] = np.sqrt(np.diag(entry.spread))
    fits = (offsets < _WIDEST * rests.sizes[:n]).all()
    return [entry, bare] if (any(hidden) or (resting > 1e-3 * rests.sizes[:n]).any()) and fits else [bare]


def _least_entry(rests: Rests, noise: Array) -> Entry:
    """It holds `start`, and leaves room for the readings' errors, which are within `noise`."""
    problem, n, held = rests.problem, len(noise), list(rests.held)
    others, middle = np.delete(np.arange(n), held), rests.middle[held]
    room = np.abs(problem.ranges[held] - middle[:, None]).min(axis=1)
    halves = np.minimum(np.abs(rests.targets - middle[:, None]).min(axis=1), 0.95 * room)
    halves = np.maximum(
        halves, np.minimum(np.maximum(_LEAST_HALF * rests.sizes[held], 6 * noise[held]), 0.5 * room)
    )
    needed = _OVER_THE_ESTIMATE * noise[others] + 1e-4 * rests.sizes[others]
    share = 1.0
    if (start := problem.start) is not None:
        # The held states take at least what they need, and at most this much of V's level.
        reach, most = np.abs(start[held] - middle[:, None]).max(axis=1), 0.8 if len(others) else 0.98
        halves = np.maximum(halves, reach * np.sqrt(len(held) / most))
        share = 0.97 - ((reach / halves) ** 2).sum()
        resting = rests.at(samples(start[held], 9))[:, others]
        needed = needed + np.nanmax(np.abs(resting[..., None] - start[others]), axis=(0, 2), initial=0.0)
    return Entry(halves, np.diag(needed**2) * len(others) / share, np.zeros(len(problem.inputs)))


def resting_reach(rests: Rests) -> Array:
    """How far the input of a plant that rests can be from the nominal one, and a little more."""
    n = len(rests.model.states)
    return _resting_offsets(rests)[n:] + rests.model.bias_bound(rests.problem) + 0.01 * rests.sizes[n:]


def _resting_offsets(rests: Rests) -> Array:
    """How far the parameters can move a rest; with no held state, that is left out."""
    if not rests.held:
        return np.zeros(len(rests.middle))
    values = samples(rests.targets, 3)
    moved = np.abs([rests.at(values, corner) for corner in rests.corners()] - rests.at(values))
    return np.asarray(np.nanmax(moved, axis=(0, 1), initial=0.0))


def grown(entry: Entry, shape: Array, size: float) -> Entry:
    return replace(entry, spread=entry.spread + size**2 * shape)


def largest(holds: Callable[[float], bool], least: float, most: float, halvings: int) -> float:
    """By bisection on the logarithm; 0 if none that was tried holds."""
    if holds(most):
        return most
    found = 0.0
    for _ in range(halvings):
        middle = float(np.sqrt(least * most))
        if holds(middle):
            least = found = middle
        else:
            most = middle
    return found
