"""CSV, TSV and other tables of text. Regular blocks go to pandas whole, others are read row by row."""

import io
import itertools
import re
from pathlib import Path

import numpy as np
import pandas as pd

from ddneural.adapters.cells import is_number
from ddneural.adapters.columns import Columns
from ddneural.adapters.layout import MAX_LINES_ABOVE_DATA, find_layout
from ddneural.adapters.lines import SPACES, TextFile, choose_delimiter, decode_lines, split_rows
from ddneural.adapters.log import Log, Request, Values
from ddneural.adapters.names import nearest
from ddneural.errors import InputError
from ddneural.text_files import LEGACY_ENCODING

_SMALLEST_SPLIT = 20_000


def read(path: Path, request: Request) -> list[Log]:
    file = TextFile(path, request.data.encoding)
    blocks = iter(file)
    first = next(blocks, b"\n")
    lines = _head(first)
    delimiter = request.data.delimiter or choose_delimiter(lines)
    layout = find_layout(list(split_rows(lines, 1, delimiter)), request)
    columns = Columns(layout, request)
    line, last = layout.first_line, b""
    for block in itertools.chain([first.split(b"\n", line - 1)[-1]], blocks):
        line += _add_block(columns, block, line, delimiter)
        last = (last + block[-20_000:])[-20_000:]
    log = columns.finish()
    if not file.ends_in_newline:
        log.notes += _check_last_line(last, line - 1, delimiter)
    if file.encoding == LEGACY_ENCODING and not all(nearest(name, log.names) for name in request.names):
        log.notes.append("the file is not Unicode and was read as Windows-1252; data.encoding sets another")
    return [log]


def _head(block: bytes) -> list[str]:
    """The first lines, ending outside quotes."""
    lines = block.split(b"\n", MAX_LINES_ABOVE_DATA + 200)
    keep = len(lines) - 1
    if lines[-1]:
        odd = np.cumsum([line.count(b'"') for line in lines[:-1]]) % 2
        keep -= int(np.argmin(odd[::-1][:100]))
    return decode_lines(b"\n".join(lines[:keep]) + b"\n", 1)


def _add_block(columns: Columns, block: bytes, line: int, delimiter: str) -> int:
    """Add the block's rows, and return the number of its lines."""
    ends = np.flatnonzero(np.frombuffer(block, np.uint8) == ord("\n"))
    if not len(ends) or not columns.kinds:
        return len(ends)
    if _is_regular(block, ends, delimiter, len(columns.layout.names)) and (
        values := _parse(block, delimiter, columns, len(ends))
    ):
        columns.add_values(values, line + len(ends) - 1)
    elif len(block) > _SMALLEST_SPLIT and len(ends) > 1 and b'"' not in block:
        middle = int(ends[len(ends) // 2 - 1]) + 1  # halve, so that one odd line slows few others
        lines = _add_block(columns, block[:middle], line, delimiter)
        _add_block(columns, block[middle:], line + lines, delimiter)
    else:
        columns.add_rows(split_rows(decode_lines(block, line), line, delimiter))
    return len(ends)


def _is_regular(block: bytes, ends: Values, delimiter: str, width: int) -> bool:
    """Whether each line is one row with a cell for each column. pandas pads and trims rows in silence."""
    text = np.frombuffer(block, np.uint8)

    def per_line(found: Values) -> Values:
        return np.diff(np.searchsorted(np.flatnonzero(found), ends), prepend=0)

    starts = np.concatenate([[0], ends[:-1] + 1])
    if b"\0" in block or np.isin(text[starts], list(b"#%/")).any():
        return False
    if b'"' in block and (per_line(text == ord('"')) % 2).any():
        return False
    if delimiter == SPACES:
        filled = text > ord(" ")
        return bool((per_line(filled & ~np.roll(filled, 1)) == width).all())
    separators = per_line(text == ord(delimiter))
    trailing = (separators == width) & (text[ends - 1] == ord(delimiter))
    return bool((((separators == width - 1) | trailing) & (ends - starts > separators)).all())


def _parse(block: bytes, delimiter: str, columns: Columns, rows: int) -> dict[int, Values] | None:
    """The wanted columns, or None if a cell needs a closer look."""
    if columns.decimal is None and delimiter == ";" and b"." in block:
        return None
    texts = [index for index, kind in columns.kinds.items() if kind is object]
    try:
        frame = pd.read_csv(
            io.BytesIO(block),
            sep=r"\s+" if delimiter == SPACES else delimiter,
            decimal=columns.decimal or ".",
            header=None,
            usecols=list(columns.kinds),
            dtype=dict.fromkeys(texts, object),
            skipinitialspace=True,
            low_memory=False,
            encoding_errors="backslashreplace",
        )
    except (ValueError, OverflowError):
        return None
    values = {}
    for index, kind in columns.kinds.items():
        column = frame[index]
        if kind is object:
            values[index] = np.array([cell.strip() for cell in column.fillna("")], dtype=object)
        elif column.dtype.kind in ("i" if kind is np.int64 else "fiub"):
            values[index] = column.to_numpy(dtype=kind, copy=True)
        else:
            return None
    return values if len(frame) == rows else None


def _check_last_line(end: bytes, line: int, delimiter: str) -> list[str]:
    """A file that stops within its last number still parses, so compare that number with those above."""
    lines = end.decode(errors="replace").split("\n")[1:-1]
    *above, last = [text.split(None if delimiter == SPACES else delimiter)[-1:] for text in lines] or [[]]
    cells = [cell.strip() for row in above for cell in row if is_number(cell.strip())]
    if len(cells) < 10 or len(cells) < len(above) - 1 or not last:
        return []
    cell = last[0].strip()
    decimals = {len(re.sub(r"^[^.,]*", "", text)) for text in cells}
    if len(decimals) == 1 and len(re.sub(r"^[^.,]*", "", cell)) < decimals.pop() and len(set(cells)) > 1:
        raise InputError(
            f"line {line} stops at {cell!r}, shorter than the values above; the file is cut short"
        )
    if len(cell) < min(map(len, cells)):
        return [
            f"line {line} has no line end and stops at {cell!r}; if the file was cut short, delete that line"
        ]
    return []
