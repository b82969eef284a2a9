"""Bring signals onto one clock: states interpolated, inputs held, nothing bridged across a gap.

No signal loses a sample to another's clock, and a derivative counts only at its own stamps.
"""

from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from ddneural.adapters.log import Values
from ddneural.adapters.timeseries.angles import unwrapped
from ddneural.adapters.timeseries.cleaning import Tally
from ddneural.adapters.timeseries.ordering import usual_step
from ddneural.adapters.timeseries.selection import Group, Source
from ddneural.algebra import Array
from ddneural.problem import Data, State
from ddneural.runs import Track

_SAME_INSTANT = 1e-4  # of a step: clocks that differ by less were rounded differently


@dataclass(frozen=True)
class Aligned:
    """Unbroken stretches, and for each signal that was resampled an estimate of its error."""

    stretches: list[Group]
    errors: dict[Source, float]


def align(tracks: dict[Source, Track], data: Data, stand_alone: bool, tally: Tally) -> Aligned:
    """With `stand_alone`, a single row is a sample of the dynamics; otherwise it takes two."""
    if not all(len(track.time) for source, track in tracks.items() if source.role != "derivative"):
        tally["uncovered"] += max(len(track.time) for track in tracks.values())
        return Aligned([], {})
    tracks = {source: _unwrap(source, track, stand_alone) for source, track in tracks.items()}
    held = {source for source in tracks if source.role == "input" and data.input_interpolation == "hold"}
    grid, tolerance = _grid(tracks, held)
    covered, is_break = np.ones(len(grid), bool), np.zeros(len(grid), bool)
    columns, errors, between = {}, {}, {}
    for source, track in tracks.items():
        if track.time is grid or np.array_equal(track.time, grid):
            columns[source] = track.values
            is_break[track.breaks + 1] = True
            continue
        if source.role == "derivative":
            columns[source] = np.full(len(grid), np.nan)
            columns[source][np.searchsorted(grid, track.time - tolerance)] = track.values
            continue
        before = np.maximum(np.searchsorted(track.time, grid + tolerance, side="right") - 1, 0)
        since = grid - track.time[before]
        is_exact = np.abs(since) <= tolerance
        at_end = np.isin(before, track.breaks) | (before == len(track.time) - 1)
        reach = is_exact | ((since > 0) & ~at_end)
        if source in held:
            reach |= (since > 0) & (since < _hold(track, before, data) - tolerance)
            columns[source] = track.values[before]
        else:
            columns[source] = np.where(
                is_exact, track.values[before], np.interp(grid, track.time, track.values)
            )
            if (reach & ~is_exact).any():
                errors[source], between[source] = _interpolation_error(track), ~is_exact
        covered &= reach
        is_break[1:] |= np.diff(np.searchsorted(track.breaks, before)) > 0
    inside = data.in_windows(grid, tolerance)
    tally["uncovered"] += int(np.count_nonzero(inside & ~covered))
    whole = Group(grid, columns, between)
    spans = _spans(covered & inside, is_break)
    windows = int(np.count_nonzero(inside[1:] & ~inside[:-1]) + inside[0])
    tally["gap"] += max(len(spans) - windows, 0)
    stretches = [whole.take(slice(start, stop)) for start, stop in spans if stand_alone or stop - start > 1]
    tally["alone"] += len(spans) - len(stretches)
    return Aligned(stretches, errors)


def _grid(tracks: dict[Source, Track], held: set[Source]) -> tuple[Array, float]:
    """The stamps of every state and derivative, and those at which an input changes course."""
    grid = max((t for s, t in tracks.items() if s.role == "state"), key=lambda track: len(track.time)).time
    tolerance = _SAME_INSTANT * usual_step(grid)
    for source, track in tracks.items():
        if track.time is grid:
            continue
        stamps = track.time[np.diff(track.values, prepend=np.nan) != 0] if source in held else track.time
        if source.role == "input":
            stamps = stamps[(grid[0] < stamps) & (stamps < grid[-1])]
        after, padded = np.searchsorted(grid, stamps), np.concatenate([[-np.inf], grid, [np.inf]])
        is_new = np.minimum(padded[after + 1] - stamps, stamps - padded[after]) > tolerance
        grid = np.insert(grid, after[is_new], stamps[is_new]) if is_new.any() else grid
    return grid, tolerance


def _hold(track: Track, before: Values, data: Data) -> Values:
    """How long an input's sample counts when no other follows in time: one step, or `max_gap` at the end."""
    step = float(np.median(np.diff(track.time))) if len(track.time) > 1 else 0.0
    return np.where(before == len(track.time) - 1, data.max_gap or step, step)


def _spans(keep: Values, is_break: Values) -> list[tuple[int, int]]:
    edges = np.flatnonzero(is_break[1:] | (keep[1:] != keep[:-1])) + 1
    return [(start, stop) for start, stop in pairwise([0, *edges.tolist(), len(keep)]) if keep[start]]


def _unwrap(source: Source, track: Track, stand_alone: bool) -> Track:
    state = source.settings
    if source.role != "state" or not isinstance(state, State) or not state.angle:
        return track
    # A run that never jumps keeps its turn across a gap, which matters to a term such as a cable's spring.
    jumps = np.abs(np.diff(track.values)).max(initial=0.0) > np.pi
    pieces = np.split(track.values, track.breaks + 1) if jumps else [track.values]
    return replace(
        track, values=np.concatenate([unwrapped(source.name, p, state, stand_alone) for p in pieces])
    )


def _interpolation_error(track: Track) -> float:
    """h² |x''| / 8, with x'' from second differences of the samples. An estimate, not a bound."""
    steps = np.diff(track.time)
    slopes = np.diff(track.values) / steps
    curvature = 2 * np.abs(np.diff(slopes)) / (steps[1:] + steps[:-1])
    errors = np.maximum(steps[1:], steps[:-1]) ** 2 * curvature / 8
    unbroken = ~np.isin(np.arange(len(steps)), track.breaks)
    return float(errors[unbroken[1:] & unbroken[:-1]].max(initial=0.0))
