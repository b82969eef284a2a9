"""Collect the wanted signals of a bag, in one pass over its messages."""

from array import array
from collections.abc import Callable, Iterator
from contextlib import closing
from pathlib import Path
from typing import Any

import numpy as np

from ddneural.adapters.formats.ros import bag_files
from ddneural.adapters.formats.ros.decoding import UndecodableError, decoder
from ddneural.adapters.formats.ros.messages import may_gain_signals, numbers
from ddneural.adapters.formats.ros.raw_messages import Connection
from ddneural.adapters.log import MISSING, Channel, Log, Request, check_size
from ddneural.adapters.names import nearest, starts_with


class _Topic:
    """`columns` has the values, header stamps and times of receipt of each signal; None if not wanted."""

    def __init__(self, name: str, request: Request) -> None:
        self.name, self.request = name, request
        self.columns: dict[str, tuple[array[float], array[int], array[int]] | None] = {}

    def add(self, message: Any, received: int) -> int:
        """Keep the message's wanted values, and return their number."""
        kept = 0
        for name, value, stamp in numbers(message, self.name):
            if name not in self.columns:
                self.columns[name] = (
                    (array("d"), array("q"), array("q")) if self.request.wants(name) else None
                )
            if (columns := self.columns[name]) is not None:
                columns[0].append(value)
                columns[1].append(stamp)
                columns[2].append(received)
                kept += 1
        return kept

    @property
    def is_used(self) -> bool:
        return any(self.columns.values())

    def channels(self) -> Iterator[Channel]:
        clock = None
        for name, columns in self.columns.items():
            if columns is None:
                continue
            values, stamps, arrivals = (np.asarray(column) for column in columns)
            label = "header stamps"
            if self.request.data.stamps != "header" or not stamps.any():
                stamps, label = arrivals, "times of receipt"
            elif stamps[1:].min(initial=1) == 0:
                stamps = np.where(stamps == 0, MISSING, stamps)
            if clock is None or not np.array_equal(clock.values, stamps):
                clock = Channel(f"{label} of {self.name}", stamps, "ns")
            yield Channel(name, values, clock=clock)


def read(path: Path, request: Request) -> list[Log]:
    log, size = Log(), 0
    topics: dict[str, _Topic] = {}
    decoders: dict[Connection, Callable[[bytes], Any]] = {}
    finished: set[str] = set()
    undecoded, unseen = [], set(request.names)
    with closing(bag_files.messages(path, finished, log.notes)) as messages:
        for connection, received, raw in messages:
            if (topic := topics.get(connection.topic)) is None:
                topic = topics[connection.topic] = _Topic(connection.topic, request)
            try:
                if is_first := connection not in decoders:
                    decoders[connection] = decoder(connection, raw)
                message = decoders[connection](raw)
            except UndecodableError as error:
                if request.signals is not None and (topic.is_used or _is_named(topic.name, request.names)):
                    raise
                undecoded.append(str(error))
                finished.add(topic.name)
                topic.columns.clear()
                continue
            size += topic.add(message, received)
            check_size(size)
            unseen = {name for name in unseen if name not in topic.columns}
            # Once every name is found in full, no other signal can be meant.
            is_settled = request.signals is not None and not unseen
            if not topic.is_used and (
                is_settled or (is_first and not _may_be_used(topic.name, message, request))
            ):
                finished.add(topic.name)  # one message is enough to offer its names as suggestions
    for _, topic in sorted(topics.items()):
        log.names += topic.columns
        log.channels |= {channel.name: channel for channel in topic.channels()}
    if request.signals is None or not all(nearest(name, log.names) for name in request.signals):
        log.notes += undecoded
    return [log]


def _is_named(topic: str, names: tuple[str, ...]) -> bool:
    return any(name.lstrip("/").startswith(topic.lstrip("/") + "/") for name in names)


def _may_be_used(topic: str, message: Any, request: Request) -> bool:
    if request.signals is None or any(starts_with(name, topic) for name in request.names):
        return True
    return may_gain_signals(message, request.names)
