"""Logs that are arrays already: frames, dictionaries, python-control's responses and npz files."""

import zipfile
from collections.abc import Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ddneural.adapters.log import MAX_MATRIX_COLUMNS, MISSING, Channel, Log, Request, Values, check_size
from ddneural.adapters.names import is_clock_name, numbered
from ddneural.errors import InputError


def read_object(source: Any, request: Request) -> list[Log]:
    if isinstance(source, pd.DataFrame):
        return [read_frame(source, request)]
    if isinstance(source, np.ndarray) and source.dtype.names:
        source = {name: source[name] for name in source.dtype.names}
    if isinstance(source, Mapping):
        channels = (c for name, values in source.items() for c in array_channels(str(name), values))
        return [Log().offer(channels, request)]
    if hasattr(source, "state_labels") and hasattr(source, "ntraces"):
        return _read_response(source, request)
    raise InputError(
        "a log is a path, a DataFrame, a dictionary from names to arrays or a TimeResponseData, "
        f"not a {type(source).__name__}"
    )


def read_frame(frame: Any, request: Request) -> Log:
    labels = ["/".join(map(str, c)) if isinstance(c, tuple) else str(c) for c in frame.columns]
    columns = {name: frame.iloc[:, i] for i, name in enumerate(numbered(labels))}
    unnamed = dated = None
    for level, name in enumerate(frame.index.names):
        index = frame.index.get_level_values(level)
        if name is None and index.dtype.kind in "mM" and not any(map(is_clock_name, columns)):
            name = "time"
        if name is not None:
            columns.setdefault(str(name), index.to_series())
            if index.dtype.kind in "mM":
                dated = Channel(str(name), series_values(index.to_series()))
        elif "index" not in columns and is_time_index(values := series_values(index.to_series())):
            unnamed = Channel("index", values)
    wanted = {name: Channel(name, series_values(c)) for name, c in columns.items() if request.wants(name)}
    return Log(list(columns), wanted, index=unnamed or dated).offer([unnamed] if unnamed else [], request)


def is_time_index(values: Values) -> bool:
    """Whether an index with no name holds more than the numbers of its rows."""
    if values.dtype.kind in "iu":
        return len(steps := np.unique(np.diff(values))) == 1 and bool(steps[0] > 1)
    return values.dtype.kind == "f"


def series_values(series: Any) -> Values:
    if isinstance(series.dtype, pd.DatetimeTZDtype):
        series = series.dt.tz_convert(None)
    if series.dtype == object:
        series = series.infer_objects()
    kind = series.dtype.kind
    if kind == "O":
        if not all(map(pd.api.types.is_scalar, series[:100])):  # arrays or structures
            return np.full(len(series), "an array or a structure", dtype=object)
        try:
            series = pd.to_numeric(series, dtype_backend="numpy_nullable")
        except (ValueError, TypeError):
            return np.array(["" if pd.isna(v) is True else str(v) for v in series], dtype=object)
        kind = series.dtype.kind
    if isinstance(series.dtype, np.dtype) or kind not in "fiub":
        return np.asarray(series.to_numpy())
    if kind in "iu":
        return np.asarray(series.astype("Int64").to_numpy(np.int64, na_value=MISSING))
    return np.asarray(series.to_numpy(np.float64, na_value=np.nan))


def with_sibling_clock(group: str, channels: list[Channel]) -> Iterator[Channel]:
    """The member of a group that is called time is the clock of its other members of that length."""
    clocks = [channel for channel in channels if is_clock_name(channel.name.removeprefix(group))]
    for channel in channels:
        fits = len(clocks) == 1 and channel.clock is None and len(channel.values) == len(clocks[0].values)
        yield replace(channel, clock=clocks[0]) if fits else channel


def array_names(name: str, shape: tuple[int, ...]) -> list[str]:
    sides = sorted(side for side in shape if side != 1)
    width = min(sides[0], MAX_MATRIX_COLUMNS) if len(sides) == 2 else 0
    return [f"{name}[{index}]" for index in range(width)] or [name]


def array_channels(name: str, source: Any) -> Iterator[Channel]:
    """A vector is one signal; a matrix is one for each index of its shorter side."""
    if isinstance(source, pd.Series | pd.Index):
        yield Channel(name, series_values(pd.Series(source)))
        return
    try:
        values = np.squeeze(np.asarray(source))
    except ValueError:
        raise InputError(f"{name!r} is not an array: its rows differ in length") from None
    if np.ma.isMaskedArray(source):
        values = np.squeeze(np.ma.filled(source.astype(np.float64), np.nan))
    if values.dtype.names:
        for field in values.dtype.names:
            yield from array_channels(f"{name}/{field}", values[field])
    elif values.ndim <= 1:
        values = np.atleast_1d(values)
        yield Channel(name, series_values(pd.Series(values)) if values.dtype == object else values)
    elif values.ndim == 2 and min(values.shape) <= MAX_MATRIX_COLUMNS:
        for index, column in enumerate(values.T if len(values) >= values.shape[1] else values):
            yield Channel(f"{name}[{index}]", column.copy())


def _read_response(response: Any, request: Request) -> list[Log]:
    clock = Channel("time", np.asarray(response.t, dtype=np.float64), "s")
    traces = max(response.ntraces, 1)
    signals: dict[str, Values] = {}
    for labels, values in (
        (response.output_labels, response.y),
        (response.input_labels, response.u),
        (response.state_labels, response.x),
    ):
        if labels and values is not None:
            # The inputs of an impulse response are an array of objects.
            values = values.astype(np.float64) if values.dtype == object else values
            signals |= dict(zip(labels, np.reshape(values, (len(labels), traces, -1)), strict=True))
    logs = [
        Log().offer([clock, *(Channel(n, v[trace], clock=clock) for n, v in signals.items())], request)
        for trace in range(traces)
    ]
    varies = response.u is not None and np.ptp(response.u, axis=-1).any()
    if response.trace_types is not None and "impulse" in response.trace_types:
        if not varies:  # in discrete time the impulse is an ordinary sample, and is held
            logs[0].notes.append(
                "python-control puts an impulse into the initial state and logs the input as 0, "
                "so this response shows nothing of the input's effect; add a step or forced response"
            )
    elif varies and request.data.input_interpolation == "hold":
        logs[0].notes.append(
            "python-control interpolates the inputs of a continuous system; "
            'for such a response set data.input_interpolation = "linear"'
        )
    return logs


def read(path: Path, request: Request) -> list[Log]:
    """An npz file. An array is loaded only if its header shows that it holds a wanted signal."""
    log, size = Log(), 0
    with zipfile.ZipFile(path) as archive:
        for member in archive.namelist():
            name = member.removesuffix(".npy")
            if name == member:  # NumPy allows other files in the archive
                continue
            with archive.open(member) as file:
                old = np.lib.format.read_magic(file) == (1, 0)
                header = np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0
                shape, _, dtype = header(file)
            if dtype.hasobject:
                log.notes.append(f"{name!r} is pickled, so it is not read: loading it could run code")
                continue
            names = array_names(name, shape)
            if not dtype.names and not any(map(request.wants, names)):
                log.names += names
                continue
            size += int(np.prod(shape, dtype=object))
            check_size(size)
            with archive.open(member) as file:
                log.offer(array_channels(name, np.lib.format.read_array(file, allow_pickle=False)), request)
    return [log]
