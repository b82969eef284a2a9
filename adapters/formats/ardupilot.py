"""ArduPilot's logs, binary or as text. FMT messages give the fields of every other type of message."""

import contextlib
import io
import os
import re
from array import array
from collections.abc import Iterable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ddneural.adapters.formats.streams import CUT_SHORT, mapped
from ddneural.adapters.log import Channel, Log, Request, check_size, count
from ddneural.errors import InputError

_DEFINITIONS = ("FMT", "FMTU", "UNIT")
_CLOCKS = {"TimeUS": "us", "TimeMS": "ms"}
_NOT_NUMBERS, _PRESCALED = "nNZaM", "cCeEL"  # letters of a format; text logs spell a flight mode out
_NO_MULTIPLIER = "-?0"
_EMPTY_FORMAT = re.compile(rb"(?s)\xa3\x95\x80.[\0-\2][A-Z]")
_FORMAT_LINE = re.compile(r"FMT([,;\t]) *\d+\1")


class _Messages:
    """The messages of one type, from its FMT message."""

    def __init__(self, name: str, letters: str, fields: list[str], request: Request) -> None:
        self.name, self.letters, self.fields = name, letters, fields
        self.numeric = [i for i, letter in enumerate(letters[: len(fields)]) if letter not in _NOT_NUMBERS]
        self.names = [f"{name}.{fields[i]}" for i in self.numeric]
        self.is_wanted = any(map(request.wants, self.names))
        self.values, self.unit_ids, self.multiplier_ids = array("d"), "", ""

    def channels(self, units: dict[str, str]) -> Iterator[Channel]:
        """Each instance of a sensor has signals of its own, such as IMU[1].GyrX."""
        table = np.asarray(self.values).reshape(-1, len(self.numeric))
        columns = dict(zip(self.numeric, table.T, strict=True))
        is_numbered = self.letters[1:2] == "B" and self.fields[1] in ("I", "Instance", "C")
        instances = columns.get(self.unit_ids.find("#") if self.unit_ids else 1 if is_numbered else -1)
        for instance in [None] if instances is None else np.unique(instances):
            rows = slice(None) if instance is None else instances == instance
            prefix, clock = self.name if instance is None else f"{self.name}[{instance:g}]", None
            for i, values in columns.items():
                is_in_unit = self.letters[i] in _PRESCALED or self.multiplier_ids[i : i + 1] in _NO_MULTIPLIER
                unit = _CLOCKS.get(self.fields[i]) or units.get(self.unit_ids[i : i + 1], "") * is_in_unit
                channel = Channel(f"{prefix}.{self.fields[i]}", values[rows].copy(), unit, clock)
                if clock is None and self.fields[i] in _CLOCKS:
                    clock = channel
                elif values is not instances:
                    yield channel


class _Collector:
    def __init__(self, request: Request) -> None:
        self.request, self.size, self.damaged = request, 0, 0
        signals = request.signals and tuple(re.sub(r"\[\d+\]", "", name) for name in request.signals)
        self.of_any_instance = replace(request, signals=signals)
        self.by_name: dict[str, _Messages] = {}
        self.by_number: dict[int, _Messages] = {}
        self.units: dict[str, str] = {}

    def add(self, name: str, cells: list[Any]) -> None:
        try:
            if name == "FMT":
                fields = ",".join(filter(None, cells[4:])).split(",")
                new = _Messages(cells[2], cells[3], fields, self.of_any_instance)
                self.by_number[int(cells[0])] = self.by_name.setdefault(new.name, new)
            elif name == "FMTU" and (messages := self.by_number.get(int(cells[1]))):
                messages.unit_ids, messages.multiplier_ids = cells[2:4]
            elif name == "UNIT":
                self.units[chr(int(cells[1]))] = cells[2].replace("degheading", "deg")
            elif (messages := self.by_name.get(name)) and messages.is_wanted:
                messages.values.extend([float(cells[i]) for i in messages.numeric])
                self.size += len(messages.numeric)
        except (ValueError, IndexError):
            self.damaged += 1
        check_size(self.size)

    def finish(self, is_cut: bool) -> Log:
        log = Log(notes=[CUT_SHORT] * is_cut)
        log.notes += [f"skipped {count(self.damaged, 'damaged message')}"] * bool(self.damaged)
        for messages in self.by_name.values():
            if not messages.is_wanted:
                log.names += messages.names
            elif messages.values:
                log.offer(messages.channels(self.units), self.request)
        return log


def text_delimiter(lines: list[str]) -> str | None:
    """None unless these lines begin an ArduPilot log."""
    return next((found[1] for line in lines[:100] if (found := _FORMAT_LINE.match(line))), None)


def read_text(lines: Iterable[str], delimiter: str, request: Request) -> _Collector:
    collector = _Collector(request)
    for line in lines:
        name, *cells = map(str.strip, line.split(delimiter))
        collector.add(name, cells)
    return collector


def read(path: Path, request: Request) -> list[Log]:
    from pymavlink.DFReader import DFReader_binary

    with mapped(path) as content:
        if empty := _EMPTY_FORMAT.search(content):  # pymavlink would never get past such a message
            raise InputError(
                f"the file is damaged: the FMT message at byte {empty.start():,} states no length"
            )
    os.environ["PYMAVLINK_FAST_INDEX"] = "0"  # its indexer in C ends the process at a damaged FMT message
    collector = _Collector(request)
    with (
        contextlib.redirect_stdout(remarks := io.StringIO()),
        contextlib.redirect_stderr(remarks),
        DFReader_binary(str(path)) as file,
    ):
        for is_definition in (True, False):
            wanted = (
                _DEFINITIONS
                if is_definition
                else [n for n, m in collector.by_name.items() if m.is_wanted and n not in _DEFINITIONS]
            )
            file.rewind()
            while wanted and (message := file.recv_match(type=list(wanted), strict=True)):
                collector.add(message.get_type(), [getattr(message, n) for n in message.get_fieldnames()])
        ends = [
            at[-1] + file.formats[kind].len
            for kind, at in enumerate(file.offsets)
            if len(at) and kind in file.formats
        ]
        is_whole = max(ends, default=0) == path.stat().st_size
    log = collector.finish(not is_whole)
    log.notes += ["parts of the file are damaged and were skipped"] * ("bad" in remarks.getvalue())
    return [log]
