"""A text file as blocks of whole lines in UTF-8, and lines as cells."""

import codecs
import csv
import gzip
import io
import re
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

from ddneural.adapters.formats.text.cells import is_missing, is_value
from ddneural.adapters.formats.text.layout import Row
from ddneural.adapters.log import MAX_FILE_BYTES, MAX_LINE_BYTES
from ddneural.errors import InputError
from ddneural.problem.encoding import detect_encoding

BLOCK_BYTES = 2_000_000
SPACES = " "

_COMMENT = re.compile(r"\s*(?:#+(?![A-Z/0]+[!?]?\s*(?:[,;\t]|$))|%+(?!time,)|//)\s*")


class TextFile:
    """Iterating gives blocks that end in a line feed, whatever the file's encoding and line ends."""

    def __init__(self, path: Path, encoding: str | None) -> None:
        self.path, self.encoding = path, encoding
        self.ends_in_newline = True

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
            if len(rest) > MAX_LINE_BYTES:
                raise InputError(f"a line is longer than the limit of {MAX_LINE_BYTES:,} bytes")
            if block:
                yield _with_line_feeds(block)
        if rest := rest.rstrip(b"\x1a"):
            self.ends_in_newline = rest.rstrip(b" \t").endswith((b"\n", b"\r")) or not rest.strip()
            yield _with_line_feeds(rest).removesuffix(b"\n") + b"\n"

    def _decoded(self) -> Iterator[bytes]:
        with gzip.open(self.path) if self.path.suffix.lower() == ".gz" else self.path.open("rb") as file:
            chunk = file.read(2 * BLOCK_BYTES)  # the header and a row, which may be a very long line
            marked = detect_encoding(chunk)
            self.encoding = marked if marked == "utf-8-sig" else self.encoding or marked
            decoder = codecs.getincrementaldecoder(self.encoding)(errors="backslashreplace")
            while chunk:
                yield chunk if self.encoding == "utf-8" else decoder.decode(chunk).encode()
                chunk = file.read(BLOCK_BYTES if isinstance(file, gzip.GzipFile) else _to_line_end(file))
            if decoder.getstate()[0]:
                raise InputError("the file is cut short, in the middle of a character")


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
