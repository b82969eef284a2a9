"""Tables in which a column says which signal each row belongs to, such as 'Timestamp,Name,Value'."""

import contextlib
import re
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import pandas as pd

from ddneural.adapters.formats.text.cells import decimal_sign, is_missing, is_number, is_value, to_number
from ddneural.adapters.formats.text.layout import Layout, Row, find_layout
from ddneural.adapters.log import Channel, Log, Request, Values
from ddneural.adapters.names import is_clock_name, nearest, numbered, split_unit
from ddneural.errors import InputError

_KEY = re.compile(
    r"(signal|variable|var|field|tag|channel|param(eter)?|sensor|topic|metric|measurement|entity|entry|kanal)"
    r"[ _]?(name|id)?|name|key|id",
    re.IGNORECASE,
)
_VALUE = re.compile(r"(var|tag|raw|physical)?[ _]?(value|val|reading|wert|valeur|valor)", re.IGNORECASE)
_UNIT = re.compile(r"units?|einheit", re.IGNORECASE)
_MOST_COLUMNS, _MOST_IDS = 50, 16


@dataclass(frozen=True)
class LongRows:
    """The indices of the columns that name a signal, that hold its values, and that hold its time."""

    keys: list[int]
    values: list[int]
    clock: int | None


def _called(pattern: re.Pattern[str], names: list[str]) -> list[int]:
    return [i for i, name in enumerate(names) if pattern.fullmatch(split_unit(name)[0].strip("_"))]


def find_table(rows: list[Row], request: Request) -> tuple[Layout, LongRows | None]:
    """The table's layout, and its long form if it has that."""
    body = [row for row in rows if row.width and not row.comment]
    # Values of any type share a column, so only its words tell such a header from a row.
    # An earlier one may head a list of settings.
    header = next(
        (row for row in body[:100][::-1] if row.width > 1 and not any(map(is_value, row.cells))), None
    )
    if header and _called(_KEY, header.cells) and _called(_VALUE, header.cells):
        names, below = numbered(header.cells[: header.width]), [row for row in body if row.line > header.line]
        if 2 * sum(row.width == len(names) or len(row.cells) == len(names) for row in below) > len(below):
            layout = Layout(names, [""] * len(names), [header], header.line + 1, len(names), below[:50])
            if form := _long_form(layout, below, request):
                return layout, form
    layout = find_layout(rows, request)
    return layout, _long_form(layout, [row for row in body if row.line >= layout.first_line], request)


def _long_form(layout: Layout, body: list[Row], request: Request) -> LongRows | None:
    names, data = layout.names[:_MOST_COLUMNS], request.data
    clocks = [i for i, n in enumerate(names) if (nearest(data.time, [n]) if data.time else is_clock_name(n))]
    runs = [i for i, name in enumerate(names) if data.run and nearest(data.run, [name])]
    free = [i for i in range(len(names)) if i not in (*clocks, *runs, *_called(_UNIT, names))]
    cells = {i: [cell for row in body[:200] for cell in row.cells[i : i + 1] if cell] for i in free}
    named, values = ([i for i in _called(word, names) if i in free] for word in (_KEY, _VALUE))
    texts = [i for i in free if i not in values and _is_text(cells[i])]
    keys = [i for i in texts if (values and i in named) or _turnover(cells[i]) > 0.25]
    # A column of numbers is a key only if it counts through a few: one called 'sensor' may be a signal.
    counts = [i for i in named if all(map(str.isdigit, cells[i])) and len(set(cells[i])) <= _MOST_IDS]
    keys = sorted(keys + [i for i in counts if _turnover(cells[i]) > 0.9])
    numbers = [i for i in free if i not in keys + texts]
    if not clocks and not data.period and len(numbers) == 2:
        clocks = [min(numbers, key=lambda i: (i in values, all(map(is_number, cells[i][:9]))))]
    values = values or [i for i in numbers if i not in clocks]
    is_keyed = set(keys) & set(named) or (not layout.heading and min(keys, default=2) < 2)
    if not keys or not values or (len(values) > 1 and not is_keyed):  # as with a column of modes
        return None
    if len(set(request.signals or ())) > 1 and all(nearest(s, layout.names) for s in request.signals or ()):
        if turning := [names[i] for i in keys if _turnover(cells[i]) > 0.25]:
            layout.notes.append(f"the rows are read as one table, though {turning[0]!r} changes between them")
        return None
    return LongRows(keys, values, clocks[0] if clocks else None)


def _is_text(cells: list[str]) -> bool:
    words = [cell for cell in cells[:20] if re.search(r"[^\W\d]", cell) and not is_value(cell)]
    return 2 * sum(not is_missing(w) and w.lower() not in ("true", "false") for w in words) > len(cells[:20])


def _turnover(cells: list[str]) -> float:
    """The share of cells that differ from the one above; 0 unless they come again."""
    return sum(a != b for a, b in pairwise(cells)) / len(cells) if 2 * len(set(cells)) < len(cells) else 0.0


def spread(table: Log, form: LongRows, request: Request) -> Log:
    """A signal for each key, called KEY, or KEY/COLUMN where several columns hold values."""
    columns = [table.channels[name] for name in table.names]
    units = [columns[i].values for i in _called(_UNIT, table.names)]
    varying = [i for i in form.keys if len(set(columns[i].values)) > 1] or form.keys
    keys = pd.DataFrame({i: columns[i].values for i in varying}, dtype=object)
    log, clock = Log(notes=table.notes), None
    for key, rows in keys.groupby(varying, sort=False).indices.items():
        parts = zip(varying, key if isinstance(key, tuple) else [key], strict=True)
        label = "/".join(f"{table.names[i]} {part}" if is_value(part) else part for i, part in parts if part)
        for column in (columns[i] for i in form.values):
            log.names.append(name := f"{label}/{column.name}" if len(form.values) > 1 else label)
            if not request.wants(name):
                continue
            if form.clock is not None:
                time = columns[form.clock]
                if clock is None or not np.array_equal(clock.values, time.values[rows]):
                    clock = Channel(time.name, time.values[rows], time.unit)
            unit = str(units[0][rows[0]]) if units else column.unit or split_unit(column.name)[1]
            log.channels[name] = Channel(name, _numbers(name, column.values[rows], request, log), unit, clock)
            for run in nearest(request.data.run, table.names) if request.data.run else ():
                log.channels[run] = Channel(run, table.channels[run].values[rows])
    log.names += [name for name in log.channels if name not in log.names]
    return log


def _numbers(name: str, cells: Values, request: Request, log: Log) -> Values:
    """The cells stay text if one of them is no number."""
    some = cells[:: len(cells) // 200 | 1]
    decimal = request.data.decimal or decimal_sign(some)
    with contextlib.suppress(ValueError):
        if decimal == "." or not any("." in cell for cell in cells):
            return cells.astype(np.float64)
    values = np.empty(len(cells))
    for row, cell in enumerate(cells):
        try:
            values[row] = to_number(cell, decimal)
        except ValueError as error:
            cause = f"value {row + 1} of {name!r}: {cell[:40]!r} {error}"
            if any(nearest(signal, [name]) for signal in request.signals or ()):
                raise InputError(cause) from None
            log.notes += [cause] * any(map(is_value, some))
            return cells
    return values
