"""Find the names, the units and the first row of data in a table as people save it."""

import contextlib
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from ddneural.adapters.formats.text.cells import is_missing, is_value
from ddneural.adapters.log import Request
from ddneural.adapters.names import is_unit, nearest, numbered
from ddneural.errors import InputError

MAX_LINES_ABOVE_DATA = 2000


@dataclass(frozen=True)
class Row:
    """The trimmed cells of a line, counted from 1. Those of a comment follow its mark."""

    line: int
    cells: list[str]
    comment: bool = False

    @property
    def width(self) -> int:
        """The number of cells, not counting empty ones at the end."""
        return next((i for i in range(len(self.cells), 0, -1) if self.cells[i - 1]), 0)


@dataclass(frozen=True)
class Layout:
    """`heading` holds the rows of names and units; `least` is the fewest cells of a whole row."""

    names: list[str]
    units: list[str]
    heading: list[Row]
    first_line: int
    least: int
    sample: list[Row]
    notes: list[str] = field(default_factory=list)


def find_layout(rows: Sequence[Row], request: Request) -> Layout:
    rows = [row for row in rows if row.width]
    if not rows:
        raise InputError("the file is empty")
    tail = [row for row in rows[-40:] if not row.comment and any(map(is_value, row.cells))]
    if not tail:
        limit = f" in the first {MAX_LINES_ABOVE_DATA:,} lines" * (rows[-1].line > MAX_LINES_ABOVE_DATA)
        raise InputError(f"found no rows of numbers{limit}; line {rows[-1].line} has {_shown(rows[-1])}")
    typical = Counter(len(row.cells) for row in reversed(tail)).most_common(1)[0][0]
    tail = [row for row in tail if len(row.cells) == typical]
    numeric = [i for i in range(typical) if _is_numeric([row.cells[i] for row in tail])]
    filled = [i for i in numeric if all(row.cells[i] for row in tail)]
    least = max(filled, default=0) + 1
    if _is_fragment(rows[0], [row for row in rows[1:20] if not row.comment], typical):
        layout = find_layout(rows[1:], request)
        if not layout.heading:
            return replace(layout, notes=[cut_first_line(rows[0].line)])
    start = _first_data_row(rows, numeric, least)
    header = _choose_header(rows[:start], numeric, request)
    if request.signals and not (header and _matches(header, request)):  # another table may come first
        later = (i for i in range(start + 1, len(rows)) if _names_all(rows[i], request))
        if (index := next(later, None)) is not None:
            return find_layout(rows[index:], request)
    if header is None:
        width = max(row.width for row in rows[start:][:200] + tail if not row.comment)
        names = [f"column{i + 1}" for i in range(width)]
        return Layout(names, [""] * width, [], rows[start].line, least, _sample(rows[start:]))
    below = [row for row in rows if row.line > header.line and not (row.comment and not _is_units(row))]
    heading = [header]
    while len(below) > 1 and (below[0].comment or _is_heading(below[0], numeric)):
        heading.append(below.pop(0))
    width = max(header.width, min(len(header.cells), max(row.width for row in tail)))
    if width < least:
        raise InputError(
            f"line {header.line} names {header.width} columns, but line {tail[-1].line} has "
            f"{tail[-1].width} values; is a name missing, or is the decimal sign also the separator?"
        )
    if (
        any(cell.count("(") + cell.count("[") > cell.count(")") + cell.count("]") for cell in header.cells)
        and width > typical
    ):
        raise InputError(f"line {header.line} has the separator inside a name; put that name in quotes")
    holds_numbers = 2 * sum(is_value(cell) for cell in header.cells if len(cell) > 2) >= header.width
    units = next((row.cells for row in heading[1:] if _is_units(row)), [])
    return Layout(
        numbered([cell or f"column{i + 1}" for i, cell in enumerate(header.cells[:width])]),
        [cell.strip("[]()") for cell in (units + [""] * width)[:width]],
        heading,
        heading[-1].line + 1,
        least,
        _sample(below),
        [f"line {header.line} is taken as the names, though it holds numbers"] * holds_numbers,
    )


def cut_first_line(line: int) -> str:
    return f"line {line} is dropped: it is unlike the others, as when a capture starts within a line"


