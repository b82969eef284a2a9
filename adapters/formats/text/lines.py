"""A text file as blocks of whole lines in UTF-8, and lines as cells."""

import codecs
import csv
import gzip
import io
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

from ddneural.adapters.formats.streams import first_bytes, mapped, written_size
from ddneural.adapters.formats.text.cells import is_missing, is_value
from ddneural.adapters.formats.text.layout import Row
from ddneural.adapters.log import MAX_FILE_BYTES, MAX_LINE_BYTES
from ddneural.errors import InputError
from ddneural.problem.encoding import detect_encoding

BLOCK_BYTES = 2_000_000
SPACES = " "

# The first line that is not ASCII most likely has the names. A remark further down must not garble them.
_THROUGH_NAMES = re.compile(rb"[\0-\x7f]*+[^\r\n]*")
_COMMENT = re.compile(r"\s*(?:#+(?![A-Z/0]+[!?]?\s*(?:[,;\t]|$))|%+(?!time,)|//)\s*")


class TextFile:
    """Iterating gives blocks that end in a line feed, whatever the file's encoding and line ends.

    Afterwards `open_line` is a last line that has no line end, and `is_cut` whether more was sure to follow.
    """

    def __init__(self, path: Path, encoding: str | None) -> None:
        self.path, self.encoding = path, encoding
        self.open_line, self.is_cut = b"", False

    def __iter__(self) -> Iterator[bytes]:
        rest, size = b"", 0
        for chunk in self._decoded():
            size += len(chunk)
            if size > MAX_FILE_BYTES:
                raise InputError(f"it unpacks to more than the limit of {MAX_FILE_BYTES:,} bytes")
            text = rest + chunk
            stop = len(text.rstrip(b"\r")) if text.endswith(b"\r") else len(text)  # its LF may follow
            end = max(text.rfind(b"\n"), text.rfind(b"\r", 0, stop)) + 1
            if b'"' in text and text.count(b'"', 0, end) % 2 and len(text) < MAX_LINE_BYTES:
                end = 0  # a quoted cell goes on in the next line
            block, rest = text[:end], text[end:]
            if len(rest) > MAX_LINE_BYTES and len(rest := _with_one_zero(rest)) > MAX_LINE_BYTES:
                raise InputError(f"a line is longer than the limit of {MAX_LINE_BYTES:,} bytes")
            if block:
                yield _without_colours(_with_line_feeds(block))
        self.is_cut |= rest.endswith(b"\0")  # zeros stand for data that never reached the disk
        whole, end_of_line, last = _with_line_feeds(rest.rstrip(b"\x1a\0")).rpartition(b"\n")
        if whole.count(b'"') % 2 and last.count(b'"') % 2:  # the last row has a cell of several lines
            whole, end_of_line, last = whole + b"\n" + last, b"\n", b""
        self.open_line = _without_colours(last) if last.strip() else b""
        if end_of_line:
            yield whole + end_of_line

    def _decoded(self) -> Iterator[bytes]:
        with _unzipped(self.path) if self.path.suffix.lower() == ".gz" else self.path.open("rb") as file:
            chunk = self._read(file, 2 * BLOCK_BYTES)
            marked = detect_encoding(chunk if chunk.isascii() else next(_THROUGH_NAMES.finditer(chunk))[0])
            self.encoding = marked if marked == "utf-8-sig" else self.encoding or marked
            decoder = codecs.getincrementaldecoder(self.encoding)(errors="backslashreplace")
            while chunk:
                yield chunk if self.encoding == "utf-8" else decoder.decode(chunk).encode()
                chunk = self._read(
                    file, BLOCK_BYTES if isinstance(file, gzip.GzipFile) else _to_line_end(file)
                )
            self.is_cut |= bool(decoder.getstate()[0])

    def _read(self, file: io.BufferedIOBase, size: int) -> bytes:
        if not isinstance(file, gzip.GzipFile):
            return file.read(size)
        parts = []
        try:
            while size and not self.is_cut and (part := file.read1(size)):
                parts.append(part)
                size -= len(part)
        except EOFError:
            self.is_cut = True
        return b"".join(parts)


