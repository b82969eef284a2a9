"""Collect the wanted columns of a table of text cells, a batch of rows at a time."""

import re
from collections.abc import Iterable, Mapping

import numpy as np

from ddneural.adapters.formats.text.cells import decimal_sign, is_missing, is_number, is_value, to_number
from ddneural.adapters.formats.text.layout import Layout, Row
from ddneural.adapters.formats.text.long_rows import LongRows, spread
from ddneural.adapters.log import MISSING, Channel, Log, Request, Values, check_size, count
from ddneural.adapters.names import nearest
from ddneural.errors import InputError


class Columns:
    """`kinds` maps the index of each wanted column to float64, int64 (long stamps) or object (text).

    Of a table in long `form`, every column is wanted. `needed` names a column that the caller wants too.
    """

    def __init__(
        self,
        layout: Layout,
        request: Request,
        form: LongRows | None,
        expected_rows: int = 0,
        needed: str = "",
    ) -> None:
        self.layout, self.request, self.form, self.expected_rows = layout, request, form, expected_rows
        signals = () if form else request.signals or ()
        self.signals = dict.fromkeys(name for signal in signals for name in nearest(signal, layout.names))
        self.kinds = {
            i: object if form and i != form.clock else self._kind(i)
            for i, name in enumerate(layout.names)
            if form or name == needed or request.wants(name)
        }
        cells = (cell for row in layout.sample for cell in row.cells[:100])
        self.decimal = request.data.decimal or decimal_sign(cells)
        self.buffers: dict[int, Values] = {i: np.empty(0, kind) for i, kind in self.kinds.items()}
        self.rows = 0
        self.blank_lines: list[int] = []
        self.remarks: list[int] = []
        self.unreadable: dict[str, str] = {}
        self.last_line = 0

    def add_values(self, columns: Mapping[int, Values], last_line: int) -> None:
        start, self.last_line = self.rows, last_line
        self.rows += len(next(iter(columns.values()), ()))
        check_size(self.rows * len(columns))
        if self.rows > len(next(iter(self.buffers.values()), ())):
            self._grow(start, max(2 * self.rows, self.expected_rows))
        for index, values in columns.items():
            self.buffers[index][start : self.rows] = values

    def _grow(self, filled: int, rows: int) -> None:
        """Spare room is untouched, so costs no memory. Signals share a matrix, which a run can view."""
        matrix = dict(zip(self.signals, np.empty((len(self.signals), rows)), strict=True))
        for index, old in self.buffers.items():
            name = self.layout.names[index]
            self.buffers[index] = matrix[name] if name in matrix else np.empty(rows, old.dtype)
            self.buffers[index][:filled] = old[:filled]

    def add_rows(self, rows: Iterable[Row]) -> None:
        kept = [whole for row in rows if not row.comment and (whole := self._whole(row))]
        if kept:
            self.add_values({index: self._convert(index, kept) for index in self.kinds}, kept[-1].line)

    def finish(self) -> Log:
        log = Log(self.layout.names, notes=[*self.layout.notes, *self.unreadable.values()])
        for index, buffer in self.buffers.items():
            name = self.layout.names[index]
            log.channels[name] = Channel(name, buffer[: self.rows], self.layout.units[index])
        widest = max((len(row.cells) for row in self.layout.sample), default=len(log.names))
        if widest < len(log.names):
            log.notes.append(
                f"{len(log.names)} names head rows of {widest} values, taken to be the first {widest}"
            )
        if self.remarks:
            log.notes.append(
                f"skipped {count(len(self.remarks), 'line')} of text, from line {self.remarks[0]}"
            )
        if self.request.data.period and self.blank_lines and self.blank_lines[0] < self.last_line:
            log.notes.append(f"blank rows, from line {self.blank_lines[0]}, are not counted as periods")
        return spread(log, self.form, self.request) if self.form else log

    def _kind(self, index: int) -> type:
        name, data = self.layout.names[index], self.request.data
        if name in self.signals:
            return np.float64
        is_label = data.run is not None and name in nearest(data.run, self.layout.names)
        cells = [c for row in self.layout.sample for c in row.cells[index : index + 1] if not is_missing(c)]
        numbers = [cell for cell in cells if is_number(cell) or cell.lower() in ("true", "false")]
        if is_label or data.time_format is not None or 2 * len(numbers) < len(cells):
            return object
        is_long = any(len(cell) > 15 for cell in numbers) and all(map(_is_stamp, numbers))
        return np.int64 if is_long else np.float64

    def _whole(self, row: Row) -> Row | None:
        """The row with a cell for each column, or None if it holds no sample."""
        width, filled = len(self.layout.names), row.width
        if not filled:
            self.blank_lines = self.blank_lines or [row.line]
            return None
        if any(row.cells[:filled] == head.cells[: head.width] for head in self.layout.heading):
            self.remarks.append(row.line)
            # A second header starts another recording. Without a clock, only an empty row shows the break.
            return Row(row.line, [""] * width) if self.request.data.period else None
        if not any(map(is_value, row.cells)) and not all(map(is_missing, row.cells)):
            self.remarks.append(row.line)
            return None
        if filled > width or len(row.cells) < (self.form.values[0] + 1 if self.form else self.layout.least):
            cause = "is it cut short?" if filled < width else "is the separator inside a value?"
            raise InputError(f"line {row.line} has {count(filled, 'value')} for {width} columns; {cause}")
        return Row(row.line, row.cells + [""] * (width - len(row.cells)))

    def _convert(self, index: int, rows: list[Row]) -> Values:
        cells = [row.cells[index] for row in rows]
        if self.kinds[index] is object:
            return np.array(cells, dtype=object)
        decimal = self.request.data.decimal or decimal_sign(cells) or self.decimal
        self.decimal = self.decimal or decimal
        values: Values = np.empty(len(cells), dtype=self.kinds[index])
        is_stamp, name = self.kinds[index] is np.int64, self.layout.names[index]
        for position, cell in enumerate(cells):
            try:
                values[position] = _to_stamp(cell) if is_stamp else to_number(cell, decimal)
            except ValueError as error:
                message = f"line {rows[position].line}, column {name!r}: {cell[:40]!r} {error}"
                if self.request.signals is not None:
                    raise InputError(message) from None
                self.unreadable.setdefault(name, message)
                values[position] = MISSING if is_stamp else np.nan
        return values


def _is_stamp(cell: str) -> bool:
    return re.fullmatch(r"[0-9]{1,19}", cell) is not None and int(cell) < 2**63


def _to_stamp(cell: str) -> int:
    if is_missing(cell):
        return MISSING
    if not _is_stamp(cell):
        raise ValueError("is not a whole number like the rest")
    return int(cell)
