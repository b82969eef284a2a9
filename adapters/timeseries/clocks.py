"""Find each signal's clock, and turn stamps of any kind into seconds."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ddneural.adapters.log import MISSING, Channel, Log, Values
from ddneural.adapters.names import TICKS_PER_SECOND, is_clock_name, split_unit, time_unit
from ddneural.adapters.timeseries.dates import to_nanoseconds
from ddneural.algebra import Array
from ddneural.errors import InputError
from ddneural.problem import Data

_EPOCH_SECONDS = (1e9, 3e9)  # the years 2001 to 2065
_SPREADSHEET_DAYS = (36_500, 60_300)  # the same years
_CALENDAR_SECONDS = 1e8  # a clock that reads more than three years counts from a date, not from the start
_ROS_COLUMNS = ("%time", "field.header.stamp")


class AmbiguousUnitError(InputError):
    """Only the user can say what the stamps count."""


@dataclass(frozen=True, eq=False)
class Stamps:
    """`ticks` are int64 with MISSING or float64 with NaN. `inferred` says how the unit was deduced, if so."""

    ticks: Values
    unit: str
    inferred: str = ""

    @property
    def present(self) -> Values:
        return self.ticks != MISSING if self.ticks.dtype == np.int64 else np.isfinite(self.ticks)


def default_clock(log: Log, taken: Sequence[str] = ()) -> Channel | None:
    """The column that is the time when the problem names none."""
    free = [c for name, c in log.channels.items() if name not in taken and c.clock is None]
    clocks = [channel for channel in free if is_clock_name(channel.name)]
    if len(clocks) > 1:
        names = " or ".join(repr(clock.name) for clock in clocks)
        raise InputError(f"the time could be {names}; choose one with data.time")
    return clocks[0] if clocks else log.index


def read_stamps(clock: Channel, data: Data, is_typed: bool = False) -> Stamps:
    """`is_typed` is for arrays from Python, where floats are seconds even if they are whole."""
    values = clock.values
    try:
        if values.dtype.kind in "mM":
            return Stamps(values.astype(f"{values.dtype.kind}8[ns]").view(np.int64), "ns")
        if not clock.is_numeric:
            return Stamps(to_nanoseconds(values, data.time_format), "ns")
    except InputError as error:
        raise InputError(f"time {clock.name!r}: {error}") from None
    if data.time_format is not None and not clock.unit:
        raise InputError(f"time {clock.name!r} holds numbers, but data.time_format is for text")
    ticks = np.asarray(values, np.int64 if values.dtype.kind in "iu" else np.float64)
    label = (
        clock.unit
        or split_unit(clock.name)[1]
        or ("ns" if clock.name in _ROS_COLUMNS and np.all(ticks % 1 == 0) else "")
    )
    stated = time_unit(label)
    if stated and data.time_unit and stated != data.time_unit:
        raise InputError(
            f"time {clock.name!r} is in {stated} by the log, but data.time_unit is {data.time_unit!r}"
        )
    if unit := stated or data.time_unit:
        return Stamps(ticks, unit)
    ask = 'set data.time_unit to "s", "ms", "us", "ns", "min", "h" or "d"'
    if label:
        raise AmbiguousUnitError(f"time {clock.name!r} is in {label!r}, which is no known unit; {ask}")
    sample = Stamps(ticks[:20_000], "s")
    head = sample.ticks[sample.present]
    steps = np.diff(np.unique(head))
    if not len(steps):
        return Stamps(ticks, "s")
    step, start = float(np.median(steps)), float(np.median(head))
    for unit in ("ms", "us", "ns"):
        low, high = (seconds * TICKS_PER_SECOND[unit] for seconds in _EPOCH_SECONDS)
        # With longer steps, the same numbers are as likely a finer clock that counts from boot.
        if low <= start <= high and (unit == "ns" or step <= TICKS_PER_SECOND[unit] / 2):
            return Stamps(ticks, unit, f"time {clock.name!r} is taken as {unit} since 1970, from its size")
    if is_typed and ticks.dtype.kind == "f":
        return Stamps(ticks, "s")
    if step >= 0.99:
        raise AmbiguousUnitError(f"time {clock.name!r} moves in steps of {step:g} and has no unit; {ask}")
    if _SPREADSHEET_DAYS[0] < start < _SPREADSHEET_DAYS[1] and step < 9e-4:
        raise AmbiguousUnitError(f"time {clock.name!r} may count days, as a spreadsheet does; {ask}")
    return Stamps(ticks, "s")


def to_seconds(clocks: Sequence[Stamps]) -> list[Array]:
    """Seconds, NaN where a stamp is missing. Clocks that count from a date get their first stamp as zero."""
    firsts = [
        clock.ticks.min(where=present, initial=clock.ticks.max(where=present, initial=0))
        for clock, present in ((clock, clock.present) for clock in clocks)
    ]
    starts = [first / TICKS_PER_SECOND[c.unit] for first, c in zip(firsts, clocks, strict=True)]
    earliest = int(np.argmin(starts))
    seconds = []
    for clock in clocks:
        rate, ticks = TICKS_PER_SECOND[clock.unit], clock.ticks
        if starts[earliest] > _CALENDAR_SECONDS:  # subtract before dividing, so that no digit is lost
            ticks = ticks - (
                firsts[earliest] if clock.unit == clocks[earliest].unit else starts[earliest] * rate
            )
        seconds.append(np.where(clock.present, ticks / rate, np.nan))
    return seconds
