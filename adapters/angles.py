"""Unwrap logged angles."""

import math

import numpy as np

from ddneural.algebra import Array
from ddneural.errors import InputError
from ddneural.problem import State

TURN = 2 * math.pi


def unwrapped(name: str, values: Array, state: State) -> Array:
    """Remove jumps of whole turns. A log that never wraps, and reaches the range, stays as it is."""
    steps = np.diff(values)
    jumps = steps[np.abs(steps) > math.pi]
    turns = jumps / TURN
    doubtful = np.count_nonzero(np.abs(turns - np.round(turns)) > 0.25)
    if np.abs(turns).max(initial=0) > 20 or doubtful > max(2, len(steps) / 20):
        raise InputError(
            f"{name!r} jumps by up to {np.abs(jumps).max():.4g}, which is no wrap of an angle in radians; "
            "give its scale (0.017453292519943295 for degrees), or remove angle = true"
        )
    low, high = state.range
    if len(jumps):
        values = np.unwrap(values)
    elif ((low <= values) & (values <= high)).any() or np.abs(values).max() > TURN:
        return values
    shift = TURN * round((state.equilibrium - values[0]) / TURN)
    return values + shift if not low <= values[0] <= high and low <= values[0] + shift <= high else values


def looks_wrapped(values: Array) -> bool:
    if not 0.9 * TURN < np.ptp(values) <= 1.001 * TURN:
        return False
    steps = np.abs(np.diff(values))
    return bool(steps.max() > 0.9 * TURN and np.median(steps) < 0.05 * TURN)
