"""What a sequence of stamps shows: restarts, disorder and gaps."""

import numpy as np

from ddneural.adapters.log import Values
from ddneural.algebra import Array

GAP_FACTOR = 4.5

_NEIGHBOURS = 16


def restarts(time: Array) -> Values:
    """The rows at which the clock starts again, as opposed to rows that merely came out of order."""
    steps = np.diff(time)
    back = np.flatnonzero(steps < 0) + 1
    if not len(back) or len(back) > 0.9 * np.count_nonzero(steps):  # in order, or newest first
        return back[:0]
    if len(back) > len(time) / 4 and len(np.unique(time)) == len(time):  # shuffled
        return back[:0]
    before = time[np.maximum(back[:, None] - np.arange(1, 4), 0)].min(axis=1)
    after = time[np.minimum(back[:, None] + np.arange(3), len(time) - 1)].max(axis=1)
    stays_back = (after < before) & (back >= 3) & (back <= len(time) - 3)
    returns = (time[back] == time[0]) & (time[np.minimum(back + 1, len(time) - 1)] <= time[back - 1])
    return np.asarray(back[stays_back | returns])


def usual_step(time: Array) -> float:
    """A long step among the ordinary ones, so that jitter stays below it. Zero for a single stamp."""
    steps = np.diff(time)
    if not len(steps):
        return 0.0
    steps = steps[:: len(steps) // 20_011 | 1]
    # Not interpolated: in a short signal, a value between a step and a gap would be taken for jitter.
    median, long = np.median(steps), np.percentile(steps, 90, method="higher")
    if long > GAP_FACTOR * median:  # so many gaps that they would pass for jitter
        long = np.percentile(steps[steps <= GAP_FACTOR * median], 90)
    return float(long)


def gaps(time: Array, max_gap: float | None) -> Values:
    """The indices of the increasing stamps that are followed by a gap."""
    steps = np.diff(time)
    if max_gap is not None:
        return np.flatnonzero(steps > max_gap * (1 + 1e-9))
    long = np.flatnonzero(steps > GAP_FACTOR * usual_step(time))
    # Where the rate drops for a while, as with a variable-step solver, long steps have long neighbours.
    padded = np.pad(steps, _NEIGHBOURS)
    sides = [padded[long[:, None] + start + np.arange(_NEIGHBOURS)] for start in (0, _NEIGHBOURS + 1)]
    local = np.maximum(*(np.sort(side, axis=1)[:, -_NEIGHBOURS // 4] for side in sides))
    return np.asarray(long[steps[long] > GAP_FACTOR * local])
