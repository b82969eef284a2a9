"""Excel workbooks."""

import datetime
import itertools
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import openpyxl
from openpyxl.worksheet import _reader

from ddneural.adapters.formats.text.columns import Columns
from ddneural.adapters.formats.text.layout import MAX_LINES_ABOVE_DATA, Layout, Row, find_layout
from ddneural.adapters.log import Log, Request
from ddneural.adapters.names import nearest
from ddneural.errors import InputError, suggest

_FIRST_DATE = 61  # smaller serial numbers are times of day that have run past midnight


def read(path: Path, request: Request) -> list[Log]:
    with path.open("rb") as file, _exact_times():
        book = openpyxl.load_workbook(file, read_only=True, data_only=True, keep_links=False)
        layouts = _layouts({sheet.title: sheet for sheet in book.worksheets}, request)
        title, *others = _best_sheets(layouts, request)
        if others and request.signals is not None:
            raise InputError(f"the sheets {[title, *others]} all fit; choose one with data.sheet")
        columns = Columns(layouts[title], request)
        rows = itertools.islice(_rows(book[title]), layouts[title].first_line - 1, None)
        try:
            while batch := list(itertools.islice(rows, 5000)):
                columns.add_rows(batch)
        except InputError as error:
            raise InputError(f"sheet {title!r}, {error}") from None
    log = columns.finish()
    if others:
        log.notes.append(f"this is the sheet {title!r}; data.sheet chooses among {[title, *others]}")
    return [log]


@contextmanager
def _exact_times() -> Iterator[None]:
    """openpyxl rounds times to milliseconds as it parses, and has no setting for that."""
    originals = _reader.from_excel, _reader.from_ISO8601
    _reader.from_excel = _serial_as_text
    _reader.from_ISO8601 = lambda text: originals[1](text) if text.startswith("P") else text
    try:
        yield
    finally:
        _reader.from_excel, _reader.from_ISO8601 = originals


def _serial_as_text(days: float, epoch: datetime.datetime, timedelta: bool = False) -> str:
    """A date's serial number resolves about a microsecond, and a duration's more than a nanosecond."""
    if not timedelta and days >= _FIRST_DATE:
        return str(epoch + datetime.timedelta(days=days))
    seconds, nanoseconds = divmod(round(days * 86_400e9), 10**9)
    whole_days, seconds = divmod(seconds, 86_400)
    clock = f"{seconds // 3600}:{seconds // 60 % 60:02}:{seconds % 60:02}.{nanoseconds:09}"
    return f"{whole_days} days {clock}" if whole_days else clock


def _layouts(sheets: dict[str, Any], request: Request) -> dict[str, Layout]:
    if (title := request.data.sheet) is not None:
        if title not in sheets:
            raise InputError(f"no sheet {title!r}; {suggest(title, sheets)}")
        sheets = {title: sheets[title]}
    layouts, failures = {}, []
    for title, sheet in sheets.items():
        try:
            layouts[title] = find_layout(
                list(itertools.islice(_rows(sheet), MAX_LINES_ABOVE_DATA + 200)), request
            )
        except InputError as error:
            failures.append(f"sheet {title!r}: {error}")
    if not layouts:
        raise InputError("; ".join(failures))
    return layouts


def _best_sheets(layouts: dict[str, Layout], request: Request) -> list[str]:
    found = {t: sum(bool(nearest(name, lay.names)) for name in request.names) for t, lay in layouts.items()}
    best = [title for title in layouts if found[title] == max(found.values())]
    return best if found[best[0]] == len(request.names) else best[:1]


def _rows(sheet: Any) -> Iterator[Row]:
    sheet.reset_dimensions()  # some writers state a wrong size, which would cut the table short
    width = 0
    for line, values in enumerate(sheet.iter_rows(values_only=True), start=1):
        cells = [_as_text(value) for value in values]
        width = max(width, len(cells))
        comment = bool(cells) and cells[0].startswith("# ")
        if comment:
            cells[0] = cells[0][2:].strip()
        yield Row(line, cells + [""] * (width - len(cells)), comment)


def _as_text(value: object) -> str:
    if isinstance(value, float):
        text = repr(value)
        return text + "0" if text[-4:-3] == "." and "e" not in text else text  # 1.234 could be read as 1234
    if isinstance(value, datetime.timedelta):
        minutes, seconds = divmod(value.total_seconds(), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:09.6f}"
    return "" if value is None else str(value).strip()
