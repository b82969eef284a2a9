"""WPILib's data logs."""

from array import array
from collections import defaultdict
from pathlib import Path

import numpy as np
from wpiutil.log import DataLogReader, DataLogRecord

from ddneural.adapters.formats.streams import CUT_SHORT, mapped, written_size
from ddneural.adapters.log import MAX_MATRIX_COLUMNS, Channel, Log, Request, check_size, unreadable

_GETTERS = {
    "double": DataLogRecord.getDouble,
    "float": DataLogRecord.getFloat,
    "int64": DataLogRecord.getInteger,
    "boolean": DataLogRecord.getBoolean,
    "double[]": DataLogRecord.getDoubleArray,
    "float[]": DataLogRecord.getFloatArray,
    "int64[]": DataLogRecord.getIntegerArray,
    "boolean[]": DataLogRecord.getBooleanArray,
}


def read(path: Path, request: Request) -> list[Log]:
    with mapped(path) as file:
        content, size = memoryview(file[: written_size(file)]), len(file)
    if not (reader := DataLogReader(content)).isValid():
        raise unreadable("a WPILib log", "its header is not valid")
    entries, wanted, kept, last, is_cut = {}, dict[str, bool](), 0, (-1, 0, b""), False
    samples: dict[str, tuple[array[float], array[int]]] = defaultdict(lambda: (array("d"), array("q")))
    for record in reader:
        # In place of a record that is cut short, the reader gives the one before it again.
        previous, last = last, (record.getEntry(), record.getTimestamp(), record.getRaw())
        if is_cut := previous == last:
            continue
        if record.isStart():
            start = record.getStartData()
            entries[start.entry] = start.name, _GETTERS.get(start.type)
        elif (entry := entries.get(record.getEntry())) and (getter := entry[1]):
            value = getter(record)
            is_list = isinstance(value, list)
            for index, number in enumerate(value[:MAX_MATRIX_COLUMNS] if is_list else [value]):
                name = f"{entry[0]}[{index}]" if is_list else entry[0]
                if name not in wanted:
                    wanted[name] = request.wants(name)
                if wanted[name]:
                    samples[name][0].append(number)
                    samples[name][1].append(record.getTimestamp())
                    check_size(kept := kept + 1)
    log = Log([*wanted, *(name for name, getter in entries.values() if not getter)])
    for name, (values, stamps) in samples.items():
        log.channels[name] = Channel(
            name, np.asarray(values), clock=Channel("timestamp", np.asarray(stamps), "us")
        )
    if is_cut or len(content) < size:
        log.notes.append(CUT_SHORT)
    return [log]
