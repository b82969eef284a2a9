"""Files that are written as a stream, and so may stop anywhere when the power fails."""

import io
import mmap
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO

CUT_SHORT = "the file is cut short or was never closed; the whole samples up to there are read"

_BLANK_BYTES = 32
_BLOCK = 1 << 16


@contextmanager
def mapped(path: Path) -> Iterator[mmap.mmap]:
    with path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as content:
        yield content


def written_size(content: mmap.mmap) -> int:
    """The size of an unfinished file without the zeros that stand for data that never reached the disk."""
    end = len(content)
    while end and not content[end - 1]:
        start = max(end - _BLOCK, 0)
        end = start + len(content[start:end].rstrip(b"\0"))
    return end if len(content) - end >= _BLANK_BYTES else len(content)


@contextmanager
def first_bytes(path: Path, size: int) -> Iterator[BinaryIO]:
    """The file, as if it ended after `size` bytes."""
    with path.open("rb", buffering=0) as file, io.BufferedReader(_Start(file, size)) as stream:
        yield stream


class _Start(io.RawIOBase):
    def __init__(self, file: io.FileIO, size: int) -> None:
        self.file, self.size = file, size

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        return self.file.seek(self.size + offset) if whence == io.SEEK_END else self.file.seek(offset, whence)

    def readinto(self, buffer: Any) -> int:
        return self.file.readinto(memoryview(buffer).cast("B")[: max(self.size - self.file.tell(), 0)]) or 0
