"""PX4's ULog files."""

import contextlib
import io
import mmap
from pathlib import Path

import numpy as np
from pyulog import ULog

from ddneural.adapters.log import Channel, Log, Request
from ddneural.adapters.names import starts_with
from ddneural.errors import InputError

_HEADER_BYTES = 16


def read(path: Path, request: Request) -> list[Log]:
    formats = _parse(path, None, header_only=True).message_formats
    topics = [[topic for topic in formats if starts_with(name, topic)] for name in request.signals or ()]
    parsed = _parse(path, [topic for group in topics for topic in group] if topics and all(topics) else None)
    if not parsed.has_data_appended and not parsed.file_corruption:
        _check_whole(path)
    log = Log()
    for topic in parsed.data_list:
        prefix = f"{topic.name}/{topic.multi_id}" if topic.multi_id else topic.name
        clock = Channel(f"{prefix}/timestamp", topic.data["timestamp"].astype(np.int64), "us")
        fields = ((key, values) for key, values in topic.data.items() if "_padding" not in key)
        log.offer((Channel(f"{prefix}/{key}", values.copy(), clock=clock) for key, values in fields), request)
    if parsed.file_corruption:
        log.notes.append("parts of the file are damaged and were skipped")
    return [log]


def _parse(path: Path, topics: list[str] | None, header_only: bool = False) -> ULog:
    with path.open("rb") as file, contextlib.redirect_stdout(io.StringIO()):  # pyulog prints its remarks
        return ULog(file, topics, parse_header_only=header_only)


def _check_whole(path: Path) -> None:
    """pyulog stops in silence at a message that is cut short. Each starts with its length."""
    with path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as content:
        start, end, size = _HEADER_BYTES, _HEADER_BYTES, len(content)
        while end + 3 <= size:
            start, end = end, end + 3 + content[end] + 256 * content[end + 1]
    if end != size:
        whole = start if end > size else end
        raise InputError(
            f"the file is cut short, within a message; its first {whole:,} bytes are a whole log"
        )
