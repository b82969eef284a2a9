"""The messages of an MCAP file that rosbags refuses: one that is cut short, or is not ROS 2's."""

import struct
import zlib
from collections.abc import Container, Iterator
from pathlib import Path

from ddneural.adapters.formats.ros.raw_messages import Connection, Content, Message, unpack
from ddneural.adapters.formats.streams import CUT_SHORT, mapped, written_size
from ddneural.adapters.log import as_text
from ddneural.errors import InputError

_MAGIC = b"\x89MCAP0\r\n"
_FOOTER, _SCHEMA, _CHANNEL, _MESSAGE, _CHUNK, _DATA_END = 2, 3, 4, 5, 6, 15
_RECORD, _MESSAGE_HEAD, _CHUNK_HEAD = struct.Struct("<BQ"), struct.Struct("<H4xQ8x"), struct.Struct("<24xII")


def messages(path: Path, finished: Container[str], notes: list[str]) -> Iterator[Message]:
    schemas: dict[int, list[str]] = {}
    channels: dict[int, Connection] = {}
    with mapped(path) as file:
        is_closed = file[-len(_MAGIC) :] == _MAGIC and len(file) > len(_MAGIC)
        size = len(file) if is_closed else written_size(file)
        for code, content, start, stop in _records(file, len(_MAGIC), size, is_closed):
            if code == _MESSAGE:
                key, received = _MESSAGE_HEAD.unpack_from(content, start)
                if channels[key].topic not in finished:
                    yield Message(channels[key], received, content[start + _MESSAGE_HEAD.size : stop])
            elif code == _SCHEMA:
                schemas[struct.unpack_from("<H", content, start)[0]] = _strings(content[start + 2 : stop], 3)
            elif code == _CHANNEL:
                key, schema = struct.unpack_from("<HH", content, start)
                topic, encoding = _strings(content[start + 4 : stop], 2)
                kind, language, definition = schemas.get(schema, ("", "", ""))
                channels[key] = Connection(topic, kind, encoding, language, definition)
            elif code in (_DATA_END, _FOOTER):
                return
    notes.append(CUT_SHORT)


def _records(
    content: Content, position: int, size: int, is_whole: bool, in_chunk: bool = False
) -> Iterator[tuple[int, Content, int, int]]:
    """Each whole record's code and where its body lies, with those of a chunk in the chunk's place."""
    while position + _RECORD.size <= size:
        code, length = _RECORD.unpack_from(content, position)
        start = position + _RECORD.size
        position = start + length
        if not code or position > size:
            if is_whole:
                raise InputError("the file is damaged: a record has no valid type or length")
            if code == _CHUNK and not in_chunk:
                yield from _chunk(content, start, size, False)
            return
        if code == _CHUNK and not in_chunk:
            yield from _chunk(content, start, position, True)
        else:
            yield code, content, start, position


def _chunk(file: Content, start: int, stop: int, is_whole: bool) -> Iterator[tuple[int, Content, int, int]]:
    if (name := start + _CHUNK_HEAD.size) > stop:
        return
    checksum, length = _CHUNK_HEAD.unpack_from(file, start)
    if (first := name + length + 8) > stop:
        return
    content = file[first : min(first + int.from_bytes(file[first - 8 : first], "little"), stop)]
    content = unpack(content, as_text(file[name : name + length])) if length else content
    if is_whole and checksum and zlib.crc32(content) != checksum:
        raise InputError(
            f"the file is damaged: the chunk at byte {start - _RECORD.size:,} fails its checksum"
        )
    yield from _records(content, 0, len(content), is_whole, in_chunk=True)


def _strings(body: bytes, number: int) -> list[str]:
    found = []
    for _ in range(number):
        end = 4 + int.from_bytes(body[:4], "little")
        found.append(as_text(body[4:end]))
        body = body[end:]
    return found
