"""What every reader is asked, and what it hands to the shared step."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ddneural.adapters.names import distance, is_clock_name
from ddneural.algebra import Array
from ddneural.errors import InputError
from ddneural.problem import Data

Values = NDArray[Any]

MAX_FILE_BYTES = 50_000_000_000
MAX_VALUES = 500_000_000
MAX_LINE_BYTES = 4_000_000
MAX_CHUNK_BYTES = 2_000_000_000
MAX_MATRIX_COLUMNS = 1000

# Nanoseconds since 1970 do not fit a float, so whole numbers stay int64, with this in place of NaN.
MISSING = np.iinfo(np.int64).min


@dataclass(frozen=True, eq=False)
class Channel:
    """One signal as stored: numbers, date-times or text. Channels sampled together share one `clock`."""

    name: str
    values: Values
    unit: str = ""
    clock: "Channel | None" = None

    @property
    def is_numeric(self) -> bool:
        return self.values.dtype.kind in "fiub"

    def numbers(self) -> Array:
        if not self.is_numeric:
            example = next((str(value) for value in self.values if str(value)), "")
            raise InputError(f"{self.name!r} holds {example[:40]!r}, which is not a real number")
        if self.values.dtype == np.int64:
            return np.where(self.values == MISSING, np.nan, self.values)
        return np.asarray(self.values, dtype=np.float64)


@dataclass
class Log:
    """`names` lists every signal in the log; `channels` holds only those that were asked for.

    `index` is the time if no column is called so, such as a pandas index.
    """

    names: list[str] = field(default_factory=list)
    channels: dict[str, Channel] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    index: Channel | None = None

    def offer(self, channels: Iterable[Channel], request: "Request") -> "Log":
        for channel in channels:
            self.names.append(channel.name)
            if request.wants(channel.name):
                self.channels[channel.name] = channel
        return self


@dataclass(frozen=True)
class Request:
    """The signals to read, or None for all, and the user's word on how the log is written."""

    signals: tuple[str, ...] | None = None
    data: Data = field(default_factory=Data)

    @property
    def names(self) -> tuple[str, ...]:
        return (*(self.signals or ()), *filter(None, (self.data.time, self.data.run)))

    def wants(self, name: str) -> bool:
        if self.signals is None or (self.data.time is None and is_clock_name(name)):
            return True
        return any(distance(wanted, name) is not None for wanted in self.names)


def check_size(values: int) -> None:
    if values > MAX_VALUES:
        raise InputError(f"the signals hold more than the limit of {MAX_VALUES:,} values; split the log")


def unreadable(title: str, cause: str) -> InputError:
    """For a library's failure, which does not tell a bad file from one that is beyond the library."""
    return InputError(
        f"cannot be read as {title} ({cause}); it may be cut short, corrupt or of an unsupported kind"
    )


def as_text(raw: bytes) -> str:
    """A string from a binary log. Older tools write remarks in Latin-1 where the format asks for UTF-8."""
    return raw.decode(errors="replace")


def count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"
