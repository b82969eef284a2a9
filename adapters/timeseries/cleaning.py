"""Split a log's rows into recordings, and put each signal of a recording in order."""

from collections import Counter
from collections.abc import Iterator
from itertools import pairwise

import numpy as np
import pandas as pd

from ddneural.adapters.log import Values, count
from ddneural.adapters.timeseries.ordering import gaps, restarts
from ddneural.adapters.timeseries.selection import Group, Selection, Source
from ddneural.algebra import Array
from ddneural.errors import InputError
from ddneural.problem import Data
from ddneural.runs import Track

_EVENTS = {
    "unstamped": ("row", "dropped {} with no time"),
    "unlabelled": ("row", "dropped {} with no run label"),
    "restart": ("restart", "split at {} of the clock"),
    "unordered": ("row", "sorted by time, with {} out of order"),
    "repeated": ("row", "dropped {} with a repeated time, keeping the last of each"),
    "incomplete": ("row", "dropped {} with a missing value"),
    "held": ("place", "held an input at {} where its value is missing"),
    "gap": ("gap", "split at {} (data.max_gap sets the longest step that is none)"),
    "uncovered": ("sample", "dropped {} at times that another signal does not cover"),
    "alone": ("sample", "dropped {} with no neighbour"),
}


class Tally(Counter[str]):
    """Counts of what cleaning did, under the keys of `_EVENTS`."""

    def remarks(self) -> list[str]:
        return [text.format(count(self[key], noun)) for key, (noun, text) in _EVENTS.items() if self[key]]


def recordings(selection: Selection, data: Data, tally: Tally) -> Iterator[tuple[str, list[Group]]]:
    """Each stretch with one run label and no restart of the clock."""
    for label, groups in _by_label(selection, data, tally):
        if groups[0].time is None:
            yield label, groups
            continue
        parts = [_between_restarts(_stamped(group, tally)) for group in groups]
        if len({len(part) for part in parts}) > 1:
            names = [next(iter(group.values)).column for group in groups]
            counts = ", ".join(
                f"{n!r} {count(len(p) - 1, 'time')}" for n, p in zip(names, parts, strict=True)
            )
            raise InputError(
                f'the clocks do not restart together ({counts}); for a bag, try data.stamps = "received"'
            )
        tally["restart"] += len(parts[0]) - 1
        for together in zip(*parts, strict=True):
            yield label, list(together)


def _by_label(selection: Selection, data: Data, tally: Tally) -> Iterator[tuple[str, list[Group]]]:
    if selection.labels is None:
        yield "", selection.groups
        return
    codes, labels = pd.factorize(selection.labels)
    order = np.argsort(codes, kind="stable")
    bounds = np.searchsorted(codes[order], np.arange(len(labels) + 1))
    tally["unlabelled"] += int(bounds[0])
    for label, (start, stop) in zip(labels, pairwise(bounds), strict=True):
        if str(label) == "":
            tally["unlabelled"] += int(stop - start)
            continue
        rows = order[start:stop]
        group = selection.groups[0].take(rows)
        if data.period is not None:
            group = Group(np.arange(len(rows), dtype=np.float64) * data.period, group.values)
        yield f"{label:g}" if isinstance(label, float) else str(label), [group]


def _stamped(group: Group, tally: Tally) -> Group:
    assert group.time is not None
    if (stamped := np.isfinite(group.time)).all():
        return group
    has_value = np.any([np.isfinite(values[~stamped]) for values in group.values.values()], axis=0)
    tally["unstamped"] += int(has_value.sum())
    return group.take(stamped)


def _between_restarts(group: Group) -> list[Group]:
    assert group.time is not None
    cuts = restarts(group.time)
    if len(cuts) and not any(len(restarts(group.time[np.isfinite(v)])) for v in group.values.values()):
        return [group]  # one signal's rows follow another's
    return [group.take(slice(start, stop)) for start, stop in pairwise([0, *cuts, len(group)])]


def tracks(group: Group, data: Data, tally: Tally) -> dict[Source, Track]:
    """Tracks with the same stamps share one array of them."""
    assert group.time is not None
    if late := int(np.count_nonzero(np.diff(group.time) < 0)):
        tally["unordered"] += late
        group = group.take(np.argsort(group.time, kind="stable"))
    time = group.time
    assert time is not None
    has_repeats = not np.diff(time).all()
    whole: Values | None = None
    result, repeated = {}, np.zeros(len(time), bool)
    for source, values in group.values.items():
        present = np.isfinite(values)
        if not has_repeats and present.all():
            whole = gaps(time, data.max_gap) if whole is None else whole
            result[source] = Track(time, values, whole)
            continue
        rows = np.flatnonzero(present)
        is_last = np.diff(time[rows], append=np.inf) > 0
        repeated[rows[~is_last]] = True
        _check_resolution(source, values[rows], is_last)
        rows = rows[is_last]
        holes = _holes(time, rows)
        if len(holes) > max(3, len(rows) / 100):  # breaking at each would leave only scraps
            tally["held"] += len(holes) * (source.role == "input" and data.input_interpolation == "hold")
            holes = holes[:0]
        breaks = np.union1d(gaps(time[rows], data.max_gap), holes)
        result[source] = Track(time[rows], values[rows], breaks)
    tally["repeated"] += int(repeated.sum())
    return result


def _check_resolution(source: Source, values: Array, is_last: Values) -> None:
    differing = int(np.count_nonzero(np.diff(values)[~is_last[:-1]]))
    if source.role == "state" and differing > max(2, len(values) / 4):
        raise InputError(
            f"{source.column!r} has another value at the same time in {differing:,} of {len(values):,} rows; "
            "if the clock is too coarse give data.period instead, and if runs are mixed give data.run"
        )


def _holes(time: Array, rows: Values) -> Values:
    """Where a signal that most rows have is missing. One in sparse rows has no holes."""
    distinct = np.cumsum(np.diff(time, prepend=-np.inf) > 0)
    holes = np.flatnonzero(np.diff(distinct[rows]) > 1)
    return holes if len(rows) > 0.75 * distinct.max(initial=0) else holes[:0]
