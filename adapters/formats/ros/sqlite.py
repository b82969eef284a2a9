"""The messages of a ROS 2 database, through SQLite.

rosbags would ignore the journal of an unclean stop, and sort by time, which mixes the runs of a simulation.
"""

import shutil
import sqlite3
from collections.abc import Container, Iterator
from contextlib import ExitStack, closing
from pathlib import Path
from tempfile import TemporaryDirectory

from ddneural.adapters.fingerprint import journals
from ddneural.adapters.formats.ros.raw_messages import Connection, Message
from ddneural.adapters.log import as_text
from ddneural.errors import InputError


def messages(path: Path, finished: Container[str], notes: list[str]) -> Iterator[Message]:
    with ExitStack() as stack:
        if pending := journals(path):
            # SQLite writes to a database as it takes in the journal, so it gets a copy.
            folder = Path(stack.enter_context(TemporaryDirectory()))
            for file in (path.resolve(), *pending):
                shutil.copyfile(file, folder / file.name)
            address = (folder / path.resolve().name).as_uri()
            notes.append(f"the recording was never closed; it is read together with {pending[0].name}")
        else:
            _check_whole(path)
            address = f"{path.resolve().as_uri()}?mode=ro&immutable=1"
        database = stack.enter_context(closing(sqlite3.connect(address, uri=True)))
        database.text_factory = as_text
        for key, connection in _connections(database).items():
            query = "SELECT timestamp, data FROM messages WHERE topic_id = ? ORDER BY id"
            for received, raw in database.execute(query, [key]):
                if connection.topic in finished:
                    break
                yield Message(connection, received, raw)


def _connections(database: sqlite3.Connection) -> dict[int, Connection]:
    tables = {name for (name,) in database.execute("SELECT name FROM sqlite_master WHERE type = 'table'")}
    if not {"topics", "messages"} <= tables:
        raise InputError("this SQLite database is no ROS 2 bag: it has no tables of topics and messages")
    definitions = {}
    if "message_definitions" in tables:
        query = "SELECT topic_type, encoding, encoded_message_definition FROM message_definitions"
        definitions = {kind: rest for kind, *rest in database.execute(query)}
    return {
        key: Connection(topic, kind, encoding, *definitions.get(kind, ()))
        for key, topic, kind, encoding in database.execute(
            "SELECT id, name, type, serialization_format FROM topics"
        )
    }


def _check_whole(database: Path) -> None:
    """SQLite fills a page that is cut short with zeros."""
    with database.open("rb") as file:
        page = int.from_bytes(file.read(18)[16:], "big")
    if database.stat().st_size % (page if page > 1 else 65536):
        raise InputError(f"{database.name} is cut short, within its last page")
