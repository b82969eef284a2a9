"""Parquet files."""

from pathlib import Path

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from ddneural.adapters.formats.arrays import series_values
from ddneural.adapters.log import Channel, Log, Request, check_size
from ddneural.adapters.names import is_clock_name, numbered

_PANDAS_INDEX = "__index_level_0__"
_WHOLE_NUMBERS = {pa.int64(): pd.Int64Dtype(), pa.uint64(): pd.UInt64Dtype()}


def read(path: Path, request: Request) -> list[Log]:
    with pq.ParquetFile(path) as file:
        schema = file.schema_arrow
        stored = [name for field in schema for name in _leaves(field)]
        log = Log(numbered(stored))
        if _PANDAS_INDEX in stored:
            is_time = pa.types.is_temporal(schema.field(_PANDAS_INDEX).type)
            label = "time" if is_time and not any(map(is_clock_name, stored)) else "index"
            log.names[stored.index(_PANDAS_INDEX)] = label
        wanted = {name: key for name, key in zip(log.names, stored, strict=True) if request.wants(name)}
        check_size(file.metadata.num_rows * len(wanted))
        for name, key in wanted.items():
            table = file.read(columns=[key])
            while pa.types.is_struct(table.column(0).type):
                table = table.flatten()
            series = table.column(0).to_pandas(types_mapper=_WHOLE_NUMBERS.get)
            log.channels[name] = Channel(name, series_values(series))
    return [log]


def _leaves(field: pa.Field) -> list[str]:
    if pa.types.is_struct(field.type):
        return [name for child in field.flatten() for name in _leaves(child)]
    return [field.name]
