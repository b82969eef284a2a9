"""Excel workbooks."""

import datetime
import itertools
from collections.abc import Iterator
from pathlib import Path

import openpyxl.xml.functions
from openpyxl.cell.read_only import EMPTY_CELL
from openpyxl.reader.excel import ExcelReader

from ddneural.adapters.formats.text.columns import Columns
from ddneural.adapters.formats.text.layout import MAX_LINES_ABOVE_DATA, Layout, Row
from ddneural.adapters.formats.text.long_rows import LongRows, find_table
from ddneural.adapters.log import Log, Request
from ddneural.adapters.names import nearest
from ddneural.errors import InputError, suggest

_FIRST_DATE = 61  # smaller serial numbers are times of day that have run past midnight


def read(path: Path, request: Request) -> list[Log]:
    with path.open("rb") as file:
        workbook = ExcelReader(file, read_only=True, data_only=True, keep_links=False)
        workbook.read()
        layouts = _layouts(workbook, request)
        title, *others = _best_sheets({title: table[0] for title, table in layouts.items()}, request)
        if others and request.signals is not None:
            raise InputError(f"the sheets {[title, *others]} all fit; choose one with data.sheet")
        layout, form = layouts[title]
        columns = Columns(layout, request, form)
        rows = itertools.islice(_rows(workbook, title), layout.first_line - 1, None)
        try:
            while batch := list(itertools.islice(rows, 5000)):
                columns.add_rows(batch)
        except InputError as error:
            raise InputError(f"sheet {title!r}, {error}") from None
    log = columns.finish()
    if others:
        log.notes.append(f"this is the sheet {title!r}; data.sheet chooses among {[title, *others]}")
    return [log]


def _stored_values(workbook: ExcelReader, title: str) -> Iterator[tuple[str | None, str]]:
    """The type and the value of each cell of a sheet, as the file has them."""
    target = next(link.target for sheet, link in workbook.parser.find_sheets() if sheet.name == title)
    with workbook.archive.open(target) as file:
        for _, element in openpyxl.xml.functions.iterparse(file):
            if element.tag.endswith("}row"):
                yield from ((cell.get("t"), cell.findtext("{*}v")) for cell in element.iterfind("{*}c"))
                element.clear()


def _serial_as_text(days: float, epoch: datetime.datetime, timedelta: bool) -> str:
    """A date's serial number resolves about a microsecond, and a duration's more than a nanosecond."""
    if not timedelta and days >= _FIRST_DATE:
        return str(epoch + datetime.timedelta(days=days))
    seconds, nanoseconds = divmod(round(days * 86_400e9), 10**9)
    whole_days, seconds = divmod(seconds, 86_400)
    clock = f"{seconds // 3600}:{seconds // 60 % 60:02}:{seconds % 60:02}.{nanoseconds:09}"
    return f"{whole_days} days {clock}" if whole_days else clock


def _layouts(workbook: ExcelReader, request: Request) -> dict[str, tuple[Layout, LongRows | None]]:
    sheets = [sheet.title for sheet in workbook.wb.worksheets]
    if (title := request.data.sheet) is not None:
        if title not in sheets:
            raise InputError(f"no sheet {title!r}; {suggest(title, sheets)}")
        sheets = [title]
    layouts, failures = {}, []
    for title in sheets:
        try:
            layouts[title] = find_table(
                list(itertools.islice(_rows(workbook, title), MAX_LINES_ABOVE_DATA + 200)), request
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


def _rows(workbook: ExcelReader, title: str) -> Iterator[Row]:
    """openpyxl rounds times to milliseconds and has no setting for that, so they are taken as stored."""
    sheet, stored = workbook.wb[title], _stored_values(workbook, title)
    sheet.reset_dimensions()  # some writers state a wrong size, which would cut the table short
    width = passed = 0
    for line, row in enumerate(sheet.iter_rows(), start=1):
        cells = []
        for cell in row:
            if isinstance(value := cell.value, datetime.date | datetime.time | datetime.timedelta):
                kind, text = next(itertools.islice(stored, passed, None))
                passed = 0
                if kind != "d":
                    value = _serial_as_text(
                        float(text), workbook.wb.epoch, isinstance(value, datetime.timedelta)
                    )
                elif not text.startswith("P"):  # an ISO date, and no ISO duration
                    value = text
            else:
                passed += cell is not EMPTY_CELL
            cells.append(_as_text(value))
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
