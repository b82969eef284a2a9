"""Tables in which a column says which signal each row belongs to, such as 'Timestamp,Name,Value'."""

import contextlib
import re
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import pandas as pd

from ddneural.adapters.formats.text.cells import decimal_sign, is_missing, is_value, to_number
from ddneural.adapters.formats.text.layout import Layout, Row, find_layout
from ddneural.adapters.log import Channel, Log, Request, Values
from ddneural.adapters.names import is_clock_name, nearest, numbered, split_unit

_KEY = re.compile(
    r"(signal|variable|var|field|tag|channel|param(eter)?|sensor|topic|metric|measurement|entity|entry|kanal)"
    r"[ _]?(name|id)?|name|key|id",
    re.IGNORECASE,
)
_VALUE = re.compile(r"(var|tag|raw|physical)?[ _]?(value|val|reading|wert|valeur|valor)", re.IGNORECASE)
_UNIT = re.compile(r"units?|einheit", re.IGNORECASE)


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
    # Values of any type share a column, so only its words tell such a header from a row.
    titles = (row for row in rows[:100] if row.width < 20 and not any(map(is_value, row.cells)))
    header = next((row for row in titles if _called(_KEY, row.cells) and _called(_VALUE, row.cells)), None)
    body = [row for row in rows if row.width and not row.comment]
    if header and len(names := numbered(header.cells[: header.width])) > 1:
        body = [row for row in body if row.line > header.line and any(map(is_value, row.cells))]
        if len(body) > 1 and 2 * sum(len(row.cells) >= len(names) for row in body) > len(body):
            layout = Layout(names, [""] * len(names), [header], header.line + 1, len(names), body[:50])
            if form := _long_form(layout, body, request):
                return layout, form
    layout = find_layout(rows, request)
    return layout, _long_form(layout, [row for row in body if row.line >= layout.first_line], request)


def _long_form(layout: Layout, body: list[Row], request: Request) -> LongRows | None:
    names, data = layout.names, request.data
    columns = [
        [c for row in body[:200] for c in row.cells[i : i + 1] if c] for i in range(min(len(names), 50))
    ]
    is_text = [
        2 * sum(is_value(c) or is_missing(c) or c.lower() in ("true", "false") for c in cells[:20])
        < len(cells[:20])
        for cells in columns
    ]
    clocks = [i for i, n in enumerate(names) if (nearest(data.time, [n]) if data.time else is_clock_name(n))]
    aside = {
        *clocks,
        *_called(_UNIT, names),
        *(i for i, n in enumerate(names) if data.run and nearest(data.run, [n])),
    }
    free = [i for i in range(len(columns)) if i not in aside]
    called_key, values = ([i for i in _called(word, names) if i in free] for word in (_KEY, _VALUE))
    takes_turns = [
        i
        for i in free
        if (is_text[i] or i in called_key) and i not in values and 2 * len(set(columns[i])) < len(columns[i])
        if 4 * sum(a != b for a, b in pairwise(columns[i])) > len(columns[i])
    ]
    keys = sorted(
        {*takes_turns, *(i for i in called_key if values and (is_text[i] or names[i].lower() != "id"))}
    )
    others = [i for i in free if i not in keys + values]
    values = values or [i for i in others if not is_text[i]]
    if not keys or not values:
        return None
    if (
        not clocks
        and not data.period
        and len(rest := [i for i in free if i not in keys and not is_text[i]]) == 2
    ):
        clocks = [next((i for i in rest if i not in values), rest[0])]
        values = [i for i in values if i not in clocks]
    is_plain = request.signals is not None and all(nearest(name, names) for name in request.signals)
    is_keyed = set(keys) & set(called_key) or (not layout.heading and keys[0] < 2)
    if len(values) > 1 and not is_keyed:  # such as a column of modes
        return None
    if is_plain and len(set(request.signals or ())) > 1:
        if takes_turns:
            layout.notes.append(
                f"the rows are read as one table, though {names[takes_turns[0]]!r} changes between them"
            )
        return None
    return LongRows(keys, values, clocks[0] if clocks else None)


def spread(table: Log, form: LongRows, request: Request) -> Log:
    """A signal for each key, called KEY, or KEY/COLUMN where several columns hold values."""
    columns = [table.channels[name] for name in table.names]
    units = [columns[i].values for i in _called(_UNIT, table.names)]
    keys = pd.DataFrame({i: columns[i].values for i in form.keys}, dtype=object)
    log, clock = Log(notes=table.notes), None
    for key, rows in keys.groupby(form.keys, sort=False).indices.items():
        parts = zip(form.keys, key if isinstance(key, tuple) else [key], strict=True)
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
            log.channels[name] = Channel(name, _numbers(column.values[rows], request), unit, clock)
            for run in nearest(request.data.run, table.names) if request.data.run else ():
                log.channels[run] = Channel(run, table.channels[run].values[rows])
    log.names += [name for name in log.channels if name not in log.names]
    return log


def _numbers(cells: Values, request: Request) -> Values:
    """The cells stay text if one of them is no number."""
    decimal = request.data.decimal or decimal_sign(cells[:: len(cells) // 200 | 1])
    with contextlib.suppress(ValueError):
        if decimal == ".":
            return cells.astype(np.float64)
    try:
        return np.array([to_number(cell, decimal) for cell in cells])
    except ValueError:
        return cells