def _is_fragment(first: Row, below: list[Row], width: int) -> bool:
    """Whether the first line looks like the end of a row. A lost sign or leading digit may not show."""
    cell, column = first.cells[0], [row.cells[0] for row in below]
    if first.line > 1 or first.comment or len(below) < 5 or not all(map(is_value, column)):
        return False
    if not all(is_value(other) or is_missing(other) for other in first.cells[1:]):
        return False
    if not is_value(cell):  # names may be numbers too, as in 'time,1,2' and pandas' ',0,1'
        is_header = re.fullmatch(r"(?![eE][-+]?\d+$)[^\W\d].*", cell) or first.cells[1:3] == ["0", "1"]
        return not is_header
    if len(first.cells) < width:
        return first.width < min(row.width for row in below)
    with contextlib.suppress(ValueError):
        steps = np.diff([float(text) for text in (cell, *column)])
        if steps[1:].min() > 0:  # a clock
            return len(cell) < len(column[0]) and not 0 <= steps[0] <= 5 * steps[1:].max()
    own, *forms = (re.sub(r"\d", "0", re.sub(r"^[-+]?\d+", "0", text)) for text in (cell, *column))
    return len(set(forms)) == 1 and own != forms[0] and forms[0].endswith(own) and cell != "0"


def _is_numeric(cells: list[str]) -> bool:
    present = [cell for cell in cells if not is_missing(cell)]
    return 0 < len(present) <= 2 * sum(map(is_value, present))


def _first_data_row(rows: Sequence[Row], numeric: list[int], least: int) -> int:
    """The first of three rows of data in a row; a title may look like one, as when it is a date."""
    streak: list[int] = []
    for index, row in enumerate(rows):
        if row.comment:
            continue
        cells = [row.cells[i] for i in numeric if i < len(row.cells)]
        counts_columns = not streak and [cell for cell in row.cells if cell] == list(map(str, range(least)))
        is_data = any(map(is_value, cells)) and all(is_value(c) or is_missing(c) for c in cells)
        if is_data and len(row.cells) >= least and not (counts_columns and index == 0):
            streak.append(index)
        elif any(map(is_value, cells)) and streak:
            continue
        else:
            streak = []
        if len(streak) == 3:
            break
    if streak:
        return streak[0]
    return next(i for i, row in enumerate(rows) if not row.comment and any(map(is_value, row.cells)))


def _choose_header(above: Sequence[Row], numeric: list[int], request: Request) -> Row | None:
    def is_full(row: Row) -> bool:
        named = sum(bool(row.cells[i]) for i in numeric if i < len(row.cells))
        return named >= max(len(numeric) - 1, min(len(numeric), 2))

    def merit(row: Row) -> tuple[int, ...]:
        mostly_text = 2 * sum(map(is_value, row.cells)) < row.width
        fits = row.width == max(numeric, default=0) + 1
        return (
            is_full(row),
            _matches(row, request),
            not _is_units(row),
            mostly_text,
            not row.comment,
            fits,
            row.line,
        )

    return max((row for row in above if is_full(row) or _matches(row, request) > 1), key=merit, default=None)


def _matches(row: Row, request: Request) -> int:
    return sum(bool(nearest(name, row.cells)) for name in request.names)


def _names_all(row: Row, request: Request) -> bool:
    return not any(map(is_value, row.cells)) and _matches(row, request) == len(request.names)


def _is_units(row: Row) -> bool:
    cells = [cell for cell in row.cells if cell]
    return 3 * sum(is_unit(c) or bool(re.fullmatch(r"\[.*\]|\(.*\)", c)) for c in cells) >= 2 * len(cells)


def _is_heading(row: Row, numeric: list[int]) -> bool:
    cells = [row.cells[i] for i in numeric if i < len(row.cells)]
    if any(is_value(cell) and cell != "1" for cell in cells):  # 1 is the unit of a pure number
        return False
    return not all(is_missing(cell) or cell == "1" for cell in cells)


def _sample(rows: Sequence[Row]) -> list[Row]:
    some = rows[:: len(rows) // 50 | 1]
    return [row for row in some if not row.comment and any(map(is_value, row.cells[:50]))]


def _shown(row: Row) -> str:
    return repr(" ".join(row.cells)[:60])
