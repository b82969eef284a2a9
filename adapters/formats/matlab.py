"""MAT files: plain arrays, structures, Simulink's structure with time, timeseries and tables."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import scipy.io

from ddneural.adapters.formats.arrays import read_frame, with_sibling_clock
from ddneural.adapters.formats.modelica import is_result, read_result
from ddneural.adapters.log import MAX_MATRIX_COLUMNS, Channel, Log, Request, Values, check_size
from ddneural.adapters.names import numbered
from ddneural.errors import InputError

_PLAIN = {"double", "single", "logical"} | {f"{u}int{bits}" for u in ("", "u") for bits in (8, 16, 32, 64)}
_MAX_DEPTH = 20


def read(path: Path, request: Request) -> list[Log]:
    if is_result(path):
        return [read_result(path, request)]
    contents, has_objects = _contents(path)
    if "Aclass" in contents and {"dataInfo", "names"} & contents.keys():
        return [read_result(path, request)]
    log, chosen, size = Log(), [], 0
    for variable, (shape, kind) in contents.items():
        names = _column_names(variable, shape) if kind in _PLAIN else []
        if kind in _PLAIN and not any(map(request.wants, names)):
            log.names += names
        else:
            chosen.append(variable)
            size += int(np.prod(shape, dtype=object))
    check_size(size)
    if has_objects:
        variables = _load_objects(path, chosen, log.notes)
    else:
        # The last variable is read as well, since that is where a file that is cut short fails.
        variables = scipy.io.loadmat(path, variable_names=[*chosen, *list(contents)[-1:]])
    found = [c for name in chosen if name in variables for c in _walk(name, variables.pop(name), 0)]
    names = numbered([channel.name for channel in found])
    return [log.offer((replace(c, name=name) for c, name in zip(found, names, strict=True)), request)]


def _contents(path: Path) -> tuple[dict[str, tuple[tuple[int, ...], str]], bool]:
    """The shape and class of each variable, and whether the file needs more than SciPy."""
    version = scipy.io.matlab.matfile_version(path)[0]
    if version == 2 or (version == 1 and _scan_version_5(path)):
        import matio

        return {name: (tuple(shape), kind) for name, (shape, kind) in matio.whosmat(path).items()}, True
    return {name: (shape, kind) for name, shape, kind in scipy.io.whosmat(path)}, False


def _scan_version_5(path: Path) -> bool:
    """Check that the last variable is whole, and tell whether the header points at stored objects."""
    size = path.stat().st_size
    with path.open("rb") as file:
        header = file.read(128)
        while (position := file.tell()) < size:
            length = int.from_bytes(file.read(8)[4:], "little" if header[126:] == b"IM" else "big")
            if position + 8 + length > size or not length:
                raise InputError(f"the file is cut short or damaged, in the variable at byte {position:,}")
            file.seek(length, 1)
    return bool(header[116:124].strip(b"\0 "))


def _walk(name: str, value: Any, depth: int) -> Iterator[Channel]:
    if depth > _MAX_DEPTH:
        return
    if isinstance(value, pd.DataFrame):
        yield from _table(name, value)
    elif isinstance(getattr(value, "properties", None), dict):
        if value.classname == "timeseries":
            yield from _timeseries(name, value.properties)
        else:
            yield from _structure(name, value.properties, depth)
    elif not isinstance(value, np.ndarray):
        return
    elif value.dtype.names or value.dtype == object:
        for index, element in enumerate(value.ravel(order="F"), start=1):
            if value.dtype.names:
                fields = {field: element[field] for field in value.dtype.names}
                yield from _structure(name if value.size == 1 else f"{name}({index})", fields, depth)
            else:
                yield from _walk(f"{name}{{{index}}}", element, depth + 1)
    elif value.dtype.kind in "fiubcmM":
        yield from _columns(name, value)


def _table(name: str, frame: Any) -> Iterator[Channel]:
    """A timetable's row times are its clock under any name, and so are a table's only dates or durations."""
    table = read_frame(frame, Request())
    channels = [replace(channel, name=f"{name}.{channel.name}") for channel in table.channels.values()]
    dated = [channel for channel in channels if channel.values.dtype.kind in "mM"]
    if frame.index.dtype.kind in "mM":  # the index comes last
        return (replace(channel, clock=dated[-1]) for channel in channels)
    clock = dated[0] if len(dated) == 1 else None
    return (replace(c, clock=c.clock or clock) for c in with_sibling_clock(name, channels))


def _load_objects(path: Path, names: list[str], notes: list[str]) -> dict[str, Any]:
    """A variable that mat-io fails on does not cost the others."""
    import matio

    try:
        return dict(matio.load_from_mat(path, variable_names=names)) if names else {}
    except Exception as error:
        if len(names) > 1:
            return {k: v for name in names for k, v in _load_objects(path, [name], notes).items()}
        notes.append(f"the variable {names[0]!r} cannot be read ({str(error)[:100]})")
        return {}


def _structure(name: str, fields: Mapping[str, Any], depth: int) -> Iterator[Channel]:
    signals = fields.get("signals")
    if "time" in fields and isinstance(signals, np.ndarray) and "values" in (signals.dtype.names or ()):
        time = np.ravel(fields["time"])
        clock = Channel(f"{name}.time", time, "s") if time.size else None
        yield from [clock] if clock else []
        for index, signal in enumerate(signals.ravel(), start=1):
            label = _text(signal["label"]).strip("<>") if "label" in (signals.dtype.names or ()) else ""
            if isinstance(values := signal["values"], np.ndarray) and values.size:
                yield from _columns(f"{name}.{label or f'signals({index})'}", values, clock)
        return
    found = [c for field, value in fields.items() for c in _walk(f"{name}.{field}", value, depth + 1)]
    yield from with_sibling_clock(name, found)


def _timeseries(name: str, properties: Mapping[str, Any]) -> Iterator[Channel]:
    def inside(key: str) -> Mapping[str, Any]:
        return getattr(properties.get(key), "properties", {})

    def first_filled(*candidates: Any) -> Values:
        return next((np.asarray(c) for c in candidates if c is not None and np.size(c)), np.empty(0))

    timing = inside("TimeInfo")
    values = first_filled(properties.get("Data_"), inside("Storage_").get("Data"))
    time = first_filled(timing.get("Time_"), properties.get("Time_")).ravel()
    if not time.size and np.size(timing.get("Increment_", ())):  # even sampling is stored as a rule
        time = timing["Start_"].item() + timing["Increment_"].item() * np.arange(timing["Length"].item())
    if values.size:
        clock = Channel(f"{name}.Time", time, _text(timing.get("Units")))
        unit = _text(inside("DataInfo").get("Units"))
        yield from (replace(channel, unit=unit) for channel in _columns(name, values, clock))


def _columns(name: str, values: Values, clock: Channel | None = None) -> Iterator[Channel]:
    """A signal whose length is not its clock's is an error only once it is asked for."""
    by_column = clock is not None and len(clock.values) in (values.shape[0], values.shape[-1])
    if clock is not None and by_column:
        is_time_last = values.shape[-1] == len(clock.values)  # as Simulink stores matrix signals
        if is_time_last and (values.ndim > 2 or len(values) != len(clock.values)):
            values = values.reshape(-1, values.shape[-1], order="F").T
        elif values.ndim > 2:
            values = values.reshape(len(values), -1, order="F")
    names = _column_names(name, values.shape, by_column)
    if len(names) == 1:
        yield Channel(name, values.ravel(), clock=clock)
    elif names:
        matrix = values if by_column else values.squeeze()
        for label, column in zip(names, matrix if names[0].endswith(":)") else matrix.T, strict=True):
            yield Channel(label, column.copy(), clock=clock)


def _column_names(name: str, shape: tuple[int, ...], by_column: bool = False) -> list[str]:
    """The signals in an array, in MATLAB's notation. Time runs along the longer side."""
    sides = [side for side in shape if side != 1]
    if 0 in sides or len(sides) > 2 or (len(sides) == 2 and min(sides) > MAX_MATRIX_COLUMNS):
        return []
    if len(sides) < 2:
        return [name]
    if by_column or sides[0] >= sides[1]:
        return [f"{name}(:,{index + 1})" for index in range(sides[1])]
    return [f"{name}({index + 1},:)" for index in range(sides[0])]


def _text(value: Any) -> str:
    is_text = isinstance(value, np.ndarray) and value.dtype.kind in "UT" and value.size
    return str(value.flat[0]) if is_text else ""
