"""HDF5 files. Each array of numbers is a signal, or one for each column."""

import posixpath
from collections import defaultdict
from pathlib import Path
from typing import Any

import h5py

from ddneural.adapters.formats.arrays import array_channels, array_names, with_sibling_clock
from ddneural.adapters.log import Channel, Log, Request, as_text, check_size
from ddneural.adapters.names import is_clock_name


def read(path: Path, request: Request) -> list[Log]:
    log, size, stored = Log(), 0, dict[str, Any]()
    groups: dict[str, list[Channel]] = defaultdict(list)
    with path.open("rb") as stream, h5py.File(stream) as file:
        file.visititems(stored.__setitem__)  # it follows no link to another file
        for name, array in stored.items():
            if not (isinstance(array, h5py.Dataset) and array.shape) or array.external or array.is_virtual:
                continue
            names = array_names(name, array.shape)
            if not (
                array.dtype.names or is_clock_name(posixpath.basename(name)) or any(map(request.wants, names))
            ):
                log.names += names
            elif sum(side != 1 for side in array.shape) <= 2:
                check_size(size := size + array.size)
                unit = array.attrs.get("units", array.attrs.get("unit", ""))
                unit = as_text(unit) if isinstance(unit, bytes) else unit if isinstance(unit, str) else ""
                values = (
                    array.asstr(errors="replace")[()] if h5py.check_string_dtype(array.dtype) else array[()]
                )
                groups[name if array.dtype.names else posixpath.dirname(name)] += [
                    Channel(channel.name, channel.values, unit) for channel in array_channels(name, values)
                ]
    clocks = [
        c for channels in groups.values() for c in channels if is_clock_name(posixpath.basename(c.name))
    ]
    for group, channels in groups.items():
        log.offer(with_sibling_clock(group, channels), request)
    log.index = clocks[0] if len(clocks) == 1 else None
    return [log]
