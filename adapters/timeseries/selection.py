"""Pick the problem's signals out of a log, in the problem's units, each with its time in seconds."""

import re
from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from ddneural.adapters.log import Channel, Log, Values
from ddneural.adapters.names import find, is_clock_name, is_unit, nearest, split_unit
from ddneural.adapters.timeseries.clocks import default_clock, read_stamps, to_seconds
from ddneural.adapters.timeseries.ordering import restarts
from ddneural.algebra import Array
from ddneural.errors import InputError
from ddneural.problem import Data, Problem, Signal, State

_NOT_RADIANS = re.compile(r"(deg(rees?)?|°)(/s(ec)?)?|rpm|rev(/s)?", re.IGNORECASE)


@dataclass(frozen=True, eq=False)
class Source:
    """Where a column of a run comes from: the `index`-th state, its derivative, or the `index`-th input."""

    role: Literal["state", "derivative", "input"]
    index: int
    name: str
    column: str
    settings: Signal

    @property
    def place(self) -> str:
        key = "derivative_column" if self.role == "derivative" else "column"
        return f"{'inputs' if self.role == 'input' else 'states'}.{self.name}.{key}"


@dataclass(frozen=True, eq=False)
class Group:
    """Signals that share their rows. `time` is None where the rows need none.

    `interpolated` marks, for a signal that was resampled, the rows that are not its own samples.
    """

    time: Array | None
    values: dict[Source, Array]
    interpolated: dict[Source, Values] = field(default_factory=dict)

    def take(self, rows: Values | slice) -> "Group":
        time = None if self.time is None else self.time[rows]
        values, interpolated = (
            {s: v[rows] for s, v in table.items()} for table in (self.values, self.interpolated)
        )
        return Group(time, values, interpolated)

    def __len__(self) -> int:
        return len(next(iter(self.values.values())))


@dataclass(frozen=True)
class Selection:
    groups: list[Group]
    labels: Values | None
    assumptions: tuple[str, ...]


def sources(problem: Problem) -> list[Source]:
    states, inputs = list(enumerate(problem.states.items())), enumerate(problem.inputs.items())
    return [
        *(Source("state", i, name, s.column or name, s) for i, (name, s) in states if s.measured),
        *(
            Source("derivative", i, name, s.derivative_column, s)
            for i, (name, s) in states
            if s.derivative_column
        ),
        *(Source("input", i, name, entry.column or name, entry) for i, (name, entry) in inputs),
    ]


def select(log: Log, problem: Problem, is_typed: bool) -> Selection:
    """Remarks go to `log.notes`."""
    channels = {source: _find(log, source.column, source.place) for source in sources(problem)}
    log.notes += _shared_columns(channels)
    clocks = _clocks(log, list(channels.values()), problem, is_typed)
    members: dict[Channel | None, dict[Source, Array]] = {}
    for source, channel in channels.items():
        members.setdefault(clocks[channel], {})[source] = _in_problem_units(source, channel, log)
    for clock, values in members.items():
        _check_lengths([*([clock] if clock else []), *(channels[source] for source in values)])
    labels = _labels(log, problem.data, [channels[s] for s in next(iter(members.values()))], len(members))
    if None in members:
        rows = len(next(iter(channels.values())).values)
        period = problem.data.period or problem.step
        time = None if period is None else np.arange(rows, dtype=np.float64) * period
        return Selection([Group(time, members[None])], labels, ())
    if problem.data.time_unit and not any(clock and clock.is_numeric for clock in members):
        log.notes.append("data.time_unit does not apply to date-times")
    stamps = [read_stamps(clock, problem.data, is_typed) for clock in members if clock]
    groups = [Group(time, values) for time, values in zip(to_seconds(stamps), members.values(), strict=True)]
    return Selection(groups, labels, tuple(entry.inferred for entry in stamps if entry.inferred))


def _find(log: Log, wanted: str, place: str) -> Channel:
    try:
        name = find(wanted, log.names)
    except InputError as error:
        remarks = "".join(f" ({note})" for note in log.notes[:3])
        raise InputError(f"{place}: {error}{remarks}") from None
    stem, suffix = split_unit(name)
    is_other_letter = len(wanted) == 1 and stem == wanted.swapcase() != wanted
    if is_other_letter or (suffix and not is_unit(suffix) and not split_unit(wanted)[1]):
        log.notes.append(f"{name!r} is read as {wanted!r}")
    return log.channels[name]


def _shared_columns(channels: dict[Source, Channel]) -> list[str]:
    """Remarks on columns that are used twice. Forgiving letter case must not make one of `v` and `V`."""
    first: dict[tuple[Channel, bool], Source] = {}
    remarks = []
    for source, channel in channels.items():
        other = first.setdefault((channel, source.role == "derivative"), source)
        if other.column != source.column and source.role != "derivative":
            raise InputError(
                f"{source.place}: both {other.column!r} and {source.column!r} lead to {channel.name!r}; "
                "one of them is not in the log"
            )
        if other is not source:
            remarks.append(f"{other.place} and {source.place} are the same column, {channel.name!r}")
    return remarks


