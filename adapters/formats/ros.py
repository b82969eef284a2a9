"""ROS 1 and ROS 2 bags."""

from array import array
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import Any

import apsw
import numpy as np
from rosbags import rosbag1, rosbag2
from rosbags.rosbag2 import storage_mcap

from ddneural.adapters.formats.ros_messages import UnknownTypeError, decoder, numbers
from ddneural.adapters.log import MISSING, Channel, Log, Request, check_size
from ddneural.adapters.names import nearest, starts_with
from ddneural.errors import InputError


def read(path: Path, request: Request) -> list[Log]:
    is_ros1 = path.suffix.lower() == ".bag" and path.is_file()
    log, wants, size = Log(), cache(request.wants), 0
    undefined = []
    for database in path.glob("*.db3") if path.is_dir() else [path] * (path.suffix == ".db3"):
        _check_whole(database)
    with _unknown_schemas_allowed(), rosbag1.Reader(path) if is_ros1 else rosbag2.Reader(path) as bag:
        for topic, info in bag.topics.items():
            messages = _messages(bag, info.connections, is_ros1)
            is_named = any(starts_with(name, topic) for name in request.names)
            try:
                size += _read_topic(log, topic, messages, wants, request, is_named)
            except UnknownTypeError as error:
                if any(name.lstrip("/").startswith(topic.lstrip("/") + "/") for name in request.names):
                    raise
                undefined.append(str(error))
            finally:
                messages.close()
            check_size(size)
    if request.signals is None or not all(nearest(name, log.names) for name in request.signals):
        log.notes += undefined
    return [log]


def _check_whole(database: Path) -> None:
    """SQLite fills a page that is cut short with zeros."""
    with database.open("rb") as file:
        page = int.from_bytes(file.read(18)[16:], "big")
    if database.stat().st_size % (page if page > 1 else 65536):
        raise InputError(f"{database.name} is cut short, within its last page")


@contextmanager
def _unknown_schemas_allowed() -> Iterator[None]:
    """ROS 2 records the encoding "unknown" for a type it cannot find, and rosbags then gives up the file."""

    def hide_unknown(database: Any) -> None:
        database.execute(
            "CREATE TEMP VIEW message_definitions AS "
            "SELECT * FROM main.message_definitions WHERE encoding != 'unknown'"
        )

    apsw.connection_hooks.append(hide_unknown)
    original = storage_mcap.get_msgdef
    storage_mcap.get_msgdef = lambda schema: original(
        None if schema and schema.encoding == "unknown" else schema
    )
    try:
        yield
    finally:
        storage_mcap.get_msgdef = original
        apsw.connection_hooks.remove(hide_unknown)


def _messages(bag: Any, connections: list[Any], is_ros1: bool) -> Any:
    decoders, total = {}, 0
    for connection, received, raw in bag.messages(connections):
        if connection.id not in decoders:
            decoders[connection.id] = decoder(connection, raw, is_ros1)
        total += 1
        yield received, decoders[connection.id](raw)
    if total < (stated := sum(connection.msgcount for connection in connections)):
        raise InputError(
            f"topic {connections[0].topic!r} has {total:,} of its {stated:,} messages; the bag is cut short"
        )


def _read_topic(
    log: Log,
    topic: str,
    messages: Iterator[tuple[int, Any]],
    wants: Callable[[str], bool],
    request: Request,
    is_named: bool,
) -> int:
    """Keep the topic's wanted signals, and return the number of their values."""
    seen: dict[str, tuple[array[float], array[int], array[int]] | None] = {}
    for index, (received, message) in enumerate(messages):
        for name, value, stamp in numbers(message, topic):
            if name not in seen:
                seen[name] = (array("d"), array("q"), array("q")) if wants(name) else None
            if (columns := seen[name]) is not None:
                columns[0].append(value)
                columns[1].append(stamp)
                columns[2].append(received)
        if index == 0 and request.signals is not None and not is_named and not any(seen.values()):
            break  # one message is enough to offer this topic's names as suggestions
    log.names += seen
    clock, size = None, 0
    for name, columns in seen.items():
        if columns is not None:
            values, stamps, arrivals = (np.asarray(column) for column in columns)
            has_header = request.data.stamps == "header" and stamps.any()
            stamps = (
                np.where(stamps == 0, MISSING, stamps)
                if has_header and stamps[1:].min(initial=1) == 0
                else stamps
            )
            stamps, label = (stamps, "header stamps") if has_header else (arrivals, "times of receipt")
            if clock is None or not np.array_equal(clock.values, stamps):
                clock = Channel(f"{label} of {topic}", stamps, "ns")
            log.channels[name] = Channel(name, values, clock=clock)
            size += len(values)
    return size
