"""Results of Dymola and OpenModelica: a MAT file with a table of names that point into blocks of data."""

import re
from pathlib import Path

import scipy.io

from ddneural.adapters.log import Channel, Log, Request, Values
from ddneural.errors import InputError


def read_result(path: Path, request: Request) -> Log:
    stored = scipy.io.loadmat(path, chars_as_strings=False)
    if missing := [key for key in ("name", "description", "data_2") if key not in stored]:
        raise InputError(f"this Modelica result has no {missing[0]!r}; is it cut short?")
    transposed = "binTrans" in _strings(stored.pop("Aclass"))
    tables = {key: value.T if transposed else value for key, value in stored.items() if key[0] != "_"}
    clocks = {
        key: Channel("time", table[:, 0].copy(), "s") for key, table in tables.items() if key[:5] == "data_"
    }
    log = Log(_strings(tables["name"]))
    for name, about, (block, column, *_) in zip(
        log.names, _strings(tables["description"]), tables["dataInfo"].astype(int), strict=True
    ):
        if request.wants(name):
            key = f"data_{block or 2}"  # block 0 is time itself
            values = tables[key][:, abs(column) - 1] * (-1 if column < 0 else 1)  # an alias may be negated
            unit = re.search(r"\[([^\[\]|]*)[^\[\]]*\]$", about)
            log.channels[name] = Channel(name, values, unit[1] if unit else "", clocks[key])
    return log


def _strings(characters: Values) -> list[str]:
    return ["".join(row).rstrip("\0 ") for row in characters.tolist()]