@contextmanager
def _unzipped(path: Path) -> Iterator[gzip.GzipFile]:
    """Zeros at the end of an unfinished file would unpack to copies of earlier text."""
    with mapped(path) as content:
        size = written_size(content)
    with first_bytes(path, size) as packed, gzip.GzipFile(fileobj=packed) as file:
        yield file


def _without_colours(block: bytes) -> bytes:
    """A terminal's codes for colours hold digits, which are no values."""
    return re.sub(rb"\x1b\[[\d;]*m", b"", block) if b"\x1b" in block else block


def _with_one_zero(text: bytes) -> bytes:
    """A blank end of any length is no long line."""
    return text.rstrip(b"\0") + b"\0" if text.endswith(b"\0") else text


def _to_line_end(file: BinaryIO) -> int:
    """How many bytes to read so that a block ends with a line, which spares copying it twice."""
    start = file.tell()
    file.seek(start + BLOCK_BYTES)
    size = BLOCK_BYTES + len(file.readline(BLOCK_BYTES // 100))
    file.seek(start)
    return size


def _with_line_feeds(block: bytes) -> bytes:
    if b"\r" not in block:
        return block
    if b"\n" not in block:
        return block.replace(b"\r", b"\n")
    without = block.translate(None, b"\r")
    if len(block) - len(without) == block.count(b"\r\n"):
        return without
    return re.sub(rb"\r+\n|\r", b"\n", block)


def decode_lines(block: bytes, first_line: int) -> list[str]:
    if b"\0" in block:
        line = first_line + block.count(b"\n", 0, block.index(b"\0"))
        raise InputError(f"line {line} has binary data; the file is damaged, or it is not a table of text")
    return block.decode(errors="backslashreplace").replace("\ufeff", "").split("\n")[:-1]


def choose_delimiter(lines: list[str]) -> str:
    """The separator that leaves most of the last lines' text in cells that are values."""
    if declared := re.fullmatch(r'"?sep=(.)"?', lines[0].strip(" ")):
        return declared[1]
    sample = [line[:2000] for line in lines[-300:] if line.strip() and not _COMMENT.match(line)][-12:]

    def merit(delimiter: str) -> float:
        rows = [cells for line in sample if len(cells := _split(line, delimiter)) > 1]
        good = sum(
            len(c.replace(" ", "")) + 1 for cells in rows for c in cells if is_value(c) or is_missing(c)
        )
        return (
            good
            / max(1, sum(len("".join(cells).replace(" ", "")) + len(cells) for cells in rows))
            * len(rows)
        )

    return max((";", "\t", ",", "|", SPACES), key=merit)


def split_rows(lines: list[str], first_line: int, delimiter: str) -> Iterator[Row]:
    numbered = enumerate(lines, start=first_line)
    for number, line in numbered:
        if mark := _COMMENT.match(line):
            yield Row(number, _split(line[mark.end() :], delimiter), comment=True)
            continue
        while '"' in line and _has_open_quote(line, delimiter):
            following = next(numbered, None)
            if following is None or following[0] > number + 100:
                raise InputError(f"line {number} opens a quote that is never closed; is the file cut short?")
            line += " " + following[1]
        yield Row(number, _split(line, delimiter))


def _has_open_quote(line: str, delimiter: str) -> bool:
    opening = rf'(?:^|(?<={re.escape(delimiter)})) *"'
    return re.search(opening, re.sub(rf'{opening}(?:[^"]|"")*+"', "x", line)) is not None


def _split(line: str, delimiter: str) -> list[str]:
    if delimiter == SPACES:  # a unit in brackets belongs to the name before it
        cells = re.findall(r'"[^"]*"|[^\s\[(]\S* [\[(][^\])]*[\])]|\[[^\]]*\]|\S+', line)
        return [cell.strip('"') for cell in cells]
    if '"' in line:
        cells = next(csv.reader(io.StringIO(line), delimiter=delimiter, skipinitialspace=True))
    else:
        cells = line.split(delimiter)
    return [cell.strip() for cell in cells]
