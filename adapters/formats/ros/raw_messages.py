"""What every kind of bag hands over: raw messages, in the order in which they were written."""

import bz2
import mmap
import sys
from typing import Any, NamedTuple

import lz4.frame

from ddneural.adapters.log import MAX_CHUNK_BYTES
from ddneural.errors import InputError

if sys.version_info >= (3, 14):
    from compression import zstd
else:
    from backports import zstd

Content = bytes | mmap.mmap

open_zstd = zstd.open
_PIECE = 1 << 22
_DECOMPRESSORS: dict[str, Any] = {
    "bz2": bz2.BZ2Decompressor,
    "lz4": lz4.frame.LZ4FrameDecompressor,
    "zstd": zstd.ZstdDecompressor,
}


class Connection(NamedTuple):
    """`encoding` is that of the messages and `language` that of the definition, both in MCAP's words."""

    topic: str
    kind: str
    encoding: str
    language: str = ""
    definition: str = ""


class Message(NamedTuple):
    """`received` is in nanoseconds."""

    connection: Connection
    received: int
    raw: bytes


def check_chunk(size: int) -> None:
    if size > MAX_CHUNK_BYTES:
        raise InputError(f"a chunk unpacks to more than the limit of {MAX_CHUNK_BYTES:,} bytes")


def unpack(data: bytes, compression: str) -> bytes:
    """As much as can be had of a chunk, which may be cut short."""
    if compression not in _DECOMPRESSORS:
        raise InputError(f"its chunks are compressed with {compression[:20]!r}, which is not supported")
    parts, size = [], 0
    while data:
        frame = _DECOMPRESSORS[compression]()
        while not frame.eof and (part := frame.decompress(data, _PIECE)):
            parts.append(part)
            data, size = b"", size + len(part)
            check_chunk(size)
        data = frame.unused_data if frame.eof else b""
    return b"".join(parts)
