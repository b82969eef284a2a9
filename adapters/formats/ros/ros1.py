"""The messages of a ROS 1 bag that rosbags refuses, as it does one that was never closed."""

import struct
from collections.abc import Container, Iterator
from pathlib import Path

from ddneural.adapters.formats.ros.raw_messages import Connection, Content, Message, unpack
from ddneural.adapters.formats.streams import CUT_SHORT, mapped, written_size
from ddneural.adapters.log import as_text
from ddneural.errors import InputError

_MAGIC = b"#ROSBAG V2.0\n"
_MESSAGE, _CHUNK, _CONNECTION = b"\x02", b"\x05", b"\x07"
_MAX_PADDING = 4096

Fields = dict[bytes, bytes]


def messages(path: Path, finished: Container[str], notes: list[str]) -> Iterator[Message]:
    connections: dict[bytes, Connection] = {}
    with mapped(path) as file:
        if not _MAGIC.startswith(file[: len(_MAGIC)]):
            raise InputError("only version 2.0 of ROS 1 bags is supported; convert it with 'rosbag fix'")
        about = _fields(file[len(_MAGIC) + 4 : len(_MAGIC) + 4 + _length(file, len(_MAGIC))])
        if about.get(b"encryptor", b"") not in (b"", b"rosbag/NoEncryptor"):
            raise InputError("the bag is encrypted; convert it with 'rosbag decrypt'")
        index, written = int.from_bytes(about.get(b"index_pos", b""), "little"), written_size(file)
        is_whole = 0 < index <= written  # the index follows the last message
        for fields, content, start, stop in _records(
            file, len(_MAGIC), index if is_whole else written, is_whole
        ):
            if fields[b"op"] == _MESSAGE:
                if (connection := connections[fields[b"conn"]]).topic not in finished:
                    seconds, nanoseconds = struct.unpack("<II", fields[b"time"])
                    yield Message(connection, seconds * 10**9 + nanoseconds, content[start:stop])
            elif fields[b"op"] == _CONNECTION:
                connections[fields[b"conn"]] = _connection(fields[b"topic"], _fields(content[start:stop]))
    if not is_whole:
        notes.append(CUT_SHORT)


def _connection(topic: bytes, about: Fields) -> Connection:
    name = "/" * topic.startswith(b"/") + "/".join(filter(None, as_text(topic).split("/")))
    return Connection(name, as_text(about[b"type"]), "ros1", "ros1msg", as_text(about[b"message_definition"]))


def _records(
    content: Content, position: int, size: int, is_whole: bool, in_chunk: bool = False
) -> Iterator[tuple[Fields, Content, int, int]]:
    """Each whole record's header and where its data lie, with those of a chunk in the chunk's place."""
    while position < size:
        start = position + 8 + _length(content, position)
        if start == position + 8 and size - position < _MAX_PADDING and not any(content[position:size]):
            return  # some writers leave room for a chunk that they never begin
        fields = _fields(content[position + 4 : start - 4]) if start <= size else {}
        position = start + _length(content, start - 4)
        if is_whole and (b"op" not in fields or position > size):
            raise InputError("the file is damaged: a record has no valid type or length")
        if b"op" not in fields:
            return
        if fields[b"op"] == _CHUNK and not in_chunk:
            if position == start and not is_whole:  # a chunk gets its length when it is closed
                position = size
            stop = min(position, size)
            if (compression := as_text(fields[b"compression"])) == "none":
                yield from _records(content, start, stop, is_whole, in_chunk=True)
            else:
                chunk = unpack(content[start:stop], compression)
                yield from _records(chunk, 0, len(chunk), is_whole, in_chunk=True)
        elif position <= size:
            yield fields, content, start, position


def _length(content: Content, position: int) -> int:
    return int.from_bytes(content[position : position + 4], "little")


def _fields(header: bytes) -> Fields:
    fields, position = {}, 0
    while position < len(header):
        start, position = position + 4, position + 4 + _length(header, position)
        name, _, value = header[start:position].partition(b"=")
        fields[name] = value
    return fields
