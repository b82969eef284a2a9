"""The quick way through a block of text: pandas parses it whole, if its lines are regular."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ddneural.adapters.formats.text.lines import SPACES
from ddneural.adapters.log import Values


@dataclass(frozen=True)
class BlockParser:
    """`kinds` maps the index of each wanted column, out of `width`, to its type."""

    delimiter: str
    decimal: str | None
    width: int
    kinds: Mapping[int, type]

    def parse(self, block: bytes) -> dict[int, Values] | None:
        """A value of each wanted column for each line, or None if some line needs a closer look."""
        if self.decimal is None and self.delimiter == ";" and b"." in block:
            return None
        frame = self._frame(block, None) if self._shows_faults(block) else None
        if frame is not None and frame.shape[1] == self.width and not frame[self.width - 1].hasnans:
            return self._values(frame)
        ends = np.flatnonzero(np.frombuffer(block, np.uint8) == ord("\n"))
        if not len(ends) or not _is_regular(block, ends, self.delimiter, self.width):
            return None
        if frame is None:
            frame = self._frame(block, list(self.kinds))
        return self._values(frame) if frame is not None and len(frame) == len(ends) else None

    def _shows_faults(self, block: bytes) -> bool:
        """Reading every column as numbers, pandas refuses a long line and ends a short one with NaN."""
        is_numeric = len(self.kinds) == self.width and object not in self.kinds.values()
        return is_numeric and self.delimiter != SPACES and b'"' not in block and b"\0" not in block

    def _frame(self, block: bytes, columns: list[int] | None) -> pd.DataFrame | None:
        try:
            return pd.read_csv(
                _Whole(block),
                sep=r"\s+" if self.delimiter == SPACES else self.delimiter,
                decimal=self.decimal or ".",
                header=None,
                usecols=columns,
                dtype={index: object for index, kind in self.kinds.items() if kind is object} or None,
                skipinitialspace=b" " in block,  # it is slower, so only where needed
                skip_blank_lines=columns is not None,
                low_memory=False,
                encoding_errors="backslashreplace",
            )
        except (ValueError, OverflowError):
            return None

    def _values(self, frame: pd.DataFrame) -> dict[int, Values] | None:
        values = {}
        for index, kind in self.kinds.items():
            column = frame[index]
            if kind is object:
                values[index] = np.array([cell.strip() for cell in column.fillna("")], dtype=object)
            elif column.dtype.kind in ("i" if kind is np.int64 else "fiub"):
                values[index] = column.to_numpy(dtype=kind)
            else:
                return None
        return values


class _Whole:
    """A stream that gives pandas all its bytes at once.

    A BytesIO it would decode and encode again under the GIL, in pieces that make it regrow its buffers.
    """

    def __init__(self, block: bytes) -> None:
        self.rest = block

    def read(self, _size: int = -1) -> bytes:
        block, self.rest = self.rest, b""
        return block

    def __iter__(self) -> Iterator[bytes]:
        return iter(self.read().splitlines(keepends=True))


def _is_regular(block: bytes, ends: Values, delimiter: str, width: int) -> bool:
    """Whether each line is one row with a cell for each column. pandas pads and trims rows in silence."""
    text = np.frombuffer(block, np.uint8)

    def per_line(found: Values) -> Values:
        return np.diff(_count_before(found, ends), prepend=0)

    starts = np.concatenate([[0], ends[:-1] + 1])
    if b"\0" in block or not set(b"#%/").isdisjoint(np.flatnonzero(np.bincount(text[starts])).tolist()):
        return False
    if b'"' in block and (per_line(text == ord('"')) % 2).any():
        return False
    if delimiter == SPACES:
        filled = text > ord(" ")
        return bool((per_line(filled & ~np.roll(filled, 1)) == width).all())
    separators = per_line(text == ord(delimiter))
    trailing = (separators == width) & (text[ends - 1] == ord(delimiter))
    return bool((((separators == width - 1) | trailing) & (ends - starts > separators)).all())


def _count_before(found: Values, positions: Values) -> Values:
    """cumsum(found) just before each position, 64 flags at a time."""
    packed = np.packbits(found, bitorder="little")
    words = np.append(packed, np.zeros(-len(packed) % 8, np.uint8)).view("<u8")
    word = positions >> 6
    from_there = np.bitwise_count(words[word] >> (positions & 63).astype(np.uint64))
    return np.asarray(np.cumsum(np.bitwise_count(words), dtype=np.int32)[word] - from_there)
