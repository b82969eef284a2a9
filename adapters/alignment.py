"""Bring signals onto one clock: states interpolated, inputs held, nothing bridged across a gap."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from ddneural.adapters.angles import unwrapped
from ddneural.adapters.cleaning import Tally, Track
from ddneural.adapters.log import Values
from ddneural.adapters.ordering import usual_step
from ddneural.adapters.selection import Group, Source
from ddneural.algebra import Array
from ddneural.problem import Data, State

_SAME_INSTANT = 1e-4  # of a step: clocks that differ by less were rounded differently


@dataclass(frozen=True)
class Aligned:
    """Unbroken stretches, and for each signal that was resampled an estimate of its error."""

    stretches: list[Group]
    errors: dict[Source, float]


def align(tracks: dict[Source, Track], data: Data, shortest: int, tally: Tally) -> Aligned:
    """Stretches of fewer than `shortest` samples are dropped."""
    if not all(len(track.time) for track in tracks.values()):
        tally["uncovered"] += max(len(track.time) for track in tracks.values())
        return Aligned([], {})
    tracks = {source: _unwrap(source, track) for source, track in tracks.items()}
    held = {source for source in tracks if source.role == "input" and data.input_interpolation == "hold"}
    grid, tolerance = _grid(tracks, held)
    covered, is_break = np.ones(len(grid), bool), np.zeros(len(grid), bool)
    columns, errors = {}, {}
    for source, track in tracks.items():
        if track.time is grid or np.array_equal(track.time, grid):
            columns[source] = track.values
            is_break[track.breaks + 1] = True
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
                errors[source] = _interpolation_error(track)
        covered &= reach
        is_break[1:] |= np.diff(np.searchsorted(track.breaks, before)) > 0
    inside = np.ones(len(grid), bool) if data.window is None else _within(grid, data.window, tolerance)
    tally["uncovered"] += int(np.count_nonzero(inside & ~covered))
    return Aligned(
        list(_stretches(Group(grid, columns), covered & inside, is_break, shortest, tally)), errors
    )


def _grid(tracks: dict[Source, Track], held: set[Source]) -> tuple[Array, float]:
    """The stamps of the fastest state, and those at which an input changes course, so that it stays exact."""
    derivatives = [track for source, track in tracks.items() if source.role == "derivative"]
    states = [track for source, track in tracks.items() if source.role == "state"]
    grid = max(derivatives or states, key=lambda track: len(track.time)).time
    tolerance = _SAME_INSTANT * usual_step(grid)
    for source, track in tracks.items():
        if source.role != "input" or derivatives or track.time is grid:
            continue
        changes = track.time[np.diff(track.values, prepend=np.nan) != 0] if source in held else track.time
        changes = changes[(grid[0] < changes) & (changes < grid[-1])]
        after = np.searchsorted(grid, changes)
        is_new = np.minimum(grid[after] - changes, changes - grid[after - 1]) > tolerance
        grid = np.insert(grid, after[is_new], changes[is_new]) if is_new.any() else grid
    return grid, tolerance


def _hold(track: Track, before: Values, data: Data) -> Values:
    """How long an input's sample counts when no other follows in time: one step, or `max_gap` at the end."""
    step = float(np.median(np.diff(track.time))) if len(track.time) > 1 else 0.0
    return np.where(before == len(track.time) - 1, data.max_gap or step, step)


def _within(grid: Array, window: tuple[float, float], tolerance: float) -> Values:
    return (window[0] - tolerance <= grid) & (grid <= window[1] + tolerance)


def _stretches(whole: Group, keep: Values, is_break: Values, shortest: int, tally: Tally) -> Iterator[Group]:
    edges = np.flatnonzero(is_break[1:] | (keep[1:] != keep[:-1])) + 1
    spans = [(start, stop) for start, stop in pairwise([0, *edges.tolist(), len(keep)]) if keep[start]]
    tally["gap"] += max(len(spans) - 1, 0)
    for start, stop in spans:
        if stop - start < shortest:
            tally["alone"] += stop - start
        else:
            yield whole.take(slice(start, stop))


def _unwrap(source: Source, track: Track) -> Track:
    state = source.settings
    if source.role != "state" or not isinstance(state, State) or not state.angle:
        return track
    pieces = [unwrapped(source.name, piece, state) for piece in np.split(track.values, track.breaks + 1)]
    return replace(track, values=np.concatenate(pieces))


def _interpolation_error(track: Track) -> float:
    """h² |x''| / 8, with x'' from second differences of the samples. An estimate, not a bound."""
    steps = np.diff(track.time)
    slopes = np.diff(track.values) / steps
    curvature = 2 * np.abs(np.diff(slopes)) / (steps[1:] + steps[:-1])
    errors = np.maximum(steps[1:], steps[:-1]) ** 2 * curvature / 8
    unbroken = ~np.isin(np.arange(len(steps)), track.breaks)
    return float(errors[unbroken[1:] & unbroken[:-1]].max(initial=0.0))
