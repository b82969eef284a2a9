"""Results of Dymola and OpenModelica: a MAT file with a table of names that point into blocks of data."""

import io
import re
import struct
from itertools import chain, repeat
from pathlib import Path

import numpy as np
import scipy.io

from ddneural.adapters.formats.streams import CUT_SHORT, mapped, written_size
from ddneural.adapters.log import Channel, Log, Request, Values
from ddneural.errors import InputError

_HEAD = struct.Struct("<5i")  # of a version 4 matrix: type, rows, columns, whether complex, length of name
_ITEM_BYTES = (8, 4, 4, 2, 2, 1)


def is_result(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(_HEAD.size + 7)[_HEAD.size :] == b"Aclass\0"


def read_result(path: Path, request: Request) -> Log:
    mended = _with_whole_steps(path) if is_result(path) else None
    stored = scipy.io.loadmat(mended or path, chars_as_strings=False)
    transposed = "binTrans" in _strings(stored.pop("Aclass"))
    tables = {key: value.T if transposed else value for key, value in stored.items() if key[0] != "_"}
    if {"names", "data"} <= tables.keys():  # layout 1.0 has one block, with a column for each name
        places = [(2, column + 1) for column in range(len(tables["names"]))]
        tables |= {"name": tables["names"], "data_2": tables["data"], "dataInfo": np.array(places)}
    if missing := [key for key in ("name", "dataInfo", "data_2") if key not in tables]:
        raise InputError(f"this Modelica result has no {missing[0]!r}; is it cut short?")
    if mended and not transposed:
        raise InputError("the file is cut short, and stores one signal after another")
    blocks = {key: table for key, table in tables.items() if key[:5] == "data_" and table.size}
    clocks = {key: Channel("time", table[:, 0].copy(), "s") for key, table in blocks.items()}
    descriptions = chain(_strings(tables.get("description", np.empty(0))), repeat(""))
    log = Log(notes=[CUT_SHORT] if mended else [])
    for name, about, (block, column, *_) in zip(
        _strings(tables["name"]), descriptions, tables["dataInfo"].astype(int), strict=False
    ):
        if (key := f"data_{block or 2}") not in blocks:  # block 0 is time itself
            continue
        log.names.append(name)
        if request.wants(name):
            values = blocks[key][:, abs(column) - 1] * (-1 if column < 0 else 1)  # an alias may be negated
            unit = re.search(r"\[([^\[\]|]*)[^\[\]]*\]$", about)
            log.channels[name] = Channel(name, values, unit[1] if unit else "", clocks[key])
    return log


def _with_whole_steps(path: Path) -> io.BytesIO | None:
    """A result whose simulation was stopped, with its last matrix given the true number of time steps."""
    with mapped(path) as content:
        position = 0
        while position + _HEAD.size <= len(content):
            kind, rows, columns, _, length = _HEAD.unpack_from(content, position)
            if not 0 <= kind < 60 or min(rows, columns, length) < 0:
                return None
            start = position + _HEAD.size + length
            step = rows * _ITEM_BYTES[kind // 10]
            end = start + step * columns
            is_open = end > len(content) or (not columns and end < len(content))
            if content[position + _HEAD.size : start] in (b"data_2\0", b"data\0") and step and is_open:
                steps = max(written_size(content) - start, 0) // step
                head = _HEAD.pack(kind, rows, steps, 0, length)
                rest = content[position + _HEAD.size : start + step * steps]
                return io.BytesIO(content[:position] + head + rest)
            position = end
    return None


def _strings(characters: Values) -> list[str]:
    return ["".join(row).rstrip("\0 ") for row in characters.tolist()]
