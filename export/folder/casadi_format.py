"""Whether a saved CasADi function is a plain SX one, judged from its bytes alone.

CasADi's reader loads the libraries that a function names, and compiles a function that was saved with
`jit`. So a file from elsewhere must pass here before CasADi sees it.
"""

import re
import struct

import numpy as np

NOT_PLAIN = (
    "is no plain SX function of CasADi, or is damaged; it was not loaded, since other kinds can run code"
)
_HEAD = struct.pack("<qq?B", 123456789012345, 3, False, 5) + b"d\0\n\0\0\0SXFunction"
"""The check number, the protocol, no debugging marks, a Function, and the start of its definition."""
_FLAGS = {1: 3, 2: 5}  # how many follow the name, by the version of that record
_DEFINITION = re.compile(rb"d\x00[\x01-\xff]\x00\x00\x00[A-Za-z]{3}")
"""Every function within another starts so: defined here, not null, and the name of its class."""


def is_plain_sx(saved: bytes) -> bool:
    """One SX function, with no other inside it and without `jit`. A layout that we don't know is refused."""
    nibbles = np.frombuffer(saved, np.uint8) - np.uint8(ord("a"))
    if len(nibbles) % 2 or (nibbles > 15).any():
        return False
    content = (nibbles[::2] + 16 * nibbles[1::2]).astype(np.uint8).tobytes()
    if not content.startswith(_HEAD) or _DEFINITION.search(content, len(_HEAD)):
        return False
    try:
        return not _compiles(_Reader(content, len(_HEAD)))
    except (struct.error, KeyError, OverflowError):
        return False


class _Reader:
    def __init__(self, content: bytes, position: int) -> None:
        self._content, self._position = content, position

    def number(self, code: str) -> int:
        (value,) = struct.unpack_from(f"<{code}", self._content, self._position)
        self.skip(struct.calcsize(f"<{code}"))
        return int(value)

    def skip(self, size: int) -> None:
        self._position += size


def _compiles(reader: _Reader) -> bool:
    """Walks to the `jit` flag as CasADi does. Sizes are read unsigned, so a bad one runs off the end."""
    flags = _FLAGS[reader.number("I")]
    reader.skip(reader.number("I") + flags)  # the name
    if reader.number("I") < 2:  # the version of the next record; the first had another layout
        return True
    for _ in range(2):  # which inputs and outputs are differentiable
        reader.skip(reader.number("Q"))
    for _ in range(2):  # their sparsities, each defined or referred to
        for _ in range(reader.number("Q")):
            reader.skip(8 * reader.number("Q") if reader.number("B") == ord("d") else 8)
    for _ in range(2):  # their names
        for _ in range(reader.number("Q")):
            reader.skip(reader.number("I"))
    return reader.number("B") != 0
