"""ASAM MDF files."""

import gc
import logging
import re
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from asammdf import MDF

from ddneural.adapters.log import MAX_MATRIX_COLUMNS, Channel, Log, Request, check_size
from ddneural.adapters.names import numbered
from ddneural.errors import InputError

_TIME_MASTER = 1
_ARITHMETIC = re.compile(
    r"(?:[\s\d.+\-*/()<>=&|^~,]|(?<=[\d.])[eE]"
    r"|\b(?:X1?|x|INF|NaN|abs|sqrt|exp|log|log10|pow|(?:arc|a)?(?:sin|cos|tan)h?)\b)*+"
)


def read(path: Path, request: Request) -> list[Log]:
    with path.open("rb") as stream, _opened(stream) as file:
        places = [
            (g, c)
            for g, group in enumerate(file.groups)
            for c in range(len(group.channels))
            if c != file.masters_db.get(g)
        ]
        for group in file.groups:
            for channel in group.channels:
                _check_formulas(channel.name, channel.conversion)
        log, clocks, size = Log(), dict[int, Channel | None](), 0
        names = numbered([file.groups[g].channels[c].name for g, c in places])
        for name, (group, index) in zip(names, places, strict=True):
            if not (request.wants(name) or any(wanted.startswith(f"{name}[") for wanted in request.names)):
                log.names.append(name)
                continue
            size += (samples := file.groups[group].channel_group.cycles_nr)
            check_size(size)
            if group not in clocks:
                clocks[group] = _clock(file, group)
            signal = file.get(group=group, index=index, ignore_invalidation_bits=True)
            if signal.samples.dtype.kind in "SUO" and signal.conversion is None:
                raw = file.get(group=group, index=index, ignore_invalidation_bits=True, raw=True)
                signal = raw if raw.samples.dtype.kind in "fiu" else signal  # the codes behind labels
            if len(signal.samples) < samples:
                raise InputError(
                    f"{name!r} has {len(signal.samples):,} of its {samples:,} samples; it is cut short"
                )
            log.offer(_channels(name, signal, clocks[group]), request)
    return [log]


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
            raise InputError(f"this MDF file is damaged or cut short ({cause[:200]})")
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
    return Channel(master.name, np.array(file.get_master(group)), "s")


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
