"""Decode ROS messages with no ROS installed, and list their numbers by path."""

import dataclasses
import re
from collections.abc import Callable, Iterator
from functools import cache
from typing import Any

import numpy as np
from rosbags.interfaces import MessageDefinitionFormat
from rosbags.typesys import Stores, TypesysError, get_types_from_idl, get_types_from_msg, get_typestore

from ddneural.errors import InputError

MAX_ARRAY_LENGTH = 64

# Newest first. A few standard messages changed between releases, and a bag does not say which wrote it.
_RELEASES = (Stores.LATEST, Stores.ROS2_HUMBLE, Stores.ROS2_FOXY, Stores.ROS2_ELOQUENT, Stores.ROS2_DASHING)
_standard_types = cache(get_typestore)


class UnknownTypeError(InputError):
    """The bag does not define a topic's type, and it is no standard one."""


def decoder(connection: Any, first_message: bytes, is_ros1: bool) -> Callable[[bytes], Any]:
    kind = connection.msgtype
    if connection.msgdef.format != MessageDefinitionFormat.NONE and connection.msgdef.data.strip():
        try:
            stores: Iterator[Any] = iter([_own_types(connection)])
        except TypesysError:
            raise UnknownTypeError(
                f"topic {connection.topic!r}: the type {kind[:80]!r} is not validly defined"
            ) from None
    else:
        stores = (store for release in _RELEASES if kind in (store := _standard_types(release)).types)
    cause = "the bag does not define it; record or convert the bag with ROS 2 Iron or later, or as MCAP"
    for store in stores:
        decode = store.deserialize_ros1 if is_ros1 else store.deserialize_cdr
        try:
            decode(first_message, kind)
        except Exception as error:  # rosbags reports a mismatch with errors of several types
            cause = f"its messages do not fit the definition ({str(error)[:100]})"
        else:
            return lambda raw: decode(raw, kind)
    raise UnknownTypeError(f"topic {connection.topic!r} has the type {kind!r}, but {cause}")


def _own_types(connection: Any) -> Any:
    """rosbags writes classes from this. Its grammar admits only plain names, and constants stay out."""
    text, types = connection.msgdef.data, {}
    if connection.msgdef.format == MessageDefinitionFormat.MSG:
        types.update(get_types_from_msg(text, connection.msgtype))
    else:
        for part in filter(str.strip, re.split(r"={80}\nIDL: .*\n", text)):
            types.update(get_types_from_idl(part))
    store = get_typestore(Stores.EMPTY)
    store.register({name: ([], fields) for name, (_, fields) in types.items()})
    return store


def numbers(
    message: Any, path: str, stamp: int = 0, joints: tuple[str, ...] = ()
) -> Iterator[tuple[str, float, int]]:
    """Each number's path, its value, and the stamp in nanoseconds of the nearest header (0 if none)."""
    if (time := getattr(getattr(message, "header", None), "stamp", None)) is not None:
        stamp = time.sec * 10**9 + time.nanosec or stamp
    for key in ("name", "joint_names"):
        if isinstance(labels := getattr(message, key, None), list) and labels and isinstance(labels[0], str):
            joints = tuple(labels)
    for field in _fields(message.__class__):
        value = getattr(message, field)
        if isinstance(value, int | float):
            yield f"{path}/{field}", value, stamp
        elif isinstance(value, np.ndarray):
            if len(value) == len(joints) == len(set(joints)):
                yield from (
                    (f"{path}/{j}/{field}", v, stamp) for j, v in zip(joints, value.tolist(), strict=True)
                )
            elif len(value) <= MAX_ARRAY_LENGTH:
                yield from ((f"{path}/{field}[{i}]", v, stamp) for i, v in enumerate(value.tolist()))
        elif isinstance(value, list):
            if value and dataclasses.is_dataclass(value[0]) and len(value) <= MAX_ARRAY_LENGTH:
                by_joint = joints if len(joints) == len(value) and field != "points" else [""] * len(value)
                for index, (entry, joint) in enumerate(zip(value, by_joint, strict=True)):
                    label = getattr(entry, "child_frame_id", joint).strip("/")
                    yield from numbers(
                        entry, f"{path}/{label}/{field}" if label else f"{path}/{field}[{index}]", stamp
                    )
        elif dataclasses.is_dataclass(value):
            yield from numbers(value, f"{path}/{field}", stamp, joints)


@cache
def _fields(kind: Any) -> list[str]:
    return [field.name for field in dataclasses.fields(kind) if field.name not in ("header", "__msgtype__")]
