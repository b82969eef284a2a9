"""How large a set for the hand-over the bounds can bear."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ddneural.algebra import Array
from ddneural.proof.gains.analysis import reading_noise
from ddneural.synthesis.tracking.refusals import ROOM_TO_CONTROL
from ddneural.synthesis.tracking.rests import Rests, samples
from ddneural.synthesis.tracking.trials import Entry
from ddneural.system.estimator import estimator_of

_ROUNDS = 4
_WIDEST = 0.7  # of half a range
_LEAST_HALF = 0.05  # of half a range, about a set point whose interval is narrower
_BESIDE_NOISE = (6.0, 4.0, 2.5)  # times a reading's error, since only readings well inside can engage
_MARGINS = (1.5, 1.15)  # over an estimate's error, which must leave a part of the set where it surely is


def least_entries(rests: Rests) -> list[Entry]:
    """Those that hold each true rest and an estimate's error, and fit in the ranges; and then a bare one.

    Under the last, the exports of a loop with an observer may never engage.
    """
    estimator, n, held = estimator_of(rests.model), len(rests.model.states), list(rests.held)
    noise = reading_noise(rests.problem, rests.model)
    hidden = np.array([not state.measured for state in rests.problem.states.values()])
    resting = _resting_offsets(rests)[:n]

    def with_margin(margin: float) -> Entry:
        offsets = np.zeros(n)
        for _ in range(_ROUNDS):  # the observer's error grows with the distance from the equilibrium
            error = np.minimum(estimator.error_along(np.eye(n), offsets), noise)
            entry = _least_entry(rests, noise * ~hidden, margin * error + resting)
            offsets[np.delete(np.arange(n), held)] = np.sqrt(np.diag(entry.spread))
        return entry

    margins = _MARGINS if hidden.any() else _MARGINS[:1] * bool((resting > 1e-3 * rests.sizes[:n]).any())
    sizes = np.delete(rests.sizes[:n], held)
    fitting = [
        entry for entry in map(with_margin, margins) if (np.diag(entry.spread) < (_WIDEST * sizes) ** 2).all()
    ]
    return [*fitting, _least_entry(rests, noise * ~hidden, _MARGINS[0] * noise * ~hidden)]


def _least_entry(rests: Rests, noise: Array, offsets: Array) -> Entry:
    """It holds `start` and these `offsets` from the rests, and is wide beside the readings' `noise`."""
    problem, n, held = rests.problem, len(noise), list(rests.held)
    others, middle = np.delete(np.arange(n), held), rests.middle[held]
    room = np.abs(problem.ranges[held] - middle[:, None]).min(axis=1)
    halves = np.minimum(np.abs(rests.targets - middle[:, None]).min(axis=1), 0.95 * room)
    least = np.maximum(_LEAST_HALF * rests.sizes[held], np.outer(_BESIDE_NOISE, noise[held]))
    *wider, narrowest = np.maximum(halves, np.minimum(least, 0.5 * room))
    halves = next((each for each in wider if _has_room(rests, each)), narrowest)
    needed = offsets[others] + 1e-4 * rests.sizes[others]
    share = 1.0
    if (start := problem.start) is not None:
        # The held states take at least what they need, and at most this much of V's level.
        reach, most = np.abs(start[held] - middle[:, None]).max(axis=1), 0.8 if len(others) else 0.98
        halves = np.maximum(halves, reach * np.sqrt(len(held) / most))
        share = 0.97 - ((reach / halves) ** 2).sum()
        resting = rests.at(samples(start[held], 9))[:, others]
        needed = needed + np.nanmax(np.abs(resting[..., None] - start[others]), axis=(0, 2), initial=0.0)
    return Entry(halves, np.diag(needed**2) * len(others) / share, np.zeros(len(problem.inputs)))


def _has_room(rests: Rests, halves: Array) -> bool:
    """Whether the inputs can hold each rest within these `halves` of the middle, and control it."""
    middle = rests.middle[list(rests.held), None]
    return bool(rests.holdable(samples(middle + np.outer(halves, (-1, 1)), 3), ROOM_TO_CONTROL).all())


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
