"""The channels of a TDMS file, each with its clock."""

import logging
import struct
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from nptdms import TdmsFile
from nptdms.log import log_manager

from ddneural.adapters.formats.streams import CUT_SHORT, first_bytes, mapped, written_size
from ddneural.adapters.formats.tdms import timing
from ddneural.adapters.log import Channel, Log, Request, check_size
from ddneural.adapters.names import is_clock_name, nearest

_BIG_ENDIAN = 1 << 6


def read(path: Path, request: Request) -> list[Log]:
    segments, size, is_whole = _segments(path)
    with first_bytes(path, size) as stream, _quiet():
        changes = timing.timing_changes(stream, segments)
        with TdmsFile.open(stream) as file:
            log = _as_log(file, changes, request, is_whole)
    log.notes = list(dict.fromkeys([*[CUT_SHORT] * (not is_whole), *log.notes]))
    return [log]


def _as_log(file: Any, changes: dict[str, timing.Changes], request: Request, is_whole: bool) -> Log:
    stored = {_name(channel): channel for group in file.groups() for channel in group.channels()}
    wanted = {name: channel for name, channel in stored.items() if request.wants(name)}
    check_size(sum(map(len, wanted.values())))
    waveforms = {name: timing.pieces(changes.get(c.path, {}), len(c)) for name, c in stored.items()}
    origin = timing.origins(waveforms.values())
    named = [stored[name] for name in nearest(request.data.time, list(stored))] if request.data.time else []
    others = named or [channel for channel in stored.values() if is_clock_name(channel.name)]
    log, clocks, dated = Log(list(stored)), dict[object, Channel](), set[bool]()
    for name, channel in wanted.items():
        samples, waveform, clock = len(channel), waveforms[name], None
        has_timing = bool(waveform) and not timing.counts_samples(waveform)
        time = _time_channel(file[channel.group_name])
        fitting = [other for other in others if len(other) == samples]
        if len(named) == 1 and fitting:
            time = named[0]
        elif time is not None and has_timing and len(time) != samples and is_whole:
            time = None
        elif time is None and not has_timing and len(fitting if is_whole else others) == 1:
            (time,) = fitting if is_whole else others
            log.notes += [f"{_name(time)!r} is taken as the time of other groups too"] * (not named)
        if time is not None:
            samples = samples if is_whole else min(samples, len(time))
            if (key := (time.path, samples)) not in clocks:
                clocks[key] = Channel(time.name, time[:] if is_whole else time[:][:samples], _unit(time))
            clock = clocks[key]
        elif waveform:
            if (waveform, samples) not in clocks:
                clocks[waveform, samples] = timing.clock(waveform, samples, origin)
            clock = clocks[waveform, samples]
            dated.add(waveform[0].is_dated)
            if len({piece.step for piece in waveform}) > 1:
                log.notes.append(
                    "wf_increment changes within the file; each value counts from its segment on"
                )
        log.channels[name] = Channel(name, channel[:][:samples], _unit(channel), clock)
    if len(dated) > 1:
        log.notes.append(
            "only some waveforms have a start time; the others are taken to start with the first"
        )
    return log


def _time_channel(group: Any) -> Any:
    """The channel that the group's properties declare to be its x axis, or else the one called time."""
    channels = group.channels()
    declared = [channel for channel in channels if channel.name == group.properties.get("xchannel")]
    first = channels[:1] if group.properties.get("wf_xcolumns") == "one" else []
    found = declared or first or [channel for channel in channels if is_clock_name(channel.name)]
    return found[0] if len(found) == 1 else None


def _name(channel: Any) -> str:
    return f"{channel.group_name}/{channel.name}"


def _unit(channel: Any) -> str:
    return str(channel.properties.get("unit_string", ""))


@contextmanager
def _quiet() -> Iterator[None]:
    level = log_manager.log_level
    log_manager.set_level(logging.CRITICAL)
    try:
        yield
    finally:
        log_manager.set_level(level)


def _segments(path: Path) -> tuple[list[tuple[int, int, int, int]], int, bool]:
    """The segments as `timing_changes` takes them, the bytes to read, and whether they are whole."""
    with mapped(path) as content:
        found, end, size = [], 0, len(content)
        while len(lead_in := content[end : end + timing.LEAD_IN_BYTES]) == timing.LEAD_IN_BYTES and any(
            lead_in
        ):
            lengths = struct.unpack(">QQ" if lead_in[4] & _BIG_ENDIAN else "<QQ", lead_in[12:])
            stop, first_sample = (end + len(lead_in) + length for length in lengths)
            found.append((end, lead_in[4], stop, first_sample))
            end = min(stop, size + 1)
        is_whole, size = end == size, size if end == size else written_size(content)
    return [(a, b, min(stop, size), first) for a, b, stop, first in found if first <= size], size, is_whole
