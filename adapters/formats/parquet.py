"""Parquet files."""

import re
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from ddneural.adapters.formats.arrays import is_time_index, series_values
from ddneural.adapters.log import MAX_MATRIX_COLUMNS, Channel, Log, Request, Values, as_text, check_size
from ddneural.adapters.names import is_clock_name, numbered

_PANDAS_INDEX = "__index_level_0__"
_WHOLE_NUMBERS = {pa.int64(): pd.Int64Dtype(), pa.uint64(): pd.UInt64Dtype()}
_LISTS = (pa.ListType, pa.LargeListType, pa.FixedSizeListType, pa.ListViewType, pa.LargeListViewType)
_POSITION = re.compile(r"\[\d+\]| #\d+$")


def read(path: Path, request: Request) -> list[Log]:
    # A list's length shows only once it is read, so columns are chosen without regard to positions.
    stems = Request(tuple(_POSITION.sub("", name) for name in request.names), request.data)
    arrays: list[tuple[str, Any]] = []
    with path.open("rb") as stream, pq.ParquetFile(stream) as file:
        schema, rows = file.schema_arrow, file.metadata.num_rows
        size = 0
        for position, field in enumerate(schema):
            names = _first_names(field.name, field.type)
            is_wanted = request.signals is None or any(stems.wants(_POSITION.sub("", n)) for n in names)
            if not (is_wanted or field.name == _PANDAS_INDEX):
                arrays += [(name, None) for name in names]
                continue
            check_size(size := size + rows * len(names))
            table = file.read(columns=[field.name])
            twin = schema.get_all_field_indices(field.name).index(position)
            column = table.column(table.schema.get_all_field_indices(field.name)[twin])
            arrays += _split(field.name, column.combine_chunks())
    log = Log()
    for name, (_, array) in zip(numbered([name for name, _ in arrays]), arrays, strict=True):
        if name != _PANDAS_INDEX:
            log.names.append(name)
            if array is not None and request.wants(name):
                log.channels[name] = Channel(name, _values(array))
    if (stored := dict(arrays).get(_PANDAS_INDEX)) is not None:
        _add_index(log, Channel("", _values(stored)), request)
    for entry in (schema.pandas_metadata or {}).get("index_columns", ()):
        # pandas stores evenly spaced whole numbers as a rule, which some tools copy to a part of the rows.
        if isinstance(entry, dict) and (entry["name"] is not None or entry["step"] != 1):
            rule = entry["start"], entry["stop"], entry["step"]
            if len(range(*rule)) == rows:
                _add_index(log, Channel(str(entry["name"] or ""), np.arange(*rule)), request)
    return [log]


def _add_index(log: Log, index: Channel, request: Request) -> None:
    if not index.name:
        is_time = index.values.dtype.kind in "mM" and not any(map(is_clock_name, log.names))
        index = replace(index, name="time" if is_time else "index")
        log.index = index if is_time_index(index.values) and index.name not in log.names else None
    if index.name not in log.names:
        log.offer([index], request)


def _first_names(name: str, kind: Any) -> list[str]:
    """The signals in a column, with each list taken to have one entry."""
    kind = getattr(kind, "storage_type", kind)
    if pa.types.is_struct(kind):
        return [leaf for child in kind for leaf in _first_names(f"{name}.{child.name}", child.type)]
    return _first_names(f"{name}[0]", kind.value_type) if _is_list(kind) else [name]


def _split(name: str, array: Any) -> Iterator[tuple[str, Any]]:
    """Each signal in a column. An entry that a row's list lacks is a missing value."""
    array = getattr(array, "storage", array)
    if pa.types.is_struct(array.type):
        for field, child in zip(array.type, array.flatten(), strict=True):
            yield from _split(f"{name}.{field.name}", child)
    elif _is_list(array.type):
        lengths = pc.list_value_length(array).fill_null(0).to_numpy().astype(np.int64)
        if (width := int(lengths.max(initial=0))) <= MAX_MATRIX_COLUMNS:
            check_size(width * len(array))
            entries, starts = array.flatten(), np.cumsum(lengths) - lengths
            for i in range(width):
                yield from _split(f"{name}[{i}]", entries.take(pa.array(starts + i, mask=lengths <= i)))
    else:
        yield name, array


def _is_list(kind: Any) -> bool:
    return isinstance(kind, _LISTS) and not pa.types.is_map(kind)


def _values(array: Any) -> Values:
    array = array.dictionary_decode() if pa.types.is_dictionary(array.type) else array
    if pa.types.is_string(array.type) or pa.types.is_large_string(array.type):  # not every writer has UTF-8
        texts = [as_text(text) if text else None for text in array.cast(pa.large_binary()).to_pylist()]
        return series_values(pd.Series(texts, dtype=object))
    return series_values(array.to_pandas(types_mapper=_WHOLE_NUMBERS.get))
