"""What is in a log: its signals, their rates, ranges and gaps."""

import os
from dataclasses import asdict, dataclass
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np

from ddneural.adapters.formats.detection import read_log
from ddneural.adapters.log import Channel, Log, Request
from ddneural.adapters.names import split_unit
from ddneural.adapters.timeseries.clocks import (
    AmbiguousUnitError,
    Stamps,
    default_clock,
    read_stamps,
    to_seconds,
)
from ddneural.adapters.timeseries.ordering import gaps, restarts
from ddneural.algebra import Array
from ddneural.errors import InputError
from ddneural.problem import Data


@dataclass(frozen=True)
class SampleTimes:
    """`rate` is the mean in Hz; the rest is in seconds. Empty where there is no clock."""

    rate: float | None = None
    start: float | None = None
    end: float | None = None
    gaps: int = 0
    longest_gap: float | None = None
    restarts: int = 0
    repeats: int = 0


@dataclass(frozen=True)
class SignalSummary:
    """`count`, `min` and `max` are those of the finite values, as stored."""

    count: int
    min: float
    max: float
    missing: int
    unit: str
    timing: SampleTimes


@dataclass(frozen=True)
class LogSummary:
    """`time` names the column that is the clock, if one is; `other` lists text, dates and empty signals."""

    name: str
    signals: dict[str, SignalSummary]
    time: str | None = None
    needs_time_unit: bool = False
    other: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()

    def to_json(self) -> dict[str, Any]:
        signals = {name: asdict(signal) for name, signal in self.signals.items()}
        for signal in signals.values():
            signal.update(signal.pop("timing"))
        return {
            "log": self.name,
            "time": self.time,
            "signals": signals,
            "other": list(self.other),
            "notes": list(self.notes),
        }

    def __str__(self) -> str:
        rows = [("signal", "unit", "count", "min", "max", "rate (Hz)", "time (s)", "")]
        rows += [_row(name, signal) for name, signal in self.signals.items()]
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines = [
            "  ".join(
                f"{cell:{side}{width}}" for cell, side, width in zip(row, "<<>>>><<", widths, strict=True)
            )
            for row in rows
        ]
        other = [f"Without numbers: {', '.join(self.other)}"] if self.other else []
        notes = [f"Note: {note}" for note in self.notes]
        return "\n".join(printable(line.rstrip()) for line in (self.name, *lines, *other, *notes))


def printable(text: str) -> str:
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)


def inspect_log(path: object) -> LogSummary:
    """Summarise a log file, or any other log that `read_runs` takes.

    Args:
        path: The path of a log, or one log in memory.
    """
    name = os.fspath(path) if isinstance(path, str | os.PathLike) else "log"
    try:
        log, *others = read_log(path, Request())
    except InputError as error:
        raise InputError(f"{name}: {error}") from error.__cause__
    log.notes += [f"this is the first of {len(others) + 1} traces"] if others else []
    return summarise(log, name, is_typed=not isinstance(path, str | Path))


def summarise(log: Log, name: str, is_typed: bool = False) -> LogSummary:
    try:
        fallback = default_clock(log)
    except InputError as error:
        fallback = None
        log.notes.append(str(error))
    seconds, is_ambiguous = _seconds(log, fallback, is_typed)
    signals, whole = {}, dict[Channel, SampleTimes]()
    for key, channel in log.channels.items():
        values = channel.numbers() if channel.is_numeric else np.empty(0)
        if not (present := np.isfinite(values)).any():
            continue
        clock, timing = channel.clock or fallback, SampleTimes()
        if clock is not None and clock in seconds and len(seconds[clock]) == len(values):
            if not present.all():
                timing = _timing(seconds[clock][present])
            else:
                timing = whole[clock] = whole.get(clock) or _timing(seconds[clock])
        finite = channel.values[present]
        low, high = (int(v) if finite.dtype.kind in "iub" else float(v) for v in (finite.min(), finite.max()))
        unit = channel.unit or split_unit(key)[1] * (channel.clock is None)
        signals[key] = SignalSummary(len(finite), low, high, len(values) - len(finite), unit, timing)
    if not signals:
        raise InputError(f"{name}: it holds no signal with numbers{''.join(f'; {n}' for n in log.notes[:3])}")
    other = tuple(key for key in log.names if key not in signals)
    return LogSummary(
        name, signals, fallback.name if fallback else None, is_ambiguous, other, tuple(log.notes)
    )


def _seconds(log: Log, fallback: Channel | None, is_typed: bool) -> tuple[dict[Channel, Array], bool]:
    stamps: dict[Channel, Stamps] = {}
    is_ambiguous = False
    for clock in dict.fromkeys(channel.clock or fallback for channel in log.channels.values()):
        if clock is not None and len(clock.values):
            try:
                stamps[clock] = read_stamps(clock, Data(), is_typed)
                log.notes += filter(None, [stamps[clock].inferred])
            except InputError as error:
                is_ambiguous |= isinstance(error, AmbiguousUnitError)
                log.notes.append(str(error))
    return dict(zip(stamps, to_seconds(list(stamps.values())) if stamps else [], strict=True)), is_ambiguous


def _timing(time: Array) -> SampleTimes:
    if not len(time := time[np.isfinite(time)]):
        return SampleTimes()
    parts = [np.unique(time[start:stop]) for start, stop in pairwise([0, *restarts(time), len(time)])]
    steps = np.concatenate([np.diff(part) for part in parts])
    long = np.concatenate([np.diff(part)[gaps(part, None)] for part in parts])
    # A few gaps are pauses in the recording. Many, or several that fill most of it, lie between bursts.
    is_bursty = len(long) > 1 and (len(long) > len(steps) / 100 or 2 * long.sum() > steps.sum())
    pauses = long[:0] if is_bursty else long
    return SampleTimes(
        rate=float((len(steps) - len(pauses)) / (steps.sum() - pauses.sum())) if len(steps) else None,
        start=float(time.min()),
        end=float(time.max()),
        gaps=len(long),
        longest_gap=float(long.max()) if len(long) else None,
        restarts=len(parts) - 1,
        repeats=len(time) - sum(map(len, parts)),
    )


def _row(name: str, signal: SignalSummary) -> Any:
    timing = signal.timing
    counts = {
        "missing": signal.missing,
        "repeats": timing.repeats,
        "restarts": timing.restarts,
        "gaps": timing.gaps,
    }
    remarks = ", ".join(f"{what}: {number}" for what, number in counts.items() if number)
    return (
        name,
        signal.unit,
        str(signal.count),
        f"{signal.min:.6g}",
        f"{signal.max:.6g}",
        f"{timing.rate:.5g}" if timing.rate else "",
        "" if timing.start is None else f"{timing.start:.6g} to {timing.end:.6g}",
        remarks + (f" (longest {timing.longest_gap:.3g} s)" if timing.gaps else ""),
    )
