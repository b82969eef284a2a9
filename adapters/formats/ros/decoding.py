"""Decode a bag's messages with no ROS installed."""

import json
import re
from collections.abc import Callable, Iterator
from functools import cache
from types import SimpleNamespace
from typing import Any

import numpy as np
from rosbags.typesys import Stores, TypesysError, get_types_from_idl, get_types_from_msg, get_typestore

from ddneural.adapters.formats.ros.raw_messages import Connection
from ddneural.adapters.log import as_text
from ddneural.errors import InputError

# Newest first. A few standard messages changed between releases, and a bag does not say which wrote it.
_RELEASES = (Stores.LATEST, Stores.ROS2_HUMBLE, Stores.ROS2_FOXY, Stores.ROS2_ELOQUENT, Stores.ROS2_DASHING)
_LANGUAGES = ("ros1msg", "ros2msg", "ros2idl", "omgidl")
_standard_types = cache(get_typestore)


class UndecodableError(InputError):
    """A topic's messages cannot be decoded, which matters only to those who ask for them."""


def decoder(connection: Connection, first_message: bytes) -> Callable[[bytes], Any]:
    topic, kind = connection.topic, re.sub(r"^(\w+)/(\w+)$", r"\1/msg/\2", connection.kind)
    if connection.encoding == "json":
        return _checked(lambda raw: json.loads(as_text(raw), object_hook=_json_object), connection)
    if connection.encoding not in ("cdr", "ros1"):
        raise UndecodableError(
            f"topic {topic!r} is encoded as {connection.encoding[:40]!r}; only CDR, ROS 1 and JSON are read"
        )
    if connection.language in _LANGUAGES and connection.definition.strip():
        try:
            stores: Iterator[Any] = iter([_own_types(kind, connection.language, connection.definition)])
        except (TypesysError, SyntaxError):
            raise UndecodableError(
                f"topic {topic!r}: the type {kind[:80]!r} is not validly defined"
            ) from None
    else:
        stores = (store for release in _RELEASES if kind in (store := _standard_types(release)).types)
    failure = UndecodableError(
        f"topic {topic!r} has the type {kind!r}, but the bag does not define it; "
        "record or convert the bag with ROS 2 Iron or later, or as MCAP"
    )
    for store in stores:
        decode = _checked(_deserializer(store, kind, connection.encoding), connection)
        try:
            decode(first_message)
        except UndecodableError as error:
            failure = error
        else:
            return decode
    raise failure


def _checked(decode: Callable[[bytes], Any], connection: Connection) -> Callable[[bytes], Any]:
    def checked(raw: bytes) -> Any:
        try:
            return decode(raw)
        except Exception as error:  # rosbags reports a mismatch with errors of several types
            raise UndecodableError(
                f"topic {connection.topic!r} has the type {connection.kind!r}, "
                f"but its messages do not fit the definition ({str(error)[:100]})"
            ) from None

    return checked


def _deserializer(store: Any, kind: str, encoding: str) -> Callable[[bytes], Any]:
    deserialize = store.deserialize_ros1 if encoding == "ros1" else store.deserialize_cdr

    def decode(raw: bytes) -> Any:
        """A ROS string may hold any bytes, but rosbags takes only UTF-8, so others become question marks."""
        while True:
            try:
                return deserialize(raw, kind)
            except Exception as error:
                if not isinstance(cause := error.__cause__ or error, UnicodeDecodeError):
                    raise
                # With its length before it, the string cannot be mistaken for the bytes of a number.
                length = (len(cause.object) + (encoding == "cdr")).to_bytes(4, "little")
                if length + cause.object not in raw:
                    raise
                plain = cause.object.decode("latin-1").encode("ascii", errors="replace")
                raw = raw.replace(length + cause.object, length + plain)

    return decode


def _json_object(fields: dict[str, Any]) -> SimpleNamespace:
    """Give JSON the form of a decoded message, in which a list of numbers is an array."""
    for key, value in fields.items():
        if isinstance(value, list) and all(v is None or isinstance(v, int | float) for v in value):
            fields[key] = np.array(value, dtype=np.float64) if value else value
    return SimpleNamespace(**fields)


def _own_types(kind: str, language: str, text: str) -> Any:
    """rosbags writes classes from this. Its grammar admits only plain names, and constants stay out."""
    types = {}
    if language.endswith("msg"):
        types.update(get_types_from_msg(text, kind))
    else:
        for part in filter(str.strip, re.split(r"={80}\nIDL: .*\n", text)):
            types.update(get_types_from_idl(part))
    store = get_typestore(Stores.EMPTY)
    store.register({name: ([], fields) for name, (_, fields) in types.items()})
    return store
