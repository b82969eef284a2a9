"""List the numbers of a decoded message by path."""

import dataclasses
from collections.abc import Iterator, Sequence
from functools import cache
from types import SimpleNamespace
from typing import Any

import numpy as np

MAX_ARRAY_LENGTH = 64


def numbers(
    message: Any, path: str, stamp: int = 0, joints: tuple[str, ...] = ()
) -> Iterator[tuple[str, float, int]]:
    """Each number's path, its value, and the stamp in nanoseconds of the nearest header (0 if none)."""
    if (time := getattr(getattr(message, "header", None), "stamp", None)) is not None:
        stamp = _nanoseconds(time) or stamp
    for key in ("name", "joint_names"):
        if isinstance(labels := getattr(message, key, None), list) and labels and isinstance(labels[0], str):
            joints = tuple(map(str, labels))
    for field in _fields(message):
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
            if value and _is_message(value[0]) and len(value) <= MAX_ARRAY_LENGTH:
                by_joint = joints if len(joints) == len(value) and field != "points" else [""] * len(value)
                for index, (entry, joint) in enumerate(zip(value, by_joint, strict=True)):
                    label = str(getattr(entry, "child_frame_id", joint)).strip("/")
                    yield from numbers(
                        entry, f"{path}/{label}/{field}" if label else f"{path}/{field}[{index}]", stamp
                    )
        elif _is_message(value):
            yield from numbers(value, f"{path}/{field}", stamp, joints)


def may_gain_signals(message: Any, wanted: Sequence[str]) -> bool:
    """Whether a later message could hold a wanted signal that this one lacks, such as another joint."""
    if isinstance(message, SimpleNamespace):  # JSON has no fixed fields
        return True
    for field in _fields(message):
        value = getattr(message, field)
        if isinstance(value, np.ndarray):
            if any(field.replace("_", "").lower() in name.replace("_", "").lower() for name in wanted):
                return True
        elif isinstance(value, list) or (_is_message(value) and may_gain_signals(value, wanted)):
            return True
    return False


def _nanoseconds(time: Any) -> int:
    if not isinstance(time, SimpleNamespace):
        return int(time.sec * 10**9 + time.nanosec) if hasattr(time, "nanosec") else 0
    parts = vars(time)
    seconds = parts.get("sec", parts.get("secs"))
    rest = parts.get("nanosec", parts.get("nsec", parts.get("nsecs")))
    return seconds * 10**9 + rest if isinstance(seconds, int) and isinstance(rest, int) else 0


def _is_message(value: Any) -> bool:
    return isinstance(value, SimpleNamespace) or dataclasses.is_dataclass(value)


def _fields(message: Any) -> list[str]:
    if isinstance(message, SimpleNamespace):
        return [field for field in vars(message) if field != "header"]
    return _declared_fields(message.__class__)


@cache
def _declared_fields(kind: Any) -> list[str]:
    fields = dataclasses.fields(kind) if dataclasses.is_dataclass(kind) else ()
    return [field.name for field in fields if field.name not in ("header", "__msgtype__")]
