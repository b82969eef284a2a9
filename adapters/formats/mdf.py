"""ASAM MDF files."""

import gc
import logging
import re
import shutil
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryFile
from typing import IO, Any

import numpy as np
from asammdf import MDF

from ddneural.adapters.formats.streams import CUT_SHORT, mapped
from ddneural.adapters.log import (
    MAX_MATRIX_COLUMNS,
    Channel,
    Log,
    Request,
    Values,
    as_text,
    check_size,
    unreadable,
)
from ddneural.adapters.names import numbered, time_unit
from ddneural.errors import InputError

_TIME_MASTER = 1
_ALL_INVALID = 1  # a channel's flag
_OPEN_BLOCKS = 0b10100  # a file's flags: the last data block, or the last list of them, lacks its length
_NO_VALUE = re.compile(
    r"(?<![a-z])(sna|n/a|nan|(not|un)[ _-]?(available|defined)|invalid|no[ _-]?(value|data))(?![a-z])"
    r"|^error$",
    re.IGNORECASE,
)
_ARITHMETIC = re.compile(
    r"(?:[\s\d.+\-*/()<>=&|^~,]|(?<=[\d.])[eE]"
    r"|\b(?:X1?|x|INF|NaN|abs|sqrt|exp|log|log10|pow|(?:arc|a)?(?:sin|cos|tan)h?)\b)*+"
)


def read(path: Path, request: Request) -> list[Log]:
    log = Log()
    with _stream(path, log.notes) as stream, _opened(stream) as file:
        places = [
            (g, c)
            for g, group in enumerate(file.groups)
            for c in range(len(group.channels))
            if c != file.masters_db.get(g)
        ]
        for group in file.groups:
            for channel in group.channels:
                _check_formulas(channel.name, channel.conversion)
        clocks, size = dict[int, Channel | None](), 0
        names = numbered([file.groups[g].channels[c].name for g, c in places])
        for name, (group, index) in zip(names, places, strict=True):
            if not (request.wants(name) or any(wanted.startswith(f"{name}[") for wanted in request.names)):
                log.names.append(name)
                continue
            size += (samples := file.groups[group].channel_group.cycles_nr)
            check_size(size)
            if group not in clocks:
                clocks[group] = _clock(file, group)
            description = file.groups[group].channels[index]
            if file.version >= "4" and description.flags & _ALL_INVALID:
                log.offer([Channel(name, np.full(samples, np.nan), clock=clocks[group])], request)
                continue
            signal = file.get(group=group, index=index, ignore_invalidation_bits=True)
            if _holds_text(signal.samples) and description.conversion is not None:
                raw = file.get(group=group, index=index, ignore_invalidation_bits=True, raw=True)
                signal.samples = _behind_labels(signal, raw.samples, description.conversion)
            if len(signal.samples) < samples and CUT_SHORT not in log.notes:
                log.notes.append(CUT_SHORT)
            log.offer(_channels(name, signal, clocks[group]), request)
    return [log]


def _holds_text(samples: Values) -> bool:
    return (samples.dtype[0].base if samples.dtype.names else samples.dtype).kind in "SUO"


def _behind_labels(signal: Any, codes: Values, conversion: Any) -> Values:
    """An enumeration gives its codes. In a measurement a label, such as SNA, stands where no value is."""
    labels = signal.samples
    if labels.dtype.names and codes.dtype.names:
        labels, codes = labels[labels.dtype.names[0]], codes[codes.dtype.names[0]]
    if codes.dtype.kind not in "fiu":
        return np.asarray(signal.samples)
    branches = (getattr(conversion, "referenced_blocks", None) or {}).values()
    probe = np.array([1.0, 2.0])
    is_scaled = any(not np.array_equal(b.convert(probe), probe) for b in branches if hasattr(b, "convert"))
    is_measurement = is_scaled or signal.unit.strip() not in ("", "-")
    distinct, rows = np.unique(labels, return_inverse=True)
    texts = [(as_text(text) if isinstance(text, bytes) else str(text)).strip() for text in distinct.tolist()]
    lacks = np.array(
        [is_scaled or bool(text and (is_measurement or _NO_VALUE.search(text))) for text in texts]
    )
    return np.where(lacks[rows].reshape(codes.shape), np.nan, codes) if lacks.any() else codes


@contextmanager
def _stream(path: Path, notes: list[str]) -> Iterator[IO[bytes]]:
    """asammdf finishes a file that was never closed by writing to it, so it gets a copy of that."""
    with path.open("rb") as file:
        head = file.read(64)
        file.seek(0)
        if not (head.startswith(b"UnFinMF") or any(head[60:62])):
            yield file
            return
        with mapped(path) as content:  # asammdf would follow a chain of lists for ever
            if head[60] & _OPEN_BLOCKS and re.search(rb"(?s)##DL\0{4}.{16}(?!\0{8})", content):
                raise InputError("this MDF file was never closed; finalise it with the logger's own tool")
        notes.append(CUT_SHORT)
        with TemporaryFile() as copy:
            shutil.copyfileobj(file, copy)
            copy.seek(0)
            yield copy


@contextmanager
def _opened(stream: Any) -> Iterator[Any]:
    """asammdf prints tracebacks of its own for a damaged file, also while it is being collected."""
    logger, hook = logging.getLogger("asammdf"), sys.unraisablehook
    logger.disabled, was_disabled = True, logger.disabled
    sys.unraisablehook = lambda _: None
    try:
        try:
            file, cause = MDF(stream, process_bus_logging=False), ""
        except Exception as error:
            file, cause = None, str(error)
        if file is None:
            gc.collect()
            raise unreadable("an MDF file", cause[:200])
        with file:
            yield file
    finally:
        logger.disabled, sys.unraisablehook = was_disabled, hook


def _check_formulas(name: str, conversion: Any) -> None:
    """asammdf hands a conversion formula to Python, so only plain arithmetic may reach it."""
    formula = getattr(conversion, "formula", "")
    if formula and not _ARITHMETIC.fullmatch(formula):
        raise InputError(
            f"the conversion of {name!r}, {formula[:60]!r}, is more than arithmetic and is not run"
        )
    for inner in (getattr(conversion, "referenced_blocks", None) or {}).values():
        _check_formulas(name, inner)


def _clock(file: Any, group: int) -> Channel | None:
    index = file.masters_db.get(group)
    if index is None:
        return None
    master = file.groups[group].channels[index]
    if getattr(master, "sync_type", _TIME_MASTER) != _TIME_MASTER:  # an angle, a distance or an index
        return None
    unit = time_unit(file.get_channel_unit(group=group, index=index)) or "s"
    return Channel(master.name, np.array(file.get_master(group)), unit)


def _channels(name: str, signal: Any, clock: Channel | None) -> Iterator[Channel]:
    values = signal.samples
    if values.dtype.names:  # an array comes first, then its axes; a structure's members are channels too
        if values.dtype.names[0] != signal.name:
            return
        values = values[signal.name]
    columns = values.reshape(len(values), -1).T if values.ndim > 1 and len(values) else [values.ravel()]
    for index, column in enumerate(columns[:MAX_MATRIX_COLUMNS]):
        if signal.invalidation_bits is not None and column.dtype.kind in "fiub":
            column = np.where(np.asarray(signal.invalidation_bits), np.nan, column)
        yield Channel(f"{name}[{index}]" if values.ndim > 1 else name, column, signal.unit, clock)
