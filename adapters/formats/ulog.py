"""PX4's ULog files."""

import contextlib
import io
from pathlib import Path

import numpy as np
from pyulog import ULog

from ddneural.adapters.formats.streams import CUT_SHORT, first_bytes, mapped, written_size
from ddneural.adapters.log import Channel, Log, Request, count
from ddneural.adapters.names import nearest, starts_with

_HEADER_BYTES = 16


def read(path: Path, request: Request) -> list[Log]:
    size, is_whole = _extent(path)
    formats = _parse(path, size, None, header_only=True).message_formats
    topics = [[topic for topic in formats if starts_with(name, topic)] for name in request.signals or ()]
    if topics and all(topics):
        log = _as_log(_parse(path, size, [topic for group in topics for topic in group]), request, is_whole)
        if all(nearest(name, log.names) for name in request.signals or ()):
            return [log]  # otherwise a field's name only happened to begin like a topic's
    return [_as_log(_parse(path, size, None), request, is_whole)]


def _as_log(parsed: ULog, request: Request, is_whole: bool) -> Log:
    log = Log()
    for topic in parsed.data_list:
        prefix = f"{topic.name}/{topic.multi_id}" if topic.multi_id else topic.name
        stamps = topic.data.get("timestamp")
        clock = None if stamps is None else Channel(f"{prefix}/timestamp", stamps.astype(np.int64), "us")
        fields = ((key, values) for key, values in topic.data.items() if "_padding" not in key)
        log.offer((Channel(f"{prefix}/{key}", values.copy(), clock=clock) for key, values in fields), request)
    if parsed.file_corruption:
        log.notes.append("parts of the file are damaged and were skipped")
    elif not is_whole and not parsed.has_data_appended:  # appended data may begin within a message
        log.notes.append(CUT_SHORT)
    if lost := [dropout.duration for dropout in parsed.dropouts]:
        log.notes.append(f"the logger reports {count(len(lost), 'dropout')}, the longest of {max(lost)} ms")
    return log


def _parse(path: Path, size: int, topics: list[str] | None, header_only: bool = False) -> ULog:
    with first_bytes(path, size) as file, contextlib.redirect_stdout(io.StringIO()):  # pyulog prints remarks
        return ULog(file, topics, parse_header_only=header_only)


def _extent(path: Path) -> tuple[int, bool]:
    """The bytes to read, and whether they end with a message. pyulog stops in silence at a cut one."""
    with mapped(path) as content:
        end, size = _HEADER_BYTES, len(content)
        while end + 3 <= size and content[end + 2]:  # its length, then its type, which is a letter
            end += 3 + content[end] + 256 * content[end + 1]
        return (size, True) if end == size else (written_size(content), False)
