"""CSV, TSV and other tables of text. Regular blocks go to pandas whole, others are read row by row."""

import itertools
import os
import re
from collections import deque
from collections.abc import Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path

import numpy as np

from ddneural.adapters.formats import ardupilot
from ddneural.adapters.formats.streams import CUT_SHORT
from ddneural.adapters.formats.text import labelled_lines, stamped_lines
from ddneural.adapters.formats.text.blocks import BlockParser
from ddneural.adapters.formats.text.cells import is_number, is_value
from ddneural.adapters.formats.text.columns import Columns
from ddneural.adapters.formats.text.layout import MAX_LINES_ABOVE_DATA, Layout, Row
from ddneural.adapters.formats.text.lines import SPACES, TextFile, choose_delimiter, decode_lines, split_rows
from ddneural.adapters.formats.text.long_rows import LongRows, find_table
from ddneural.adapters.log import MAX_LINE_BYTES, MAX_VALUES, Log, Request, Values
from ddneural.adapters.names import nearest
from ddneural.errors import InputError
from ddneural.problem.encoding import LEGACY_ENCODING

_SMALLEST_SPLIT = 20_000
_FEW_ROWS = 8
_ENOUGH_ROWS = 200
_MAX_HEAD_BYTES = 5 * MAX_LINE_BYTES
_LARGE_AREA = 30_000_000
_THREADS = min(4, os.cpu_count() or 1)

Parsed = dict[int, Values] | None


