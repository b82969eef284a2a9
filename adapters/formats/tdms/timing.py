"""The stamps of a TDMS waveform, from properties that each segment of the file may set anew."""

from collections import Counter, defaultdict
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, BinaryIO

import numpy as np
from nptdms.tdms_segment import TdmsSegment

from ddneural.adapters.log import Channel
from ddneural.adapters.names import TICKS_PER_SECOND, time_unit

LEAD_IN_BYTES = 28

_KEYS = ("wf_increment", "wf_start_offset", "wf_start_time", "wf_xunit_string")
_FIRST_DATE = np.datetime64("1905-01-01", "us")  # LabVIEW counts relative times from 1904
_ROUNDING = 2e-6  # npTDMS cuts start times to microseconds

Changes = dict[int, dict[str, Any]]


@dataclass(frozen=True)
class Piece:
    """The timing of the samples from the `first` on. `offset` and `step` are in `unit`."""

    first: int
    start: np.datetime64 | None
    offset: float
    step: float
    unit: str

    @property
    def is_dated(self) -> bool:
        return self.start is not None and bool(self.start > _FIRST_DATE)


def timing_changes(stream: BinaryIO, segments: Iterable[tuple[int, int, int, int]]) -> dict[str, Changes]:
    """For each channel's path, the properties that were set after each number of samples.

    npTDMS's file keeps only a property's last value, so its segments are read one by one. Each is given by
    its start, its flags, its end and the start of its samples.
    """
    changes: dict[str, Changes] = defaultdict(dict)
    objects, samples, previous = dict[str, Any](), Counter[str](), None
    for start, flags, end, first_sample in segments:
        stream.seek(start + LEAD_IN_BYTES)
        segment = TdmsSegment(start, flags, end, first_sample, True)
        for path, pairs in (segment.read_segment_objects(stream, objects, None, previous) or {}).items():
            if timing := {key: value for key, value in pairs if key in _KEYS}:
                changes[path].setdefault(samples[path], {}).update(timing)
        for entry in segment.ordered_objects:
            objects[entry.path] = entry
            samples[entry.path] += entry.has_data * entry.number_values * segment.num_chunks
        previous = segment
    stream.seek(0)
    return changes


def pieces(changes: Changes, samples: int) -> tuple[Piece, ...]:
    """Empty if the channel is no waveform."""
    current = {key: value for change in reversed(changes.values()) for key, value in change.items()}
    if "wf_increment" not in current:
        return ()
    found = [_piece(0, current)]
    for first, change in changes.items():
        current |= change
        if first >= samples:
            if len(found) == 1:  # set after the last sample, so meant for all
                found = [_piece(0, current)]
        elif _piece(found[-1].first, current) != found[-1]:
            found.append(_piece(first, current))
    return tuple(found) if all(0 < piece.step < np.inf for piece in found) else ()


def _piece(first: int, properties: dict[str, Any]) -> Piece:
    start = properties.get("wf_start_time")
    return Piece(
        first,
        start.as_datetime64() if start is not None and hasattr(start, "as_datetime64") else None,
        _number(properties.get("wf_start_offset", 0.0)),
        _number(properties["wf_increment"]),
        str(properties.get("wf_xunit_string", "")).strip(),
    )


def _number(value: Any) -> float:
    try:
        return float(value)
    except (TypeError, ValueError):
        return np.nan


def origins(waveforms: Iterable[tuple[Piece, ...]]) -> dict[bool, np.datetime64]:
    """The earliest start time among those that are dates, and among those that are not."""
    starts = [
        (piece.start, piece.is_dated) for parts in waveforms for piece in parts if piece.start is not None
    ]
    return {is_dated: start for start, is_dated in sorted(starts, reverse=True)}


def counts_samples(waveform: tuple[Piece, ...]) -> bool:
    """A step of 1 is also what LabVIEW writes for a waveform that was given no timing."""
    return all(piece.step == 1 and time_unit(piece.unit) in (None, "s") for piece in waveform)


def clock(waveform: tuple[Piece, ...], samples: int, origin: dict[bool, np.datetime64]) -> Channel:
    """In seconds, unless the file leaves the unit open or gives one that is no time."""
    time, following, stated = np.empty(samples), np.nan, None
    for piece, stop in zip(waveform, [*(piece.first for piece in waveform[1:]), samples], strict=True):
        rate = TICKS_PER_SECOND[time_unit(piece.unit) or "s"]
        start = piece.offset / rate
        if piece.start is not None:
            start += float((piece.start - origin[piece.is_dated]) / np.timedelta64(1, "s"))
        if start == stated or abs(start - following) <= _ROUNDING:
            stated, start = start, following
        else:
            stated = start
        time[piece.first : stop] = start + piece.step / rate * np.arange(stop - piece.first)
        following = start + piece.step / rate * (stop - piece.first)
    is_open = counts_samples(waveform) and not any(piece.unit or piece.is_dated for piece in waveform)
    other = next((piece.unit for piece in waveform if piece.unit and not time_unit(piece.unit)), "")
    return Channel("time", time, other or ("" if is_open else "s"))
