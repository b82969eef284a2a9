"""Unwrap logged angles."""

import math

import numpy as np

from ddneural.algebra import Array
from ddneural.errors import InputError
from ddneural.problem import State

TURN = 2 * math.pi


def unwrapped(name: str, values: Array, state: State, stand_alone: bool = False) -> Array:
    """Remove jumps of whole turns. A log that never wraps, and reaches the range, stays as it is.

    Rows that `stand_alone` need not follow one another; if they do not, each is brought near the range.
    """
    steps = np.diff(values)
    low, high = state.range
    if stand_alone and (not len(steps) or np.mean(np.cos(steps) < 0.7) > 0.1):
        if np.ptp(values) > 1.001 * TURN:
            return values
        outside = (values < low) | (high < values)
        return np.where(outside, values + TURN * np.round((state.rest - values) / TURN), values)
    jumps = steps[np.abs(steps) > math.pi]
    turns = jumps / TURN
    doubtful = np.count_nonzero(np.abs(turns - np.round(turns)) > 0.25)
    if np.abs(turns).max(initial=0) > 20 or doubtful > max(2, len(steps) / 20):
        raise InputError(
            f"{name!r} jumps by up to {np.abs(jumps).max():.4g}, which is no wrap of an angle in radians; "
            "give its scale (0.017453292519943295 for degrees), or remove angle = true"
        )
    if len(jumps):
        values = np.unwrap(values)
    elif ((low <= values) & (values <= high)).any() or np.abs(values).max() > TURN:
        return values
    return values if low <= values[0] <= high else values + TURN * round((state.rest - values[0]) / TURN)


def looks_wrapped(values: Array) -> bool:
    if not 0.9 * TURN < np.ptp(values) <= 1.001 * TURN:
        return False
    steps = np.abs(np.diff(values))
    return bool(steps.max() > 0.9 * TURN and np.median(steps) < 0.05 * TURN)
