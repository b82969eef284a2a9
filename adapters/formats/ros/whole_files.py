"""ROS 1 bags and ROS 2's MCAP files that were closed in good order, which rosbags reads."""

from collections.abc import Container, Iterator
from contextlib import closing
from pathlib import Path
from typing import Any

from rosbags import rosbag1
from rosbags.rosbag2.storage_mcap import McapReader

from ddneural.adapters.formats.ros.raw_messages import Connection, Message, check_chunk

_LANGUAGES = {"MSG": "ros2msg", "IDL": "ros2idl"}


def opened(path: Path, is_ros1: bool) -> Any:
    """None if rosbags refuses the file: it needs the index, and takes no other MCAP than ROS 2's."""
    reader = rosbag1.Reader(path) if is_ros1 else McapReader(path)
    try:
        reader.open()
    except Exception:  # a cut index gives errors of several types
        return None
    return reader


def messages(reader: Any, finished: Container[str]) -> Iterator[Message]:
    """In the order in which they were written. Sorted by time, the runs of a simulation would be mixed."""
    with closing(reader):
        if isinstance(reader, McapReader):
            check_chunk(max((chunk.uncompressed_size for chunk in reader.chunks), default=0))
            stream = reader.messages_scan(reader.connections)
        else:
            for position, chunk in reader.chunks.items():
                reader.bio.seek(position)
                check_chunk(
                    int.from_bytes(
                        reader.bio.read(chunk.datapos - position).partition(b"size=")[2][:4], "little"
                    )
                )
            for index in reader.indexes.values():
                index.sort(key=lambda entry: (entry.chunk_pos, entry.offset))
            stream = reader.messages()
        connections = {c.id: _connection(c) for c in reader.connections}
        for connection, received, raw in stream:
            if connection.topic not in finished:
                yield Message(connections[connection.id], received, raw)


def _connection(stored: Any) -> Connection:
    encoding = getattr(stored.ext, "serialization_format", "ros1")
    language = _LANGUAGES.get(stored.msgdef.format.name, "")
    return Connection(stored.topic, stored.msgtype, encoding, language, stored.msgdef.data)
