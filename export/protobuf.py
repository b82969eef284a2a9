"""Just enough of the protocol buffer wire format to write an ONNX file.

Importing `onnx` takes about half of the time that a whole `verify` may take. Written this way the bytes
depend on no library's version either, so a file can be checked by writing it again.
"""

from collections.abc import Sequence
from typing import TypeAlias

Field: TypeAlias = int | str | bytes


def message(fields: dict[int, Field | Sequence[Field]]) -> bytes:
    """A message from its fields by number. A list is a repeated field; a nested message is its bytes."""
    encoded = bytearray()
    for number, content in fields.items():
        for value in [content] if isinstance(content, int | str | bytes) else content:
            if isinstance(value, int):
                encoded += _varint(number << 3) + _varint(value)
            else:
                payload = value.encode() if isinstance(value, str) else value
                encoded += _varint(number << 3 | 2) + _varint(len(payload)) + payload
    return bytes(encoded)


def _varint(value: int) -> bytes:
    groups = bytearray()
    while value > 0x7F:
        groups.append(value & 0x7F | 0x80)
        value >>= 7
    return bytes([*groups, value])