def _clocks(
    log: Log, channels: list[Channel], problem: Problem, is_typed: bool
) -> dict[Channel, Channel | None]:
    data, own = problem.data, {channel.clock for channel in channels}
    if data.period is not None:
        if len(own) > 1:
            raise InputError(
                "data.period is for a log with no clock, but these signals have clocks of their own"
            )
        if own != {None}:
            log.notes.append("data.period replaces the log's own clock")
        return dict.fromkeys(channels)
    if data.time is not None and None not in own:
        named = [log.channels[name] for name in nearest(data.time, log.names)]
        is_own = any(np.array_equal(_raw(c), _raw(clock)) for c in named for clock in own if clock)
        is_own |= not named and bool(nearest(data.time, [clock.name for clock in own if clock]))
        is_exact = [c.name for c in named] == [data.time] and named[0].clock in own
        is_unusable = is_clock_name(data.time) and (len(named) != 1 or own != {named[0].clock})
        if not is_exact and (is_own or is_unusable):
            if named and not is_own:
                log.notes.append(
                    f"data.time is not used: {named[0].name!r} is not sampled with all the signals, "
                    "which have clocks of their own"
                )
            return {channel: channel.clock for channel in channels}
    if data.time is not None:
        clock = _find(log, data.time, "data.time")
        return {c: clock if c.clock in (None, clock.clock) else _refuse_clock(clock, c) for c in channels}
    if own == {None} and problem.rows_stand_alone and not _has_time_keys(data):
        return dict.fromkeys(channels, _optional_clock(log, channels, data, is_typed))
    fallback = default_clock(log, [channel.name for channel in channels]) if None in own else None
    if fallback is not None and fallback is log.index and fallback.name == "index":
        log.notes.append('the index is taken as the time; data.time = "index" confirms it')
    if None in own and fallback is None:
        if clocks := [channel.clock for channel in channels if channel.clock]:
            _check_lengths([clocks[0], *(channel for channel in channels if channel.clock is None)])
        elif problem.step is not None:  # each row of a discrete-time plant is one step
            return dict.fromkeys(channels)
        raise InputError(
            "no column is called time; name it with data.time, or give data.period if the log has no clock"
        )
    return {channel: channel.clock or fallback for channel in channels}


def _raw(clock: Channel) -> Values:
    """Stamps in a form in which missing ones compare equal."""
    return np.nan_to_num(clock.values) if clock.values.dtype.kind == "f" else clock.values


def _optional_clock(log: Log, channels: list[Channel], data: Data, is_typed: bool) -> Channel | None:
    """The fit needs no clock here, but with one the logs can be checked. One that would cost rows is
    ignored.
    """
    try:
        clock = default_clock(log, [channel.name for channel in channels])
        if clock is None or len(clock.values) != len(channels[0].values):
            return None
        (time,) = to_seconds([read_stamps(clock, data, is_typed)])
    except InputError:
        return None
    runs = np.split(time, restarts(time))
    return clock if all((np.diff(run) > 0).all() for run in runs) else None


def _has_time_keys(data: Data) -> bool:
    return any(key is not None for key in (data.window, data.max_gap, data.time_unit, data.time_format))


def _refuse_clock(clock: Channel, channel: Channel) -> Channel:
    raise InputError(
        f"data.time: {clock.name!r} is not sampled with {channel.name!r}, which has its own clock"
    )


def _check_lengths(channels: list[Channel]) -> None:
    first = channels[0]
    for channel in channels:
        if len(channel.values) != len(first.values):
            raise InputError(
                f"{channel.name!r} has {len(channel.values):,} values "
                f"but {first.name!r} has {len(first.values):,}"
            )


def _labels(log: Log, data: Data, channels: list[Channel], clocks: int) -> Values | None:
    if data.run is None:
        return None
    labels = _find(log, data.run, "data.run")
    if clocks > 1:
        raise InputError("data.run needs signals that share their rows, but these have several clocks")
    _check_lengths([labels, *channels])
    return labels.values


def _in_problem_units(source: Source, channel: Channel, log: Log) -> Array:
    values, settings = channel.numbers(), source.settings
    if not np.isfinite(values[:100]).any() and not np.isfinite(values).any():
        raise InputError(f"{source.place}: {channel.name!r} has no values")
    unit = channel.unit or split_unit(channel.name)[1]
    if settings.scale == 1 and _NOT_RADIANS.fullmatch(unit):
        remark = f"{channel.name!r} is in {unit} and {source.name!r} has no scale"
        if isinstance(settings, State) and settings.angle:
            raise InputError(f"{remark}, but an angle must be in radians; 1° is {np.pi / 180}")
        log.notes.append(f"{remark}; sin and cos take radians")
    offset = 0.0 if source.role == "derivative" else settings.offset
    if settings.scale == 1 and offset == 0:
        return values
    with np.errstate(over="ignore"):
        return values * settings.scale + offset