def read(path: Path, request: Request) -> list[Log]:
    file = TextFile(path, request.data.encoding)
    blocks = iter(file)
    first = _through_first_rows(file, blocks)
    sent = lines = _head(first)
    if mark := ardupilot.text_delimiter(lines):
        texts = (block.decode(errors="replace") for block in itertools.chain([first], blocks))
        messages = ardupilot.read_text((line for text in texts for line in text.split("\n")), mark, request)
        return [messages.finish(file.is_cut or bool(file.open_line))]
    if is_stamped := stamped_lines.has_stamps(lines):
        sent = [stamped_lines.split_stamp(line)[1] for line in lines]
    labelled = labelled_lines.LabelledLines(sent, request) if labelled_lines.has_labels(sent) else None
    if labelled:
        delimiter, layout, form = labelled_lines.DELIMITER, labelled.layout, None
    else:
        delimiter = request.data.delimiter or choose_delimiter(sent)
        layout, form = _table(sent, delimiter, request)
    if is_stamped:
        layout, form = stamped_lines.with_stamps(layout, form, lines, request)

    def as_table(block: bytes) -> bytes:
        rows = block.decode(errors="backslashreplace").split("\n")
        if is_stamped:
            rows = [
                stamped_lines.as_row(row, delimiter, labelled.as_row if labelled else str) for row in rows
            ]
        elif labelled:
            rows = [labelled.as_row(row) for row in rows]
        return "\n".join(rows).encode()

    expected_rows = int(1.2 * path.stat().st_size * first.count(b"\n", -200_000) / min(len(first), 200_000))
    expected_rows = min(expected_rows, MAX_VALUES // len(layout.names))
    columns = Columns(layout, request, form, expected_rows, labelled.leader if labelled else "")
    if not columns.kinds:
        return [_with_encoding_note(columns.finish(), file, request)]
    line, end = layout.first_line, b""
    body: Iterable[bytes] = itertools.chain([first.split(b"\n", line - 1)[-1]], blocks)
    for block, parsed in _parsed_ahead(
        map(as_table, body) if is_stamped or labelled else body, columns, delimiter
    ):
        line += _add_block(columns, block, parsed, line, delimiter)
        end = (end + block[-20_000:])[-20_000:]
    if file.open_line and (is_stamped or labelled):
        file.open_line = as_table(file.open_line)
        file.is_cut |= bool(labelled and labelled.is_sparse)  # the numbers above do not show its length
    remarks = _add_open_line(columns, file, end, line, delimiter)
    log = columns.finish()
    log.notes += remarks
    if labelled:
        labelled.finish(log, is_stamped)
    return [_with_encoding_note(log, file, request)]


def _table(lines: list[str], delimiter: str, request: Request) -> tuple[Layout, LongRows | None]:
    is_regular = len({line.count(delimiter) for line in lines[_ENOUGH_ROWS // 2 :]}) == 1
    if is_regular and _has_values(lines[_ENOUGH_ROWS // 2]) and '"' not in "".join(lines[10:]):
        lines = lines[:_ENOUGH_ROWS]
    rows = list(split_rows(lines, 1, delimiter))
    return _spaced_table(rows, lines, request) if delimiter == SPACES else find_table(rows, request)


def _through_first_rows(file: TextFile, blocks: Iterator[bytes]) -> bytes:
    """The first block, and as many more as it takes to get past long titles and a long header."""
    head = b""
    for block in blocks:
        head += block
        *above, last, _ = head.rsplit(b"\n", _FEW_ROWS)
        has_values = _has_values(last[:2000].decode(errors="replace"))
        if (has_values and len(above) == _FEW_ROWS - 1) or head.count(b"\n") > MAX_LINES_ABOVE_DATA + 200:
            return head
        if len(head) > _MAX_HEAD_BYTES:
            if not has_values:
                raise InputError(f"no row of numbers comes within the limit of {_MAX_HEAD_BYTES:,} bytes")
            return head
    if file.open_line and not file.is_cut and head.count(b"\n") < 2:  # there is no other row to judge it by
        head, file.open_line = head + file.open_line + b"\n", b""
    return head or b"\n"


def _has_values(line: str) -> bool:
    cells = re.split(r'[,;|"\s]', line[:2000])
    return not line.startswith(("#", "%", "//")) and any(map(is_value, cells))


def _with_encoding_note(log: Log, file: TextFile, request: Request) -> Log:
    if file.encoding == LEGACY_ENCODING and not all(nearest(name, log.names) for name in request.names):
        log.notes.append("the file is not Unicode and was read as Windows-1252; data.encoding sets another")
    return log


def _head(block: bytes) -> list[str]:
    """The first lines, ending outside quotes."""
    lines = block.split(b"\n", MAX_LINES_ABOVE_DATA + 200)
    keep = len(lines) - 1
    if lines[-1]:
        odd = np.cumsum([line.count(b'"') for line in lines[:-1]]) % 2
        keep -= int(np.argmin(odd[::-1][:100]))
    return decode_lines(b"\n".join(lines[:keep]) + b"\n", 1)


def _spaced_table(rows: list[Row], lines: list[str], request: Request) -> tuple[Layout, LongRows | None]:
    """Between spaces an empty cell leaves no trace and a name may fall apart, so every row must be full."""
    width = next(
        (row.width for row in reversed(rows) if not row.comment and any(map(is_value, row.cells))), 0
    )
    for index, row in enumerate(rows):
        if (
            row.width > width
            and len(cells := re.split(r"\s{2,}|\t", lines[row.line - 1].strip("#% \t"))) == width
        ):
            rows[index] = replace(row, cells=cells)
    layout, form = find_table(rows, request)
    if layout.sample and not (layout.heading or request.data.decimal or request.data.delimiter):
        row = layout.sample[-1]
        commas = [cell for cell in row.cells if "," in cell]
        if len(commas) == 1 and is_number(commas[0]):
            raise InputError(
                f'line {row.line}: {commas[0]!r} may be one number or two; set data.decimal to "," for one; '
                "for two, part all columns with one separator"
            )
    if layout.heading and len(layout.names) > max((row.width for row in layout.sample), default=width):
        raise InputError(
            f"line {layout.heading[0].line} has {len(layout.names)} names for {width} values; "
            "put names that have spaces in quotes"
        )
    return replace(layout, least=len(layout.names)), form


def _parser(columns: Columns, delimiter: str) -> BlockParser:
    return BlockParser(delimiter, columns.decimal, len(columns.layout.names), columns.kinds)


def _parsed_ahead(
    blocks: Iterable[bytes], columns: Columns, delimiter: str
) -> Iterator[tuple[bytes, Parsed]]:
    """The blocks in order, a few of them being parsed at any time."""
    # Once glibc has freed one large area it keeps smaller ones for reuse, which saves most page faults.
    np.empty(_LARGE_AREA, np.uint8)
    pending: deque[tuple[bytes, Future[Parsed]]] = deque()
    with ThreadPoolExecutor(_THREADS) as pool:
        for block in blocks:
            pending.append((block, pool.submit(_parser(columns, delimiter).parse, block)))
            if len(pending) > _THREADS + 1:
                oldest, future = pending.popleft()
                yield oldest, future.result()
        yield from ((block, future.result()) for block, future in pending)


def _add_block(columns: Columns, block: bytes, parsed: Parsed, line: int, delimiter: str) -> int:
    """Add the block's rows, and return the number of its lines."""
    if parsed:
        lines = len(next(iter(parsed.values())))
        columns.add_values(parsed, line + lines - 1)
        return lines
    middle = block.rfind(b"\n", 0, len(block) // 2) + 1
    if len(block) < _SMALLEST_SPLIT or not middle or block.count(b'"', 0, middle) % 2:
        columns.add_rows(split_rows(decode_lines(block, line), line, delimiter))
        return block.count(b"\n")
    lines = 0
    for half in (block[:middle], block[middle:]):  # so that one odd line slows few others
        lines += _add_block(columns, half, _parser(columns, delimiter).parse(half), line + lines, delimiter)
    return lines


def _add_open_line(columns: Columns, file: TextFile, end: bytes, line: int, delimiter: str) -> list[str]:
    """Add a last line that has no line end, unless it is cut short. `end` is the text before it."""
    if file.is_cut or not file.open_line:
        return [CUT_SHORT] if file.is_cut else []
    text = file.open_line + b"\n"
    remark, is_cut = _judge_last_number(end + text, line, delimiter)
    if not is_cut:
        try:
            columns.add_rows(split_rows(decode_lines(text, line), line, delimiter))
        except InputError as error:
            remark = str(error).partition("; ")[0]
        else:
            return [f"{remark}; if the file was cut short, delete that line"] if remark else []
    return [f"{remark}: the file is cut short, so that line is dropped; if it is whole, add a line end"]


def _judge_last_number(end: bytes, line: int, delimiter: str) -> tuple[str, bool]:
    """A remark if the last number is shorter than those above, and whether it is clearly so."""
    lines = end.decode(errors="replace").split("\n")[1:-1]
    *above, last = [text.split(None if delimiter == SPACES else delimiter)[-1:] for text in lines] or [[]]
    cells = [cell.strip() for row in above for cell in row if is_number(cell.strip())]
    if len(cells) < 10 or len(cells) < len(above) - 1 or not last:
        return "", False
    cell = last[0].strip()
    decimals = {len(re.sub(r"^[^.,]*", "", text)) for text in cells}
    is_fixed = len(decimals) == 1 and len(set(cells)) > 1
    lacks = min(map(len, cells)) - len(cell)
    remark = f"line {line} stops at {cell!r}, shorter than the values above"
    if (
        not cell
        or (is_fixed and len(re.sub(r"^[^.,]*", "", cell)) < decimals.pop())
        or (lacks > 1 and is_number(cell) and not re.fullmatch(r"-?\d+([.,][05])?", cell))
    ):
        return remark, True
    return remark if lacks > 0 else "", False
